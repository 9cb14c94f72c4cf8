"""
Finding the level at which the register or the ADC is full, from the brightest samples of a pass.

Amplification spreads any light, steady or not, by a known amount: the root of a sample's photons
has a variance of a half. So samples that crowd more closely than that, at the top of all, are held
down by something else.
"""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy import special

from emccdproc._utils import Array, Planes
from emccdproc._utils.significance import FALSE_ALARM
from emccdproc.accumulate.geometry import Geometry
from emccdproc.calibration.calibrate import Calibration

#: Samples under this share of the highest are not kept. It leaves room for a soft ceiling, and
#: for a trail of a third.
KEPT_SHARE = 0.7
# Nor are those under so many photons, which a single photon reaches twice in a billion times.
_FEWEST_PHOTONS = 20
#: Clipping a smaller share of a pixel's samples changes its flux by far less than that.
TOLERATED_SATURATION = 0.005
# Each pixel's samples are counted in steps of 1% of their signal. So many reach any signal.
_STEP, _N_STEPS = 0.01, 2048
# The gain of a frame is known only roughly, and may be as low as this share of what is given.
_LEAST_GAIN = 0.7
# A hard ceiling may be all that was gathered, at a few signals since the zero wanders.
_CODES_OF_A_PILE = 4


def least_gathered(calibration: Calibration) -> float:
    """Return the signal under which no sample is gathered, or infinity if no ceiling is sought."""
    options = calibration.options
    if "saturation" in options.skip or options.saturation is not None:
        return math.inf
    # No ceiling lies under a pixel's mean.
    counted = ~np.isnan(calibration.cosmic_limits)
    brightest = float(np.fmax.reduce(calibration.robust_mean, None, where=counted, initial=0))
    return max(_FEWEST_PHOTONS * calibration.grid.noise.gain, KEPT_SHARE * brightest)


def _grouped(keys: Array) -> tuple[Array, Array]:
    """Return the order that sorts some keys, and where in it each distinct key starts."""
    order = np.argsort(keys, kind="stable")
    return order, np.flatnonzero(np.diff(keys[order], prepend=-1))


def _step_of(signal: Array | float) -> Array:
    return np.asarray(np.log(signal) / _STEP).astype(np.int64)


@dataclass(frozen=True)
class Brightest:
    """A histogram of the brightest samples, in whole ADU above their zero. Any two add."""

    #: Rows of the signals in order, how many samples have each, and the least gain among those.
    table: Array = field(default_factory=lambda: np.zeros((3, 0)))

    @property
    def top(self) -> float:
        """The highest signal."""
        return float(self.table[0].max(initial=0))

    def __add__(self, other: Self) -> Self:
        table = np.hstack([self.table, other.table])
        signal, counts, gains = table[:, table[0] >= KEPT_SHARE * table[0].max(initial=0)]
        order, starts = _grouped(signal)
        merged = np.add.reduceat(counts[order], starts), np.minimum.reduceat(gains[order], starts)
        return type(self)(np.array([signal[order[starts]], *merged]))

    def ceiling(self, calibration: Calibration, zero: float, trials: float = 1) -> float:
        """Return the signal of a ceiling clearly under the calibration's, or else infinity."""
        if self.table[1].sum() < 3:
            return math.inf
        level = self._pile(least_gathered(calibration), trials)
        if level < self.top - calibration.grid.noise.sigma:
            # Read noise has come after this ceiling, and so may the trail have. The first full
            # pixel of a line then reads lower than those that make the pile.
            level /= calibration.baseline.trail.spread
        return level if level < (1 - _STEP) * (calibration.saturation - zero) else math.inf

    def _pile(self, floor: float, trials: float) -> float:
        """
        Return the signal from which the samples pile up, or infinity if they do not.

        No sample under ``floor`` was gathered, and ``trials`` such histograms are judged.
        """
        signal, counts, gains = self.table
        # Frames that come round in a loop repeat every sample, which tells nothing new.
        spread = len(counts) > _CODES_OF_A_PILE or (len(counts) > 1 and np.ptp(counts) <= 1)
        repeats = counts.min() if spread else 1
        below = np.r_[0, np.cumsum(counts // repeats, dtype=np.int64)]
        # In these units amplification has a deviation of one.
        scale = 2 / (_LEAST_GAIN * gains.min())
        roots = np.sqrt(scale * signal)
        lowest = math.sqrt(scale * max(floor, KEPT_SHARE * self.top))
        code = math.sqrt(scale / self.top) / 2
        # Windows of every width from one ADU up, that end at the top or somewhat under it.
        widths = code * 2 ** np.arange(0, max(math.log2(3 / code), 1), 0.5)[:, None, None]
        high = roots[-1] + code / 2 - widths * np.arange(0, 1.6, 0.25)[:, None]
        low = high - widths
        flanks = np.minimum([0.1, 0.3, 1, 3], low - lowest)
        inside, around = (
            np.diff(
                below[np.searchsorted(roots, np.broadcast_arrays(low - by, high + by))], axis=0
            )[0]
            for by in (0, np.maximum(flanks, 0))
        )
        # No light puts a larger share into a window than steady light at its middle does.
        # Whole ADU may put one more at either end of it.
        inner, outer = (widths / 2 + more for more in (code, np.maximum(flanks, code)))
        share = special.erf(inner / 2**0.5) / special.erf(outer / 2**0.5)
        # The highest sample has placed the windows, so it is no evidence.
        inside, around = np.maximum(inside - 1, 0), np.maximum(around - 1, 1)
        chance = special.bdtrc(inside - 1, around, share)
        rare = chance < FALSE_ALARM / (trials * chance.size)
        if not rare.any():
            return math.inf
        # The chances of a clear pile are too small for floats, so its likelihood ratio ranks them.
        seen = inside / around
        ratio = around * (special.rel_entr(seen, share) + special.rel_entr(1 - seen, 1 - share))
        best = np.unravel_index(np.where(rare, ratio, 0).argmax(), rare.shape)
        # A soft ceiling holds down some samples under its pile too, by about that one's width.
        foot = (low - widths)[best[0], best[1], 0]
        return float(signal[np.searchsorted(roots, foot)])


@dataclass(frozen=True)
class BrightPixels:
    """The brightest samples of each pixel. Those of any frames add."""

    everywhere: Brightest = field(default_factory=Brightest)
    #: A key for each pixel and step of signal, in order, over the number of its samples.
    counts: Array = field(default_factory=lambda: np.zeros((2, 0), np.int64))

    def including(self, pixels: Array, signal: Array, gains: Array) -> Self:
        """Add samples, each with its frame's gain. ``pixels`` are flat indices into the planes."""
        ones = np.ones(len(pixels), np.int64)
        counts = np.array([pixels * _N_STEPS + _step_of(signal), ones])
        return self + type(self)(Brightest(np.array([signal, ones, gains])), counts)

    def __add__(self, other: Self) -> Self:
        everywhere, counts = (
            self.everywhere + other.everywhere,
            np.hstack([self.counts, other.counts]),
        )
        # A step that is only partly kept would depend on the order in which samples came.
        keys, counts = counts[:, counts[0] % _N_STEPS > _step_of(KEPT_SHARE * everywhere.top + 1)]
        order, starts = _grouped(keys)
        merged = keys[order[starts]], np.add.reduceat(counts[order], starts)
        return type(self)(everywhere, np.array(merged))

    def reach(self, n_samples: Planes, geometry: Geometry) -> Planes:
        """Return the signal that over the tolerated share of each pixel's samples may reach."""
        if not self.counts.size:
            return np.broadcast_to(np.float32(0), n_samples.shape)
        keys, counts = self.counts
        if (fine := geometry.upsample) > 1:
            # A sample counts for each of the fine pixels that it covers.
            plane, y, x, steps = np.unravel_index(keys, (*n_samples.shape, _N_STEPS))
            up, across = np.indices((fine, fine)).reshape(2, -1, 1)
            (y, up), (x, across) = (
                np.divmod(y * fine + plane // fine + up, fine),
                np.divmod(x * fine + plane % fine + across, fine),
            )
            inside = (y < geometry.shape[0]) & (x < geometry.shape[1])
            keys = np.ravel_multi_index(
                (up * fine + across, y, x, steps), (*n_samples.shape, _N_STEPS), "clip"
            )[inside]
            order = np.argsort(keys)
            keys, counts = keys[order], np.broadcast_to(counts, inside.shape)[inside][order]
        pixels, steps = np.divmod(keys, _N_STEPS)
        total = np.cumsum(counts)
        higher = total[np.searchsorted(pixels, pixels, "right") - 1] - total + counts
        often = higher > TOLERATED_SATURATION * n_samples.flat[pixels]
        reach = np.zeros(n_samples.size, np.float32)
        np.maximum.at(reach, pixels[often], np.exp(_STEP * (steps[often] + 1)).astype(np.float32))
        return reach.reshape(n_samples.shape)
