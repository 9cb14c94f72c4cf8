"""The lucky-imaging step: section 7 of Lantz et al. (2008)."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData

from emccdproc._utils import Frames, Region
from emccdproc.accumulate.geometry import Flat, Geometry, check_upsample
from emccdproc.accumulate.runner import Progress, Runner
from emccdproc.camera.model import ModelOrPath
from emccdproc.io.belonging import unit_of
from emccdproc.io.parser import open_stack
from emccdproc.io.provenance import check_add_keyword
from emccdproc.lucky.choice import choose_guide
from emccdproc.lucky.core_removal import core_pass, counted_with
from emccdproc.lucky.measure import measure
from emccdproc.lucky.options import Guiding
from emccdproc.lucky.plain import shift_and_add
from emccdproc.lucky.select import lucky_calibration, lucky_options
from emccdproc.lucky.table import check_keep, checked_table, frame_table, shifts_of
from emccdproc.products.job import job_for


class _Default(float):
    """Tells a default from the same number given on purpose."""


_TENTH = _Default(0.1)


def lucky_stack(
    frames: Frames, model: ModelOrPath | None, *, keep: float = _TENTH, method: str = "unbiased",
    upsample: int = 1, table: Any = None, flat: Any = None, guide: Region = None,
    align: str = "auto", quality: Any = "peak", core_fwhm: float | None = None,
    threshold: Any = None, raw: bool | None = None, saturation: Any = None, overscan: Region = None,
    skip: str | Collection[str] = (), partial: bool = False, threads: int | None = None,
    progress: Progress | None = None, client: Any = None, add_keyword: Any = True,
) -> CCDData:  # fmt: skip
    """
    Select the sharpest frames, shift them, and count their photons.

    Parameters
    ----------
    frames : frames
        Anything that `read_frames` takes. Files are read twice, in chunks.
    model : `EMCCDModel`, path or None
        The camera. None, with ``method="proportional"``, gives plain shift-and-add in the
        frames' own unit, with errors from their scatter.
    keep : float, optional
        Fraction of all frames to keep, as far as there are so many good ones.
    method, threshold, upsample, flat, add_keyword : optional
        As for `bayes_photon_count`.
    table : `~astropy.table.Table` or path, optional
        From `select_frames`, perhaps edited, so that nothing is measured again. Its
        ``kept`` column holds, unless you also give ``keep``.
    guide, align, quality, core_fwhm : optional
        As for `select_frames`.
    raw, saturation, overscan, skip, partial, threads, progress, client : optional
        As for `bayes_photon_count`. With ``skip="false_core"``, the guide keeps the excess
        that comes from its own photons steering the frames.

    Returns
    -------
    image : `~astropy.nddata.CCDData`
        As from `bayes_photon_count`, for the kept frames. ``EMALIGN`` says what guided them.

    Examples
    --------
    >>> import numpy as np
    >>> from emccdproc import EMCCDModel, lucky_stack, simulate_frames
    >>> model = EMCCDModel(84.0, 3.9, 500, 3.9e-3, 4.1e-5)
    >>> y, x = np.indices((48, 48)) - 24
    >>> jitter = np.random.default_rng(1).normal(0, 3, (2, 100, 1, 1))
    >>> star = 30 * np.exp(-((y - jitter[0]) ** 2 + (x - jitter[1]) ** 2) / 3)
    >>> image = lucky_stack(simulate_frames(star, model, 100, rng=1), model, keep=0.5)
    >>> image.meta["NCOMBINE"], bool(image.data.max() > 50 * 20)
    (50, True)
    """
    fraction, chosen = check_keep(keep), None
    check_add_keyword(add_keyword)
    options = lucky_options(model, method, threshold, raw, saturation, overscan, skip)
    runner, opened = Runner(threads, progress, client), open_stack(frames, partial=partial)
    guiding = Guiding.checked(
        opened.shape, guide if table is None else None, align, quality, core_fwhm
    )
    geometry = Geometry(opened.shape, check_upsample(upsample), Flat.checked(flat, opened))
    with opened.rereadable() as stack:
        assert stack.n_frames is not None
        calibration = lucky_calibration(stack, options)
        if table is None:
            chosen = choose_guide(stack, calibration, guiding, runner.n_threads)
            found = measure(stack, chosen, quality, runner)
            table = frame_table(found, fraction, guiding, chosen.guide.name)
        else:
            table = checked_table(table, stack, None if keep is _TENTH else fraction)
        wanted = np.sort(np.asarray(table["frame"][table["kept"]]))
        moved = stack.shifted(shifts := shifts_of(table, stack.n_frames))
        if calibration is None:
            result, unit = shift_and_add(moved, geometry, wanted, runner), unit_of(stack.first)
        else:
            job = job_for(moved, runner, method, calibration, geometry)
            work, unit = core_pass(stack, table, job, calibration, chosen), u.electron
            result = counted_with(work, stack, job, wanted) if work else job.count(wanted=wanted)
    cards = {key: table.meta.get(key) for key in ("EMALIGN", "EMQUAL")}
    cards.update(EMKEEP=len(wanted) / stack.n_frames, EMNMEAS=stack.n_frames)
    if calibration is not None:
        # A table that was edited may keep frames that were found bad when it was made.
        cards.update(EMNDROP=max(result.cards["EMNDROP"], table.meta.get("EMNDROP", 0)))
    # The input's WCS holds for the guide's mean position in all frames, not only the kept ones.
    mean_shift = (shifts - stack.offsets()).mean(axis=0)
    result = replace(result, mean_shift=mean_shift, cards=result.cards | cards)
    return result.ccd(stack.first, "lucky_stack", add_keyword, unit)
