"""
The summary of a frame log: pieces of a few frames each, with what they say of the camera.

A piece is a row of numbers. All but its first and last frame are sums, so pieces merge.
"""

from typing import NamedTuple, Self

import numpy as np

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
#: Three `Series`: the logarithm of the gain over the calibration's; the level, in frames without a
#: peak; and the peak, less the zero that came off.
GAIN, LEVEL, PEAK = slice(9, 14), slice(14, 19), slice(19, 24)
N_COLUMNS = 24


class Series(NamedTuple):
    """Estimates with their inverse variances as weights. The others are sums times weights."""

    weight: Array
    total: Array
    #: Errors that do not average down: the estimate's own, and that of the calibration's value.
    own: Array
    calibration: Array
    #: The part of the total that corrects for stars.
    patchy: Array

    @classmethod
    def of(cls, pieces: Array, columns: slice) -> Self:
        """Take a series from some pieces, with less weight if it scatters more than it should."""
        series = cls(*pieces[:, columns].T)
        return cls(*pieces[:, columns].T / excess_variance(series.value, series.weight))

    def _mean(self, total: Array) -> Array:
        return total / np.where(self.weight > 0, self.weight, np.inf)

    @property
    def value(self) -> Array:
        """The estimates, or zero where there is none."""
        return self._mean(self.total)

    @property
    def noise(self) -> Array:
        """Their random errors, or zero where there is none."""
        return np.sqrt(self._mean(1.0 + 0 * self.weight))

    @property
    def doubt(self) -> Array:
        """Their own errors that do not average down."""
        return self._mean(np.hypot(self.own, PATCHY_DOUBT * self.patchy))

    @property
    def leeway(self) -> Array:
        """How far they may be from zero, beyond their noise, if nothing has changed."""
        return np.hypot(self.doubt, self._mean(self.calibration))

    def runs(self) -> Array:
        """Return the edges of the runs of pieces in which the estimate shows no change."""
        return split_into_runs(self.value, self.weight)

    def pooled(self, edges: Array) -> Self:
        """Return one estimate for each run."""
        return type(self)(*np.add.reduceat(np.array(self), edges[:-1], axis=1))

    def departs(self, edges: Array) -> Array:
        """Tell which runs are clearly not at zero. Their edges were chosen among all pieces."""
        runs, trials = self.pooled(edges), edges[-1] if len(edges) > 2 else 1
        chance = np.hypot(critical_sigmas(trials) * runs.noise, critical_sigmas() * runs.leeway)
        return np.abs(runs.value) > chance


def merged(pieces: Array, starts: Array) -> Array:
    """Return one piece for each run of ``pieces``, which are in order."""
    total = np.add.reduceat(pieces, starts)
    total[:, FIRST] = pieces[starts, FIRST]
    total[:, STOP] = np.maximum.reduceat(pieces[:, STOP], starts)
    return total
