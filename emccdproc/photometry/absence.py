"""The frames in which the guides are clearly not there."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import ndimage

from emccdproc._utils import Array, Mask, PerFrame
from emccdproc._utils.significance import critical_sigmas
from emccdproc.photometry.guide_windows import shot_noise, significance
from emccdproc.photometry.guiding import Record
from emccdproc.photometry.motion import Fixes

# So many cells on either side of a gap give the guides' light to a tenth.
_BESIDE = 8
# Light without a peak, under this share of the guides', is an uneven sky and no sign of them.
_STRAY_LIGHT = 0.1
# The darkest stretch is picked out, so even so many standard errors of light show thin cloud.
_TRACE = 2.5


def absent(fixes: Fixes, record: Record, width: float, bump: float) -> Mask:
    """
    Mark the frames in which the guides are not seen, and would have been.

    A score up to that of a ``bump`` of the flat is no sign of them.
    """
    # Scores compare only among the same guides, since an adopted star may be far brighter.
    counts, lost = record.n_guides, np.zeros(len(record.signal), bool)
    cuts = np.flatnonzero(np.diff(counts[fixes.starts])) + 1
    changes = np.flatnonzero(np.diff(counts)) + 1
    edges = changes[np.searchsorted(changes, fixes.starts[cuts], "right") - 1]
    parts = pairwise([0, *cuts, len(fixes.starts)]), pairwise([0, *edges, len(lost)])
    for (low, high), (start, stop) in zip(*parts, strict=True):
        own = replace(fixes[low:high], starts=fixes.starts[low:high] - start)
        own = replace(own, lengths=np.minimum(own.lengths, stop - start - own.starts))
        signal, noise = record.signal[start:stop], record.noise[start:stop]
        lost[start:stop] = _absent(own, signal, noise, width, bump)
    return lost


def _absent(fixes: Fixes, signal: PerFrame, noise: PerFrame, width: float, bump: float) -> Mask:
    # A cell that was pooled from many may owe all its light to a few frames at the edge of a cloud.
    plain = (
        fixes.lengths <= ndimage.median_filter(fixes.lengths, 2 * _BESIDE + 1, mode="mirror") * 2
    )
    lost = _between(fixes, signal, noise, width, bump)
    return lost if plain.all() else lost | _between(fixes[plain], signal, noise, width, bump)


def _between(fixes: Fixes, signal: PerFrame, noise: PerFrame, width: float, bump: float) -> Mask:
    """Mark the frames between the cells that show no guide, and clearly less light than those."""
    lost = np.zeros(len(signal), bool)
    starts, ends = fixes.starts, fixes.starts + fixes.lengths
    lows, highs = np.append(0, ends), np.append(starts, len(signal))
    # A stretch may start and end at any frame, so each counts as a trial.
    limit, shot = critical_sigmas(len(signal)), shot_noise(width)
    for gap in np.flatnonzero(highs > lows).tolist():
        beside = fixes[max(gap - _BESIDE, 0) : gap + _BESIDE]
        offsets = np.repeat(
            beside.starts - beside.lengths.cumsum() + beside.lengths, beside.lengths
        )
        frames = offsets + np.arange(len(offsets))
        usual = float(signal[frames].mean())
        # The guides may have gone, or come back, within the cells on either side.
        low = starts[gap - 1] + 1 if gap else 0
        high = ends[gap] - 1 if gap < len(starts) else len(signal)
        first, last = _best_stretch(usual / 2 - signal[low:high].astype(float))
        dark = slice(low + first, low + last)
        if usual <= 0 or not (count := last - first):
            continue
        total, variance = signal[dark].sum(dtype=float), noise[dark].sum(dtype=float)
        expected = usual * count
        seen, due = significance(np.array([total, expected]), variance, width)
        doubt = count**2 * (noise[frames].mean() + shot * usual) / len(frames)
        fainter = (due - seen) / np.sqrt(1 + doubt / (variance + shot * expected)) > limit
        stray = max(_STRAY_LIGHT * expected, bump * count)
        lost[dark] |= fainter and (seen < _TRACE or total < stray)
    return lost


def _best_stretch(values: Array) -> tuple[int, int]:
    """Return the start and the stop of the stretch with the greatest sum."""
    sums = np.append(0, values.cumsum())
    stop = int((sums - np.minimum.accumulate(sums)).argmax())
    return int(sums[: stop + 1].argmin()), stop
