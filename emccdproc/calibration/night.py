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

from emccdproc._utils import Array, FrameNumbers
from emccdproc._utils.runs import labels_of
from emccdproc._utils.significance import is_rare
from emccdproc.calibration import pieces as columns
from emccdproc.calibration.calibrate import Calibration
from emccdproc.calibration.pieces import FRAMES, Series
from emccdproc.camera.histogram_fit import BIAS, GAIN

# The night's own value replaces one that it does not reject if its error is under this share.
_FAR_BETTER = 0.5
# The chi-square beyond which a difference is more likely real than not: Akaike's criterion.
_WORTH_A_PARAMETER = 2


class Departure(NamedTuple):
    """How far the camera was from what some frames were counted with, on average."""

    #: The logarithm of the true gain over that of their class.
    gain: float = 0.0
    #: The signal of the true zero, in ADU.
    zero: float = 0.0
    #: The electrons per frame that the sky reads too high, having changed together with the gain.
    sky: float = 0.0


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

    @classmethod
    def of(cls, pieces: Array, calibration: Calibration, n_frames: int) -> Self:
        """Settle the camera from ``pieces`` in any order, which hold so many frames."""
        pieces, meter = pieces[np.argsort(pieces[:, columns.FIRST])], calibration.meter
        covariance, nothing = calibration.covariance(n_frames), np.zeros(len(pieces))
        if not len(pieces):
            return cls(pieces, nothing, nothing, covariance)
        gains, levels, peaks = (
            Series.of(pieces, c) for c in (columns.GAIN, columns.LEVEL, columns.PEAK)
        )
        frames, peakless = pieces[:, FRAMES], pieces[:, columns.PEAKLESS]
        shares = np.array([frames, peakless, frames - peakless]) / frames.sum()
        slopes = pieces[:, columns.LEVEL_SLOPE] / np.maximum(pieces[:, columns.LEVEL.start], 1e-300)
        scale, errors = meter.noise.gain, np.sqrt(np.diag(covariance))
        longer = n_frames > calibration.n_frames

        free_gain, free_level = _what_has_moved(gains, levels, slopes)
        better_gain = (
            longer and 0 < _course(gains, shares[0]).error < _FAR_BETTER * errors[GAIN] / scale
        )
        # A zero without a peak was fitted together with the gain.
        free_level = (
            (free_level or better_gain) and meter.follows_zero and bool(levels.weight.any())
        )
        free_gain = (free_gain or better_gain) and meter.follows_gain
        better_peak = (
            longer
            and 0 < _course(peaks, shares[2]).error < _FAR_BETTER * errors[BIAS] * shares[2].sum()
        )
        free_peak = meter.follows_zero and (better_peak or bool(peaks.departs(peaks.runs()).any()))

        gain, zero, rests = _Course(nothing, 0.0), nothing.copy(), np.ones(len(covariance))
        by_gain, zero_variance = np.zeros(len(covariance)), 0.0
        if free_gain:
            gain = _course(
                gains if free_level else _with_level(gains, levels, slopes), shares[0], sloping=True
            )
            by_gain[GAIN] = gain.error * scale
            rests[GAIN] = not (better_gain or free_level or not levels.weight.any())
        if free_level:
            rest = levels._replace(total=levels.total - levels.weight * slopes * gain.values)
            level = _course(rest, shares[1])
            zero += (level.values * peakless - pieces[:, columns.ZERO_GUESSED]) / frames
            by_gain[BIAS] = gain.error * (slopes @ shares[1])
            zero_variance += level.error**2
            if free_gain:
                rests[BIAS] -= shares[1].sum()
        if free_peak:
            peak = _course(peaks, shares[2])
            zero += peak.values * (1 - peakless / frames)
            zero_variance, rests[BIAS] = (
                zero_variance + peak.error**2,
                rests[BIAS] - shares[2].sum(),
            )
        else:
            zero_variance += (
                pieces[:, columns.ZERO_VARIANCE].sum() / frames.sum() ** 2 * meter.follows_zero
            )
        covariance = covariance * np.outer(rests, rests) + np.outer(by_gain, by_gain)
        covariance[BIAS, BIAS] += zero_variance
        if longer and errors[GAIN]:
            # A change that is too small to prove still adds to the error.
            covariance[GAIN, GAIN] += _unexplained(gains) * scale**2 * (not free_gain)
            covariance[BIAS, BIAS] += _unexplained(peaks) * shares[2].sum() ** 2 * (not free_peak)
            covariance[BIAS, BIAS] += (
                _unexplained(levels) * shares[1].sum() ** 2 * (not (free_level or free_gain))
            )
        return cls(pieces, gain.values, zero, covariance, free_gain, free_level or free_peak)

    @property
    def gain_left(self) -> Array:
        """The logarithm of each piece's gain over that of its class."""
        return self.gain - self.pieces[:, columns.GAIN_USED] / self.pieces[:, FRAMES]

    def departures(self, edges: Array) -> list[Departure]:
        """Return the departure of the frames between each two frame numbers in ``edges``."""
        pieces, gain = self.pieces, self.gain_left
        if not (gain.any() or self.zero.any()):
            return [Departure()] * (len(edges) - 1)
        sky = pieces[:, columns.SKY] / pieces[:, FRAMES]
        ends = np.maximum.accumulate(pieces[:, [columns.FIRST, columns.STOP]].ravel())
        sums = []
        for values in (1 + 0 * sky, gain, self.zero, sky, sky * gain):
            totals = np.r_[0, np.cumsum(values * pieces[:, FRAMES])].repeat(2)[1:-1]
            sums.append(np.diff(np.interp(edges, ends, totals)))
        gain, zero, sky, mixed = np.array(sums[1:]) / np.maximum(sums[0], 1e-9)
        return list(map(Departure, gain.tolist(), zero.tolist(), (mixed - sky * gain).tolist()))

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


def _what_has_moved(gains: Series, levels: Series, slopes: Array) -> tuple[bool, bool]:
    """
    Tell whether the gain has moved, and whether the zero of the frames without a peak has.

    Either moves their level. Where the skew cannot tell which it was, neither is trusted.
    """
    gain_edges, level_edges = gains.runs(), levels.runs()
    gain_moved, level_moved = gains.departs(gain_edges).any(), levels.departs(level_edges).any()
    if not levels.weight.any() or not (gain_moved or level_moved):
        return bool(gain_moved), False
    edges = np.union1d(gain_edges, level_edges)
    slope = np.add.reduceat(slopes * levels.weight, edges[:-1])
    gain, level = gains.pooled(edges), levels.pooled(edges)
    known = (gain.weight > 0) & (level.weight > 0)
    slope, freedom = slope[known] / level.weight[known], max(int(known.sum()), 1)
    gain_variance = (gain.noise**2 + gain.leeway**2)[known]
    level_variance = (level.noise**2 + level.leeway**2)[known] + slope**2 * gain_variance
    if_zero_alone = np.sum(gain.value[known] ** 2 / gain_variance)
    if_gain_alone = np.sum((level.value[known] - slope * gain.value[known]) ** 2 / level_variance)
    is_gain = is_rare(if_zero_alone - if_gain_alone) and not is_rare(if_gain_alone, freedom)
    is_zero = is_rare(if_gain_alone - if_zero_alone) and not is_rare(if_zero_alone, freedom)
    free_level = is_rare(if_gain_alone, freedom) or (level_moved and not is_gain)
    return bool(gain_moved or not is_zero), bool(free_level)


def _with_level(gains: Series, levels: Series, slopes: Array) -> Series:
    """Return the gains together with what the levels say of them, if the zero has stayed."""
    own = np.hypot(levels.own, levels.calibration)
    return Series(
        gains.weight + levels.weight * slopes**2, gains.total + levels.total * slopes,
        gains.own + levels.own * np.abs(slopes), gains.calibration + own * np.abs(slopes),
        gains.patchy + levels.patchy * slopes,
    )  # fmt: skip


def _course(series: Series, shares: Array, sloping: bool = False) -> _Course:
    """Smooth a series into runs. Each piece has its share of all frames."""
    edges = series.runs()
    runs, labels = series.pooled(edges), labels_of(edges)
    values, in_runs = runs.value[labels], np.add.reduceat(shares, edges[:-1])
    if sloping:
        # A drift is no staircase: each run keeps as much of its slope as chance does not explain.
        times = np.cumsum(shares) - shares / 2
        times -= (np.bincount(labels, series.weight * times) * runs.noise**2)[labels]
        spread, rise = (
            np.bincount(labels, times * x) for x in (series.weight * times, series.total)
        )
        chi_square = rise**2 / np.maximum(spread, 1e-300)
        kept = 1 - _WORTH_A_PARAMETER / np.maximum(chi_square, _WORTH_A_PARAMETER)
        values = (
            values
            + (kept * rise / np.maximum(spread, 1e-300) * (np.diff(edges) > 2))[labels] * times
        )
    return _Course(
        values, math.hypot(math.sqrt(np.sum((in_runs * runs.noise) ** 2)), in_runs @ runs.doubt)
    )


def _unexplained(series: Series) -> float:
    """Return the square of the series' mean, less what chance explains of it."""
    mean = series.pooled(np.array([0, len(series.weight)]))
    chance = _WORTH_A_PARAMETER * (mean.noise**2 + mean.leeway**2)
    return max((mean.value**2 - chance).item(), 0.0)
