"""Whether the field moves, and the path that its measured places show."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage, special

from emccdproc._utils import Array, FrameNumbers
from emccdproc._utils.significance import FALSE_ALARM, SIGMA_PER_MEDIAN, critical_sigmas, is_rare
from emccdproc._utils.smoothing import smoothed

# Motion of this rms, in pixels, takes well under 1% of a star's light out of any aperture.
_WORTH_FOLLOWING = 0.1
# The variances assume a Gaussian star of steady width. In trials they were up to so many times
# too small for a steady one, and so many times on average.
_MODEL_ERROR, _USUAL_ERROR = 1.6, 1.2
# What only makes a test more cautious is believed if chance gives it this seldom.
_HINT = 0.02
# A median of steps between neighbours is as good as a variance from this share as many values.
_MEDIAN_EFFICIENCY = 0.3
# Cosmic rays may spoil one cell or two, but not the median of so many.
_STEADY = 5
# Slow motion is sought in the means of so many stretches of the run.
_STRETCHES = (2, 4, 8, 16, 32, 64)
# A change of seeing, or an eclipse in a blend, moves a lopsided image's peak by up to about so
# many times as much as it changes the pull of its outskirts.
_SHIFT_PER_PULL = 4.0
# A neighbour that pulls the peak by more than this share of the width has merged with the star.
_MOST_PULL = 0.4


@dataclass(frozen=True)
class Fixes:
    """The measured places of the field, by cell and axis."""

    starts: FrameNumbers
    lengths: Array
    places: Array
    variances: Array
    pulls: Array

    def __getitem__(self, cells: slice | Array) -> Self:
        return type(self)(*(each[cells] for each in vars(self).values()))

    @property
    def times(self) -> Array:
        """The middle of each cell, in frames."""
        return self.starts + (self.lengths - 1) / 2


def scatter(fixes: Fixes) -> tuple[Array, Array]:
    """Return the variances that the fixes show from cell to cell, and which axes clearly jitter."""
    variances, n_steps = fixes.variances, len(fixes.starts) - 1
    if n_steps < 3:
        return variances * _USUAL_ERROR, np.zeros(2, bool)
    steps = np.diff(fixes.places, axis=0)
    steps -= np.median(steps, axis=0)
    pulls = np.abs(steps) / np.sqrt(variances[1:] + variances[:-1])
    ratio = ((SIGMA_PER_MEDIAN * np.median(pulls, axis=0)) ** 2).astype(np.float32)
    freedom = _MEDIAN_EFFICIENCY * n_steps
    jitters = is_rare(freedom * ratio / _MODEL_ERROR, freedom, 2)
    hinted = freedom * ratio > special.chdtri(freedom, _HINT)
    excess = np.maximum(np.where(hinted | jitters, ratio, 0), _USUAL_ERROR).astype(np.float32) - 1
    return variances + excess * np.where(jitters, np.median(variances, axis=0), variances), jitters


def is_moving(fixes: Fixes, width: float) -> bool:
    """Tell whether the field clearly moves, and by enough to matter."""
    variances, jitters = scatter(fixes)
    places = fixes.places - np.median(fixes.places, axis=0)
    if (np.median(variances - fixes.variances, axis=0) * jitters).sum() > _WORTH_FOLLOWING**2:
        return True
    # A few cells of a short run may be all there is of a motion, so less is taken out of those.
    span = min(_STEADY, len(places) // 3 | 1)
    steady = ndimage.median_filter(places, (span, 1), mode="mirror")
    limit = critical_sigmas(2 * len(places)) * np.sqrt(variances)
    places = np.where(np.abs(places - steady) > limit, steady, places)
    pulls = np.where(np.isnan(fixes.pulls), np.nan_to_num(_mean(fixes.pulls)), fixes.pulls)
    # The pulls' noise is some share of that of the places, which their steps show.
    steps = np.diff(pulls, axis=0) ** 2 / (variances[1:] + variances[:-1])
    pull_variances = variances * (steps.sum(axis=0) + _USUAL_ERROR) / (len(steps) + 1)
    moves, doubt = [], 0.0
    for count in _STRETCHES:
        moves.append(_spread(places, variances, count, FALSE_ALARM / len(_STRETCHES)))
        doubt = max(doubt, _spread(pulls, pull_variances, count, _HINT / len(_STRETCHES)))
    doubt = min(_SHIFT_PER_PULL**2 * doubt, (_MOST_PULL * width) ** 2)
    if max(moves) > _WORTH_FOLLOWING**2 + doubt:
        return True
    # An excursion may be too short to count in the rms, and still empty the apertures.
    return bool((np.abs(steady) > np.maximum(limit, width + 3 * np.sqrt(doubt))).any())


def _mean(values: Array) -> Array:
    return np.nansum(values, axis=0) / np.maximum(np.isfinite(values).sum(axis=0), 1)


def _spread(values: Array, variances: Array, count: int, chance: float) -> float:
    """Return how far the means of some stretches vary beyond their noise, if not by chance."""
    starts = np.unique(np.arange(count) * len(values) // count)
    if len(starts) < 2:
        return 0.0
    weights = np.add.reduceat(1 / variances, starts, dtype=float)
    means = np.add.reduceat(values / variances, starts, dtype=float) / weights
    squares = (means - np.average(means, 0, weights)) ** 2
    freedom = 2 * (len(starts) - 1)
    chi_square = float((squares * weights).sum())
    if chi_square < special.chdtri(freedom, chance):
        return 0.0
    return float(squares.mean(axis=0).sum()) * (1 - freedom / chi_square)


def find_steps(fixes: Fixes, variances: Array) -> FrameNumbers:
    """Return the cells that lie too far from the one before for a smooth path."""
    if len(fixes.starts) < 2:
        return np.zeros(0, np.intp)
    steps, gaps = np.diff(fixes.places, axis=0), np.diff(fixes.times)[:, None]
    if len(steps) > 2:
        steps = steps - gaps * np.median(steps / gaps, axis=0)
    chi_square = (steps**2 / (variances[1:] + variances[:-1])).sum(axis=1)
    found = (np.hypot(*steps.T) > _WORTH_FOLLOWING) & is_rare(chi_square, 2, len(steps))
    if len(steps) > 2 * _STEADY:
        # A step within a cell is shared by two, and shows only between the cells further out.
        places = np.concatenate([[[0, 0]], steps.cumsum(axis=0)])
        means, errors = (
            ndimage.uniform_filter1d(each, _STEADY, 0, origin=_STEADY // 2)
            for each in (places, variances / _STEADY)
        )
        later = np.minimum(np.arange(len(steps)) + _STEADY, len(steps))
        change = means[later] - means[:-1]
        wide = (change**2 / (errors[later] + errors[:-1])).sum(axis=1)
        best = wide == ndimage.maximum_filter1d(wide, 2 * _STEADY + 1)
        new = ~ndimage.maximum_filter1d(found, 2 * _STEADY + 1)
        # On a curve, each of the steps would be a small part of the change.
        sudden = np.hypot(*steps.T) * _STEADY > 2 * np.hypot(*change.T)
        found |= best & new & sudden & is_rare(wide, 2, len(steps))
    return np.flatnonzero(found) + 1


def path(fixes: Fixes, variances: Array, frames: Array) -> Array:
    """Return the field's place in some ``frames``, from the fixes of a stretch without steps."""
    times, result = fixes.times, np.empty((len(frames), 2), np.float32)
    if len(times) == 1:
        return np.broadcast_to(fixes.places, result.shape)
    # Beyond the cells the place is held.
    held = np.clip(frames, fixes.starts[0], fixes.starts[-1] + fixes.lengths[-1] - 1)
    for axis in range(2):
        places, weights = fixes.places[:, axis].astype(float), 1 / variances[:, axis].astype(float)
        # A walk would have to be loose to keep up with a steady drift, so that comes off first.
        middle = np.average(times, weights=weights)
        leverage = weights @ (times - middle) ** 2
        speed = weights @ ((times - middle) * places) / leverage
        speed *= is_rare(speed**2 * leverage)
        rest, _ = smoothed(places - speed * (times - middle), variances[:, axis], times)
        result[:, axis] = np.interp(held, times, rest) + speed * (held - middle)
    return result
