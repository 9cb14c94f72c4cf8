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
    off the samples, so that the codes lie anywhere.
    """

    noise: Noise
    cut: float
    code: float | None

    @functools.cached_property
    def term_shape(self) -> TermShape:
        """The kernel's constants. The ramp spans the read noise's upper flank."""
        sigma, gain = max(self.noise.sigma, 0.2), self.noise.gain
        slope, knee = 1 / (3.5 * sigma), 4 * sigma
        values = self.cut, slope, -0.5 * sigma * slope, knee, knee + 200 * gain, gain
        return TermShape(*np.array(values, np.float32))


def threshold_grid(
    noise: Noise, threshold: float | None, baseline: Baseline, samples: Cube, frame_zeros: PerFrame
) -> ThresholdGrid:
    """Place the threshold among the values that the ``samples`` can take."""
    threshold = best_threshold(noise) if threshold is None else threshold
    cut = threshold + 0.5 if float(threshold).is_integer() else threshold
    values = subsample(samples, 2**12).astype(float)
    on_codes = np.abs((values - values[0] + 0.5) % 1 - 0.5).max() < 1e-3
    if baseline.offsets.any() or baseline.trail.shares or not on_codes or frame_zeros.std() > 0.12:
        return ThresholdGrid(noise, max(cut, 0.5), None)
    # The cut that is really applied lies midway between two codes.
    code = round(float(values[0] - baseline.zero), 3) % 1
    return ThresholdGrid(noise, code + 0.5 + max(math.floor(cut - code), 0), code)
