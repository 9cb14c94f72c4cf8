"""
The gain and the zero through a whole night, settled after the pass from the pieces of its log.

The calibration stands unless the night rejects it, or knows far better. Then each run of pieces
gets its own value. What the pass has used is close to that, so results are corrected in a
straight line.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from emccdproc._utils import Array, FrameNumbers
from emccdproc._utils.runs import labels_of
from emccdproc._utils.significance import is_rare
from emccdproc.calibration import pieces as columns
from emccdproc.calibration.calibrate import Calibration
from emccdproc.calibration.pieces import FRAMES, Series, level_slopes
from emccdproc.camera.histogram_fit import BIAS, GAIN, READ_NOISE

# The night's own value replaces one that it does not reject if its error is under this share.
_FAR_BETTER = 0.5
# The chi-square beyond which a difference is more likely real than not: Akaike's criterion.
_WORTH_A_PARAMETER = 2
_ALL, _PEAKLESS, _WITH_PEAK = range(3)


class Departure(NamedTuple):
    """How far the camera was from what some frames were counted with, on average."""

    #: The logarithm of the true gain over that of their class.
    gain: float = 0.0
    #: The signal of the true zero, in ADU.
    zero: float = 0.0
    #: The electrons per frame that the sky reads too high, having changed together with the gain.
    sky: float = 0.0
    #: The true read noise beyond the calibration's, in ADU.
    read_noise: float = 0.0


class _Course(NamedTuple):
    """A value for each piece, and the error of its mean over the frames."""

    values: Array
    error: float


@dataclass(frozen=True)
class Night:
    """The camera in each piece, against the calibration."""

    pieces: Array
    #: The logarithm of the gain over the calibration's, and the zero that has yet to come off.
    gain: Array
    zero: Array
    #: Of the means over all frames, as `Calibration.covariance` gives it.
    covariance: Array
    follows_gain: bool = False
    follows_zero: bool = False
    read_noise: float = 0.0

    @classmethod
    def of(cls, pieces: Array, calibration: Calibration, n_frames: int) -> Self:
        """Settle the camera from ``pieces`` in any order, which hold so many frames."""
        pieces, meter = pieces[np.argsort(pieces[:, columns.FIRST])], calibration.meter
        covariance, nothing = calibration.covariance(n_frames), np.zeros(len(pieces))
        if not len(pieces):
            return cls(pieces, nothing, nothing, covariance)
        evidence, errors = _Evidence.of(pieces), np.sqrt(np.diag(covariance))
        gains, levels, peaks, slopes, shares = evidence
        scale, longer = meter.noise.gain, n_frames > calibration.n_frames
        peakless, with_peak = shares[_PEAKLESS].sum(), shares[_WITH_PEAK].sum()

        free_gain, free_level = evidence.what_has_moved()
        better = (
            longer
            and 0
            < _course(gains, shares[_ALL], is_gain=True).error * scale
            < _FAR_BETTER * errors[GAIN]
        )
        free_gain = (free_gain or better) and meter.follows_gain
        # A zero without a peak was fitted together with the gain.
        free_level = (free_level or better) and meter.follows_zero and bool(levels.weight.any())
        # Any peak knows the zero better than frames did that had none.
        free_peak = (
            calibration.baseline.probe is None and longer and errors[BIAS] > 0 and with_peak > 0
        )
        free_peak = meter.follows_zero and (free_peak or peaks.has_moved(peaks.runs()))

        # The share of each of the calibration's errors that is still in the result.
        rests, by_gain = np.ones(len(covariance)), np.zeros(len(covariance))
        gain, zero = _Course(nothing, 0.0), nothing.copy()
        zero_variance = pieces[:, columns.ZERO_VARIANCE].sum() / n_frames**2 * meter.follows_zero
        if free_gain:
            gain = _course(
                gains if free_level else evidence.gains_by_level(), shares[_ALL], is_gain=True
            )
            by_gain[GAIN], rests[GAIN] = gain.error * scale, levels.weight.any() and not free_level
        if free_level:
            total = levels.total - levels.weight * slopes * gain.values
            level = _course(levels._replace(total=total), shares[_PEAKLESS])
            guessed = pieces[:, columns.ZERO_GUESSED] / pieces[:, FRAMES]
            zero += level.values * shares[_PEAKLESS] / shares[_ALL] - guessed
            by_gain[BIAS] = -gain.error * (slopes @ shares[_PEAKLESS])
            zero_variance, rests[BIAS] = zero_variance + level.error**2, 1 - peakless * free_gain
        if free_peak:
            peak = _course(peaks, shares[_WITH_PEAK])
            zero += peak.values * shares[_WITH_PEAK] / shares[_ALL]
            zero_variance, rests[BIAS] = zero_variance + peak.error**2, rests[BIAS] - with_peak
        width, sigma = Series.of(pieces, columns.WIDTH).whole(), meter.noise.sigma
        read_error = sigma * np.hypot(width.noise, width.doubt).item()
        rests[READ_NOISE] = not 0 < read_error < _FAR_BETTER * errors[READ_NOISE]
        read_noise = 0.0 if rests[READ_NOISE] else sigma * width.value.item()
        covariance = covariance * np.outer(rests, rests) + np.outer(by_gain, by_gain)
        covariance[READ_NOISE, READ_NOISE] += read_error**2 * (1 - rests[READ_NOISE])
        if longer and errors[GAIN]:
            # A change that is too small to prove still adds to the errors of a fitted model.
            covariance[GAIN, GAIN] += _unexplained(gains) * scale**2 * (not free_gain)
            zero_variance += _unexplained(peaks) * with_peak**2 * (not free_peak)
            zero_variance += _unexplained(levels) * peakless**2 * (not (free_level or free_gain))
        covariance[BIAS, BIAS] += zero_variance
        follows_zero = bool(free_level or free_peak)
        return cls(pieces, gain.values, zero, covariance, free_gain, follows_zero, read_noise)

    @property
    def gain_left(self) -> Array:
        """The logarithm of each piece's gain over that of its class."""
        return self.gain - self.pieces[:, columns.GAIN_USED] / self.pieces[:, FRAMES]

    def departures(self, edges: Array) -> list[Departure]:
        """Return the departure of the frames between each two frame numbers in ``edges``."""
        rows = self.departure_table(edges).T.tolist()
        return [Departure(gain, zero, sky, self.read_noise) for gain, zero, sky in rows]

    def departure_table(self, edges: Array) -> Array:
        """Return the gain, the zero and the sky of those departures, as three rows."""
        pieces, gain = self.pieces, self.gain_left
        if not (gain.any() or self.zero.any()):
            return np.broadcast_to(0.0, (3, len(edges) - 1))
        sky = pieces[:, columns.SKY] / pieces[:, FRAMES]
        ends = np.maximum.accumulate(pieces[:, [columns.FIRST, columns.STOP]].ravel())
        sums = []
        for values in (1 + 0 * sky, gain, self.zero, sky, sky * gain):
            totals = np.r_[0, np.cumsum(values * pieces[:, FRAMES])].repeat(2)[1:-1]
            sums.append(np.diff(np.interp(edges, ends, totals)))
        gain, zero, sky, mixed = np.array(sums[1:]) / np.maximum(sums[0], 1e-9)
        return np.array([gain, zero, mixed - sky * gain])

    def applied_to(self, calibration: Calibration) -> Calibration:
        """Return the calibration with the errors that the night has left it."""
        on_sky = replace(calibration.on_sky, covariance=self.covariance, jitter_frames=0.0)
        return replace(calibration, on_sky=on_sky)

    def piece_of(self, frames: FrameNumbers) -> Array:
        """Return the piece that each of the ``frames`` lies in, or the one before."""
        return np.maximum(np.searchsorted(self.pieces[:, columns.FIRST], frames, "right") - 1, 0)

    def mean(self, values: Array) -> float:
        """Return the mean over the frames of a value for each piece."""
        frames = self.pieces[:, FRAMES]
        return float(values @ frames / max(frames.sum(), 1))

    def variance(self, values: Array) -> float:
        """Return their variance over the frames."""
        return self.mean((values - self.mean(values)) ** 2)


class _Evidence(NamedTuple):
    """The series of some pieces."""

    gains: Series
    levels: Series
    peaks: Series
    #: Of the level by the logarithm of the gain.
    slopes: Array
    #: Each piece's share of the night: all its frames, those without a peak and those with one.
    shares: Array

    @classmethod
    def of(cls, pieces: Array) -> Self:
        frames, peakless = pieces[:, FRAMES], pieces[:, columns.PEAKLESS]
        return cls(
            Series.of(pieces, columns.GAIN), Series.of(pieces, columns.LEVEL),
            Series.of(pieces, columns.PEAK), level_slopes(pieces),
            np.array([frames, peakless, frames - peakless]) / frames.sum(),
        )  # fmt: skip

    def what_has_moved(self) -> tuple[bool, bool]:
        """
        Tell whether the gain has moved, and whether the zero of the frames without a peak has.

        Either moves their level. Where the skew cannot tell which it was, neither is trusted.
        """
        gains, levels = self.gains, self.levels
        gain_edges, level_edges = gains.lasting_runs(), levels.runs()
        gain_moved, level_moved = gains.has_moved(gain_edges), levels.has_moved(level_edges)
        if not levels.weight.any() or not (gain_moved or level_moved):
            return gain_moved, False
        edges = np.union1d(gain_edges, level_edges)
        gain, level = gains.pooled(edges), levels.pooled(edges)
        slope = level.mean_of(np.add.reduceat(self.slopes * levels.weight, edges[:-1]))
        known = (gain.weight > 0) & (level.weight > 0)
        zero, freedom = level.value - slope * gain.value, max(int(known.sum()), 1)
        gain_variance = gain.noise**2 + gain.leeway**2
        zero_variance = level.noise**2 + level.leeway**2 + slope**2 * gain_variance
        if_zero_alone = np.sum(gain.value[known] ** 2 / gain_variance[known])
        if_gain_alone = np.sum(zero[known] ** 2 / zero_variance[known])
        is_gain = is_rare(if_zero_alone - if_gain_alone) and not is_rare(if_gain_alone, freedom)
        is_zero = is_rare(if_gain_alone - if_zero_alone) and not is_rare(if_zero_alone, freedom)
        free_level = is_rare(if_gain_alone, freedom) or (level_moved and not is_gain)
        return bool(gain_moved or not is_zero), bool(free_level)

    def gains_by_level(self) -> Series:
        """Return the gains together with what the levels say of them, if the zero has stayed."""
        slopes, size = self.slopes, np.abs(self.slopes)
        factors = np.array([slopes**2, slopes, size, size, size, slopes])
        return Series(*np.array(self.gains) + np.array(self.levels) * factors)


def _course(series: Series, shares: Array, is_gain: bool = False) -> _Course:
    """Smooth a series into runs. Each piece has its share of all frames."""
    edges = series.lasting_runs() if is_gain else series.runs()
    runs, labels = series.pooled(edges), labels_of(edges)
    values, in_runs = runs.value[labels], np.add.reduceat(shares, edges[:-1])
    if is_gain:
        values = values + _drifts(series, runs, labels, np.cumsum(shares) - shares / 2)
    return _Course(
        values, math.hypot(math.sqrt(np.sum((in_runs * runs.noise) ** 2)), in_runs @ runs.doubt)
    )


def _drifts(series: Series, runs: Series, labels: Array, times: Array) -> Array:
    """
    Return how far each piece lies from the mean of its run, since a drift is no staircase.

    A run is level, or slopes as its neighbours suggest, or has a slope of its own. Each of the
    three counts as much as it is likely.
    """
    middles = np.bincount(labels, series.weight * times) * runs.noise**2
    times = times - middles[labels]
    spread, rise = (np.bincount(labels, times * x) for x in (series.weight * times, series.total))
    spread = np.where(spread > 0, spread, np.inf)
    known = np.isfinite(spread) & (np.bincount(labels) > 2)
    before, after = (np.clip(np.arange(len(middles)) + k, 0, len(middles) - 1) for k in (-1, 1))
    span = middles[after] - middles[before]
    suggested = (runs.value[after] - runs.value[before]) / np.where(span > 0, span, np.inf)
    slopes = np.array([0 * rise, suggested, rise / spread]) * known
    gains = slopes * rise - slopes**2 * np.where(known, spread, 0) / 2
    gains[-1] -= _WORTH_A_PARAMETER
    return (special.softmax(gains, axis=0) * slopes).sum(axis=0)[labels] * times


def _unexplained(series: Series) -> float:
    """Return the square of the series' mean, less what chance explains of it."""
    mean = series.whole()
    chance = _WORTH_A_PARAMETER * (mean.noise**2 + mean.leeway**2)
    return max((mean.value**2 - chance).item(), 0.0)
