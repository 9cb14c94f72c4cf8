"""Where the threshold and the ADC's codes lie, once the zero is off."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from emccdproc._utils import Cube, PerFrame
from emccdproc._utils.arrays import subsample
from emccdproc.bias.baseline import Baseline
from emccdproc.camera.noise import Noise
from emccdproc.camera.planning import best_threshold

#: The faintest flux that the default estimator is made for. Its terms and weights both suit it.
FAINTEST = 0.01
# Where the ramp starts and ends and the square root starts, in read noises from `_crossover`.
# Fitted, to within 0.1, for the least excess over the Cramer-Rao floor from `FAINTEST` up, on 84
# cameras with a photon of 1.1 to 30 read noises and a CIC of 0.002 to 0.05. A knee inside the
# read noise would gain only another 0.001 floors.
_RAMP_START, _RAMP_END, _KNEE = -2.9, 0.5, -0.65


class TermShape(NamedTuple):
    """What shapes the functions of a sample that the kernel sums. All are float32."""

    cut: np.float32
    ramp_slope: np.float32
    ramp_start: np.float32
    #: The signals between which the square root rises.
    knee: np.float32
    top: np.float32
    gain: np.float32


@dataclass(frozen=True)
class ThresholdGrid:
    """
    All that the meaning of the sums depends on.

    ``code`` is the signal of some ADC code, or None if offsets of all sizes have come
    off the samples, so that the codes lie anywhere. The sums are shaped for the ``nominal``
    camera, if there is one, and then read with the true ``noise``.
    """

    noise: Noise
    cut: float
    code: float | None
    nominal: Noise | None = None

    def adds_to(self, other: "ThresholdGrid") -> bool:
        """Tell whether sums on the two grids mean the same. A cut lies between two codes."""
        same_cut = abs(self.cut - other.cut) < 0.5
        return same_cut and (self.nominal or self.noise) == (other.nominal or other.noise)

    @functools.cached_property
    def term_shape(self) -> TermShape:
        """The kernel's constants. The ramp spans the signals that may be noise or a photon."""
        noise = self.nominal or self.noise
        sigma, gain = max(noise.sigma, 0.2), noise.gain
        crossover = _crossover(gain / sigma, FAINTEST + noise.parallel)
        start, end, knee = (sigma * (crossover + at) for at in (_RAMP_START, _RAMP_END, _KNEE))
        # The kernel sums a missing sample as zero, so zero must add nothing.
        start = max(start, 0.0)
        slope = 1 / (end - start)
        values = self.cut, slope, -start * slope, knee, knee + 200 * gain, gain
        return TermShape(*np.array(values, np.float32))


def _crossover(gain: float, rate: float) -> float:
    """
    Return the signal that is as likely to be an electron as to be read noise alone.

    It and the ``gain`` are in read noises. There the Gaussian falls to the tail of ``rate``
    electrons per sample, which is ``rate / gain * exp(0.5 / gain**2 - signal / gain)``.
    """
    # A weaker electron never stands out from the noise, and the ramp would leave all samples.
    gain = max(gain, 1.0)
    odds = gain / (math.sqrt(2 * math.pi) * rate)
    return 1 / gain + math.sqrt(2 * math.log(max(odds, math.e)))


def threshold_grid(
    noise: Noise, nominal: Noise, threshold: float | None, baseline: Baseline, samples: Cube,
    frame_zeros: PerFrame,
) -> ThresholdGrid:  # fmt: skip
    """Place the threshold among the values that the ``samples`` can take."""
    threshold = best_threshold(nominal) if threshold is None else threshold
    cut = threshold + 0.5 if float(threshold).is_integer() else threshold
    values = subsample(samples, 2**12).astype(float)
    on_codes = np.abs((values - values[0] + 0.5) % 1 - 0.5).max() < 1e-3
    if baseline.offsets.any() or baseline.trail.shares or not on_codes or frame_zeros.std() > 0.12:
        return ThresholdGrid(noise, max(cut, 0.5), None, nominal)
    # The cut that is really applied lies midway between two codes.
    code = round(float(values[0] - baseline.zero), 3) % 1
    return ThresholdGrid(noise, code + 0.5 + max(math.floor(cut - code), 0), code, nominal)
