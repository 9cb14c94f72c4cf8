"""The lucky-imaging step: section 7 of Lantz et al. (2008)."""

from __future__ import annotations

from typing import Any

import numpy as np
from astropy.nddata import CCDData

from emccdproc.accumulate.geometry import Geometry
from emccdproc.camera.model import EMCCDModel
from emccdproc.io.provenance import check_add_keyword
from emccdproc.lucky.measure import GuideOptions, measure
from emccdproc.lucky.plain import shift_and_add
from emccdproc.lucky.select import open_lucky
from emccdproc.lucky.table import check_keep, checked_table, frame_table, shifts_of
from emccdproc.products.job import count_job
from emccdproc.products.result import Flat, Output


class _Default(float):
    """Tells a default from the same number given on purpose."""


_TENTH = _Default(0.1)


def lucky_stack(
    frames: Any,
    model: EMCCDModel | None,
    *,
    keep: float = _TENTH,
    method: str = "unbiased",
    upsample: int = 1,
    table: Any = None,
    flat: Any = None,
    guide: Any = None,
    align: str = "auto",
    quality: Any = "peak",
    core_fwhm: float | None = None,
    add_keyword: Any = True,
    **options: Any,
) -> CCDData:
    """
    Select the sharpest frames, shift them, and count their photons.

    Parameters
    ----------
    frames : frames
        Anything that `read_frames` takes. Files are read twice, in chunks.
    model : `EMCCDModel` or None
        The camera. None, with ``method="proportional"``, gives plain shift-and-add in the
        frames' own unit, with errors from their scatter.
    keep : float, optional
        Fraction of the frames to keep.
    method, upsample, flat, add_keyword : optional
        As for `bayes_photon_count`.
    table : `~astropy.table.Table` or path, optional
        From `select_frames`, perhaps edited, so that nothing is measured again. Its
        ``kept`` column holds, unless you also give ``keep``.
    guide, align, quality, core_fwhm, **options : optional
        As for `select_frames`.

    Returns
    -------
    image : `~astropy.nddata.CCDData`
        As from `bayes_photon_count`, for the kept frames.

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
    fraction, guiding = check_keep(keep), GuideOptions(guide, align, quality, core_fwhm)
    check_add_keyword(add_keyword)
    with open_lucky(frames, model, spool=True, method=method, **options) as (stack, runner, job):
        assert stack.n_frames is not None
        upsample = Geometry.checked(stack.shape, None, upsample, None).upsample
        flat = Flat.checked(flat, stack.shape)
        if table is None:
            found = measure(stack, None if job is None else job.counting, guiding, runner)
            table = frame_table(found, fraction, quality)
        else:
            table = checked_table(table, stack.n_frames, None if keep is _TENTH else fraction)
        wanted = np.sort(np.asarray(table["frame"][table["kept"]]))
        cards = {
            "EMKEEP": len(wanted) / stack.n_frames,
            "EMNMEAS": stack.n_frames,
            **{key: table.meta.get(key) for key in ("EMALIGN", "EMQUAL")},
        }
        geometry = Geometry(stack.shape, upsample, shifts_of(table, stack.n_frames))
        output = Output(stack.first, "lucky_stack", add_keyword, flat, wanted, cards)
        if job is None:
            return shift_and_add(stack, geometry, output, runner)
        return count_job(job, geometry, output)
