"""The selecting step."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from astropy.table import Table

from emccdproc.accumulate.runner import Progress, Runner
from emccdproc.camera.model import EMCCDModel
from emccdproc.io.parser import open_stack
from emccdproc.io.stack import Stack
from emccdproc.lucky.measure import GuideOptions, measure
from emccdproc.lucky.table import check_keep, frame_table
from emccdproc.products.job import Job, open_job


@contextmanager
def open_lucky(
    frames: Any,
    model: EMCCDModel | None,
    *,
    spool: bool,
    method: str = "proportional",
    partial: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
    client: Any = None,
    **choices: Any,
) -> Iterator[tuple[Stack, Runner, Job | None]]:
    """Open the frames, and calibrate on them if there is a model."""
    if model is not None:
        with open_job(
            frames, model, method=method, spool=spool, partial=partial, threads=threads,
            progress=progress, client=client, unsteady=True, **choices,
        ) as job:  # fmt: skip
            yield job.stack, job.runner, job
        return
    if method != "proportional":
        raise ValueError(
            f"method={method!r} needs a model. Make one with emccd_dark_fit, or pass "
            "method='proportional' for plain shift-and-add."
        )
    if choices:
        raise ValueError(f"{', '.join(choices)} cannot be used without a model. Leave it out.")
    runner, opened = Runner(threads, progress, client), open_stack(frames, partial=partial)
    with opened.rereadable() if spool else nullcontext(opened) as stack:
        yield stack, runner, None


def select_frames(
    frames: Any,
    model: EMCCDModel | None,
    *,
    keep: float = 0.1,
    guide: Any = None,
    align: str = "auto",
    quality: Any = "peak",
    core_fwhm: float | None = None,
    **options: Any,
) -> Table:
    """
    Measure the position and sharpness of each frame, and mark the best.

    Parameters
    ----------
    frames : frames
        Anything that `read_frames` takes.
    model : `EMCCDModel` or None
        The camera, or None for frames that cannot be counted.
    keep : float, optional
        Fraction of the frames to keep.
    guide : optional
        The guide star's ``(x, y)`` in the first frames; or a FITS section, slices or a
        photutils aperture within which it stays. Default: the brightest star.
    align : {"auto", "star", "correlation"}, optional
        Follow the brightest speckle, or cross-correlate an extended object. "auto" takes
        whichever suits the first frames.
    quality : str or callable, optional
        "peak" is the height of the matched filter, over the flux. The others are
        "brightest_pixel", "sharpness", "gradient" and "laplacian". A function gets a 2-D
        window on the guide, cleaned and above the sky, and returns more for a better frame.
    core_fwhm : float, optional
        Width of the core in pixels, for the filter. By default it is measured.
    **options
        ``raw``, ``saturation``, ``overscan``, ``skip``, ``partial``, ``threads``,
        ``progress`` and ``client``, as for `bayes_photon_count`.

    Returns
    -------
    table : `~astropy.table.Table`
        A row per frame: ``frame`` from 0, ``quality``, the shift ``dy`` and ``dx`` that
        brings the guide to its mean position, and ``kept``. A frame that has lost the guide
        has a NaN quality and is never kept. Pass the table to `lucky_stack`.

    Warns
    -----
    EMCCDWarning
        If the guide is too faint to follow.
    """
    keep, guiding = check_keep(keep), GuideOptions(guide, align, quality, core_fwhm)
    with open_lucky(frames, model, spool=False, **options) as (stack, runner, job):
        found = measure(stack, None if job is None else job.counting, guiding, runner)
    return frame_table(found, keep, quality)
