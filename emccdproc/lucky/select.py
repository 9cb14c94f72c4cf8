"""The selecting step."""

from collections.abc import Collection
from typing import Any

from astropy.table import Table

from emccdproc._utils import Frames, Region, check_choice
from emccdproc.accumulate.runner import Progress, Runner
from emccdproc.calibration.calibrate import Calibration, calibrate_stack
from emccdproc.calibration.options import CountOptions, count_options
from emccdproc.camera.model import ModelOrPath
from emccdproc.estimators.methods import METHODS
from emccdproc.io.parser import open_stack
from emccdproc.io.stack import Stack, head_length
from emccdproc.lucky.choice import choose_guide
from emccdproc.lucky.measure import measure
from emccdproc.lucky.options import Guiding
from emccdproc.lucky.table import check_keep, frame_table

# Half of what an image is calibrated on. A lucky stack's own noise is far larger.
_SAMPLES_TO_CALIBRATE = 2**21


def select_frames(
    frames: Frames, model: ModelOrPath | None, *, keep: float = 0.1, guide: Region = None,
    align: str = "auto", quality: Any = "peak", core_fwhm: float | None = None,
    method: str = "proportional", threshold: Any = None, raw: bool | None = None,
    saturation: Any = None, overscan: Region = None, skip: str | Collection[str] = (),
    partial: bool = False, threads: int | None = None, progress: Progress | None = None,
    client: Any = None,
) -> Table:  # fmt: skip
    """
    Measure the position and sharpness of each frame, and mark the best.

    Parameters
    ----------
    frames : frames
        Anything that `read_frames` takes.
    model : `EMCCDModel`, path or None
        The camera, or None for frames that cannot be counted.
    keep : float, optional
        Fraction of all frames to keep, as far as there are so many good ones.
    guide : optional
        The guide star's ``(x, y)`` in the first frames; or a FITS section, slices or a
        photutils aperture within which it stays. Default: chosen from the first frames.
    align : {"auto", "star", "field", "correlation"}, optional
        Follow the brightest speckle of a star or a pair, match all the stars of a field at once,
        or cross-correlate an extended object. "auto" takes whichever suits the first frames.
    quality : str or callable, optional
        "peak" is the height of the matched filter, over the flux. The others are
        "brightest_pixel", "sharpness", "gradient" and "laplacian". A function gets a 2-D
        window on the guide, cleaned and above the sky, and returns more for a better frame.
    core_fwhm : float, optional
        Width of the core in pixels, for the filter. By default it is measured.
    method, threshold : optional
        These do not change the table. They let one set of options serve `lucky_stack` too.
    raw, saturation, overscan, skip, partial, threads, progress, client : optional
        As for `bayes_photon_count`.

    Returns
    -------
    table : `~astropy.table.Table`
        A row per frame: ``frame`` from 0, ``quality``, the shift ``dy`` and ``dx`` that
        brings the guide to its mean position, ``kept``, and the ``reason`` if it is not. A frame
        that has lost the guide, or that `frame_log` flags, has a NaN quality and is never kept.
        :doc:`/headers` lists the other columns. Pass the table to `lucky_stack`.

    Warns
    -----
    EMCCDWarning
        If the guide is too faint to follow, or frames are bad.
    """
    keep = check_keep(keep)
    options = lucky_options(model, method, threshold, raw, saturation, overscan, skip)
    runner, stack = Runner(threads, progress, client), open_stack(frames, partial=partial)
    guiding = Guiding.checked(stack.shape, guide, align, quality, core_fwhm)
    chosen = choose_guide(stack, lucky_calibration(stack, options), guiding, runner.n_threads)
    return frame_table(measure(stack, chosen, quality, runner), keep, guiding, chosen.guide.name)


def lucky_options(
    model: ModelOrPath | None, method: str, threshold: Any, raw: bool | None, saturation: Any,
    overscan: Region, skip: str | Collection[str],
) -> CountOptions | None:  # fmt: skip
    """Check the options of counting. With no model there is none, so they must be left out."""
    if model is not None:
        check_choice("method", method, METHODS)
        return count_options(model, threshold, raw, saturation, overscan, skip)
    if method != "proportional":
        raise ValueError(
            f"method={method!r} needs a model. Make one with emccd_dark_fit, or pass "
            "method='proportional' for plain shift-and-add."
        )
    options = {"threshold": threshold, "raw": raw, "saturation": saturation, "overscan": overscan}
    if given := [n for n, value in {**options, "skip": skip or None}.items() if value is not None]:
        raise ValueError(f"{', '.join(given)} cannot be used without a model. Leave it out.")
    return None


def lucky_calibration(stack: Stack, options: CountOptions | None) -> Calibration | None:
    """Calibrate for light that is known to vary, if there is a model."""
    length = head_length(stack.shape, _SAMPLES_TO_CALIBRATE)
    return None if options is None else calibrate_stack(stack, options, True, length)
