"""Following the field through drift, jitter and jumps."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from itertools import pairwise

import numpy as np

from emccdproc._utils import Array, Mask, Shifts
from emccdproc.accumulate.geometry import Flat
from emccdproc.accumulate.runner import block_length
from emccdproc.calibration.calibrate import Calibration
from emccdproc.io.stack import Stack
from emccdproc.io.windows import WindowReader
from emccdproc.photometry.absence import absent
from emccdproc.photometry.guide_windows import Cutter, shot_noise
from emccdproc.photometry.guides import LONGEST_BATCH, first_sighting
from emccdproc.photometry.guiding import Guider, combined
from emccdproc.photometry.motion import Fixes, find_steps, is_moving, path, scatter
from emccdproc.photometry.track import Track

# A frame is flagged if it lies on the other side of a jump with more than this probability.
_DOUBTFUL = 0.02
# No more cells than this are smoothed at once, which bounds the memory.
_LONGEST_STRETCH = 2**15


def follow(
    stack: Stack, calibration: Calibration, stars: Array, radii: Array, always: bool,
    report: Callable[[int], object], flat: Flat | None = None,
) -> Track:  # fmt: skip
    """
    Return where the apertures belong in each frame, by the brightest of the ``stars`` in them.

    Unless they are ``always`` to follow, they stay as given if the field does not clearly move.
    """
    given = Track.as_given(stack)
    with closing(WindowReader(stack, block_length(stack.shape))) as reader:
        cutter = Cutter(reader, calibration, given.offsets, flat)
        sighting, drifted_in = first_sighting(cutter, np.asarray(stars, float), radii, report)
        if sighting is None:
            report(len(given.lost))
            return replace(given, drifted_in=drifted_in)
        guider, guides = Guider(cutter, sighting), sighting.guides
        record = guider.run(sighting.start, report)
        starts = np.flatnonzero(record.lengths)
        if not starts.size:
            return given
        columns = (each[starts] for each in (record.places, record.variances, record.pulls))
        fixes = Fixes(starts, record.lengths[starts].astype(np.intp), *columns)
        # The guides were sighted in their apertures, if only in too few frames to make a path.
        rim = float(np.max(radii)) + guides.width
        left = np.hypot(*np.median(fixes.places, axis=0)) > rim
        followed = bool(always or left or guider.leapt or is_moving(fixes, guides.width))
        offsets, lost = given.offsets, given.lost
        if followed:
            offsets = offsets + _offsets(guider, fixes, lost, (rim, sighting.centre))
    # A star that shows only for a while, as in a flare, is not missed when it does not.
    if _lasts(fixes, len(lost)):
        lost |= absent(fixes, record, guides.width, guider.bump(record.noise))
    return replace(given, offsets=offsets, lost=lost, guided=True, followed=followed)


def _lasts(fixes: Fixes, n_frames: int) -> bool:
    """Tell whether the guides are seen at either end of the run, or for most of it."""
    starts, lengths = fixes.starts, fixes.lengths
    at_an_end = starts[0] <= 2 * lengths[0] or n_frames - starts[-1] <= 3 * lengths[-1]
    return bool(at_an_end or 2 * lengths.sum() > n_frames)


def _offsets(guider: Guider, fixes: Fixes, lost: Mask, sighted: tuple[float, Array]) -> Shifts:
    """
    Return the smoothed path of the field, and mark the frames that a jump leaves in doubt.

    If it never comes within some distance of the apertures, it counts from a ``sighted`` place.
    """
    variances, jitters = scatter(fixes)
    n_cells, cuts = len(variances), []
    for first in range(0, n_cells, _LONGEST_STRETCH):
        cells = slice(first, first + _LONGEST_STRETCH)
        cuts += [first, *(first + find_steps(fixes[cells], variances[cells])).tolist()]
    edges = [0, *(_frame_of_step(guider, fixes[n - 1 : n + 1], lost) for n in cuts[1:]), len(lost)]
    offsets, nearest = np.empty((len(lost), 2), np.float32), [sighted]
    spans = pairwise(np.maximum.accumulate(edges))
    for (low, high), (start, stop) in zip(pairwise([*cuts, n_cells]), spans, strict=True):
        own, frames = fixes[low:high], np.arange(start, stop)
        # Scatter that is not clearly jitter counts as noise, so that it is not followed.
        noise = np.where(jitters, own.variances, variances[low:high])
        slow = offsets[start:stop] = path(own, noise, frames)
        if jitters.any():
            slow = path(own, variances[low:high], own.times)
        # A lone cell may be a blip.
        if len(slow) and high - low > 1:
            distances = np.hypot(*slow.T)
            nearest.append((distances.min(), slow[distances.argmin()]))
    # The given positions belong to the moment when the field lay nearest.
    _, zero = min(nearest, key=lambda each: each[0])
    return offsets - zero


def _frame_of_step(guider: Guider, pair: Fixes, lost: Mask) -> int:
    """Return the first frame that belongs to the second of two cells."""
    start, stop = int(pair.starts[0]), int(pair.starts[1] + pair.lengths[1])
    record, width, middle = guider.record, guider.guides.width, guider.guides.reach + 1
    distance = np.hypot(*(pair.places[1] - pair.places[0]))
    if stop - start == 2 or stop - start > LONGEST_BATCH or distance < width:
        return int(start + pair.lengths[0] + pair.starts[1]) // 2
    sides = [guider.scores(start, stop, place) for place in pair.places]
    sides = [(maps[:, :, middle, middle], noise) for maps, noise in sides]
    usual = np.maximum(sides[0][0].mean(axis=1) + sides[1][0].mean(axis=1), 0)
    (old, noise), (new, _) = (combined(*side, usual, width) for side in sides)
    # This is the log of the odds for each frame, from its score under light and under none.
    light = max(float((old + new).mean()), 0.0)
    odds = (new - old) * light / (noise.mean() + shot_noise(width) * light / 2)
    likelihood = -odds[:-1].cumsum()
    chances = np.exp(likelihood - likelihood.max())
    moved = np.append(0, chances.cumsum() / chances.sum())
    record.signal[start:stop] = np.where(moved < 0.5, old, new)
    if distance > 2 * width:
        lost[start:stop] |= np.minimum(moved, 1 - moved) > _DOUBTFUL
    return start + int(np.count_nonzero(moved < 0.5))
