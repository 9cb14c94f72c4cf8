"""
The summary of a frame log: pieces of a few frames each, with what they say of the camera.

A piece is a row of numbers. All but its first and last frame are sums, so pieces merge.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import ndimage

from emccdproc._utils import Array
from emccdproc._utils.runs import excess_variance, split_into_runs
from emccdproc._utils.significance import critical_sigmas
from emccdproc.calibration.gain_score import PATCHY_DOUBT

#: Its first frame and the one after its last. Its good frames, and those that show no peak. The
#: sums over them of the sky, of the logarithm of the gain that they were counted with, of the zero
#: that was guessed without a peak, and of the errors of the zeros that were followed, squared.
FIRST, STOP, FRAMES, PEAKLESS, SKY, GAIN_USED, ZERO_GUESSED, ZERO_VARIANCE = range(8)
#: The slope of the level by the logarithm of the gain, times the level's weight.
LEVEL_SLOPE = 8
#: Four `Series`: the logarithm of the gain over the calibration's; the level, in frames without a
#: peak; the peak, less the zero that came off; and the share by which the peak is wider than the
#: calibration says, if that had no peak to go by.
GAIN, LEVEL, PEAK, WIDTH = slice(9, 15), slice(15, 21), slice(21, 27), slice(27, 33)
FROM_MOMENTS, N_COLUMNS = slice(LEVEL_SLOPE, LEVEL.stop), WIDTH.stop
#: A piece is compared with the median of so many around it.
NEIGHBOURS = 5
# Two pieces that are each so many errors off never make a run of their own.
_BRIEF = 2.5


class Series(NamedTuple):
    """Estimates with their inverse variances as weights. The others are sums times weights."""

    weight: Array
    total: Array
    #: Errors that do not average down: one that may differ between runs, one that they share, and
    #: that of the calibration's value.
    own: Array
    shared: Array
    calibration: Array
    #: The part of the total that corrects for stars.
    patchy: Array

    @staticmethod
    def weighted(weight: Array, value: Array, others: tuple[Any, ...]) -> list[Array]:
        """Return the columns of some estimates, given those from `own` on without weights."""
        return [weight * each for each in (1.0, value, *others)]

    @classmethod
    def of(cls, pieces: Array, columns: slice) -> Self:
        """Take a series from some pieces, with less weight if it scatters more than it should."""
        series = cls(*pieces[:, columns].T)
        excess = excess_variance(series.value, series.weight)
        return series if excess == 1 else cls(*pieces[:, columns].T / excess)

    def mean_of(self, total: Array | float) -> Array:
        """Return a column without its weights."""
        return total / np.where(self.weight > 0, self.weight, np.inf)

    @property
    def value(self) -> Array:
        """The estimates, or zero where there is none."""
        return self.mean_of(self.total)

    @property
    def noise(self) -> Array:
        """Their random errors, or zero where there is none."""
        return np.sqrt(self.mean_of(1.0))

    @property
    def doubt(self) -> Array:
        """Their own errors that do not average down."""
        return self.mean_of(np.hypot(np.hypot(self.own, self.shared), PATCHY_DOUBT * self.patchy))

    @property
    def leeway(self) -> Array:
        """How far they may be from zero, beyond their noise, if nothing has changed."""
        return np.hypot(self.doubt, self.mean_of(self.calibration))

    def runs(self) -> Array:
        """Return the edges of the runs of pieces in which the estimate shows no change."""
        return split_into_runs(self.value, self.weight)

    def lasting_runs(self) -> Array:
        """Return the same for a gain. One bright sample can move a piece or two either way."""
        values, noise = self.value, self.noise
        if len(values) > 2:
            around = ndimage.median_filter(values, NEIGHBOURS, mode="mirror")
            values = np.clip(values, around - _BRIEF * noise, around + _BRIEF * noise)
        return split_into_runs(values, self.weight)

    def pooled(self, edges: Array) -> Self:
        """Return one estimate for each run."""
        return type(self)(*np.add.reduceat(np.array(self), edges[:-1], axis=1))

    def departs(self, edges: Array) -> Array:
        """Tell which runs are clearly not at zero. Their edges were chosen among all pieces."""
        runs, trials = self.pooled(edges), edges[-1] if len(edges) > 2 else 1
        chance = np.hypot(critical_sigmas(trials) * runs.noise, critical_sigmas() * runs.leeway)
        return np.abs(runs.value) > chance

    def has_moved(self, edges: Array) -> bool:
        """Tell whether any run is clearly not at zero, or not where the weightiest is."""
        runs = self.pooled(edges)
        main, shared = runs.weight.argmax(), runs.mean_of(np.hypot(runs.shared, runs.calibration))
        own = runs.mean_of(np.hypot(runs.own, PATCHY_DOUBT * runs.patchy))
        leeway = np.sqrt(own**2 + own[main] ** 2 + (shared - shared[main]) ** 2)
        noise = np.hypot(runs.noise, runs.noise[main])
        chance = np.hypot(critical_sigmas(edges[-1]) * noise, critical_sigmas() * leeway)
        return bool(
            np.any(np.abs(runs.value - runs.value[main]) > chance) or self.departs(edges).any()
        )

    def whole(self) -> Self:
        """Return one estimate for all pieces."""
        return self.pooled(np.array([0, len(self.weight)]))


def level_slopes(pieces: Array) -> Array:
    """Return the slope of each piece's level by the logarithm of the gain."""
    return Series(*pieces[:, LEVEL].T).mean_of(pieces[:, LEVEL_SLOPE])


def merged(pieces: Array, starts: Array) -> Array:
    """Return one piece for each run of ``pieces``, which are in order."""
    total = np.add.reduceat(pieces, starts)
    total[:, FIRST] = pieces[starts, FIRST]
    total[:, STOP] = np.maximum.reduceat(pieces[:, STOP], starts)
    return total
