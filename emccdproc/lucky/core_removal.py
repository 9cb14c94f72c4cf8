"""From a table of frames, which may have been edited, to a stack without the false core."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from astropy.table import Table

from emccdproc._utils import FrameNumbers, Mask, PerFrame, warn
from emccdproc.accumulate.cluster import is_lazy
from emccdproc.calibration.calibrate import Calibration
from emccdproc.io.stack import Stack
from emccdproc.lucky.choice import Chosen, choose_guide
from emccdproc.lucky.false_core import CorePass, Kept
from emccdproc.lucky.guide import CORRELATION
from emccdproc.lucky.options import Guiding
from emccdproc.lucky.table import TRACES, guide_text
from emccdproc.lucky.threads import spare_threads
from emccdproc.products.job import Job
from emccdproc.products.result import Result

# The paper's methods are left as they are, and are not linear where a guide is bright.
_LINEAR_METHODS = ("unbiased", "proportional")
# Shifts and positions that were rounded to a tenth of a pixel still agree to within this.
_ROUNDED = 0.2
# An extended object has millions of samples to correct, and is left alone if it has so many photons
# in a frame. Even a star of as many has a false core of under 1%.
_BRIGHT = 1e4


def core_pass(
    stack: Stack, table: Table, job: Job, calibration: Calibration, chosen: Chosen | None
) -> CorePass | None:
    """Return the work that corrects the stack of a ``table``, and learn its guide if need be."""
    if "false_core" in calibration.options.skip or job.counting.method not in _LINEAR_METHODS:
        return None
    # The first release's tables have no guide, and one that lies off the frames is not theirs.
    if (text := guide_text(table)) is None or not (guiding := Guiding.from_text(text, stack.shape)):
        return None
    if missing := [name for name in TRACES if name not in table.colnames]:
        warn(
            f"The table has lost its column {', '.join(missing)}, so the guide's false core is not "
            "undone. Restore it, or pass skip='false_core'."
        )
        return None
    if not len((kept := kept_frames(table, len(table) == stack.n_frames)).numbers):
        return None
    chosen = chosen or choose_guide(stack, calibration, guiding, job.runner.n_threads)
    if chosen.guide.name == CORRELATION and chosen.flux > _BRIGHT:
        return None
    return CorePass(chosen, job.counting.accumulator.geometry, kept)


def counted_with(work: CorePass, stack: Stack, job: Job, wanted: FrameNumbers) -> Result:
    """Count the ``wanted`` frames, and correct the result."""
    runner, kept = replace(job.runner, progress=None), work.kept
    if spare_threads(runner, stack.shape, len(wanted)) == 1 or is_lazy(stack):
        result, correction = job.count(wanted=wanted), runner.total(stack, work, kept.numbers)
    else:
        with ThreadPoolExecutor(1, "emccdproc") as pool:
            beside = pool.submit(runner.total, stack, work, kept.numbers)
            result, correction = job.count(wanted=wanted), beside.result()
    same_photons, same_speckles = 2 * correction.n_found > len(kept.numbers)
    if same_speckles and not same_photons:
        warn(
            f"The guide in {stack.name} is not quite where the table has it, so a false core is "
            "not undone. Measure these frames with this model and these options. If the table was "
            "made from other photons, such as another channel's, pass skip='false_core'."
        )
    if not same_photons:
        # Photons that did not steer the frames have no false core.
        return result
    values, variance = map(result.geometry.covered, (correction.values, correction.variance))
    peak = np.argmax(np.where(result.mask[0] | (values == 0), -np.inf, result.values[0]))
    cards = result.cards | {"EMCORE": (0 - values.flat[peak]) / result.geometry.upsample**2}
    return replace(
        result, values=result.values + values, variance=result.variance + variance, cards=cards
    )


def kept_frames(table: Table, whole: bool) -> Kept:
    """
    Return the kept frames of a checked table whose shifts are still the guide's.

    The selection is undone as far as it went by the score. A table that is not ``whole`` has lost
    rows.
    """
    score, kept = np.asarray(table["score"]), np.asarray(table["kept"])
    position, drift, shift = (
        np.column_stack([table[name.format(axis)] for axis in "yx"])
        for name in ("{}", "drift_{}", "d{}")
    )
    cut = _cut(score, kept, whole)
    with np.errstate(divide="ignore", invalid="ignore"):
        lead = np.where((score >= cut) & (cut > 0), score / cut, np.inf)
    steered = kept & np.isfinite(position + drift).all(axis=1)
    if steered.any():
        goals = position + shift
        steered &= (np.abs(goals - np.median(goals[steered], axis=0)) < _ROUNDED).all(axis=1)
        # Where few agree, it is by chance: the shifts are the user's own.
        steered &= 2 * steered.sum() > kept.sum()
    rows = np.flatnonzero(steered)[np.argsort(table["frame"][steered])]
    numbers = np.asarray(table["frame"])[rows]
    return Kept(numbers, position[rows], drift[rows].astype(int), shift[rows], lead[rows])


def _cut(score: PerFrame, kept: Mask, whole: bool) -> float:
    """Return the score that best parts the kept frames from the others, edits or not."""
    order = np.argsort(-score, kind="stable")[: np.count_nonzero(np.isfinite(score))]
    agreement = np.cumsum(np.where(kept[order], 1, -1))
    if not agreement.size or agreement.max() <= 0:
        return 0.0
    if (below := np.argmax(agreement) + 1) < len(order):
        return float(score[order[below]])
    return 0.0 if whole else float(score[order[-1]])
