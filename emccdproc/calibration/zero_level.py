"""Whether frames are raw, and so where their zero lies."""

from dataclasses import dataclass, replace

import numpy as np

from emccdproc._utils import Cube, Image, Mask, warn
from emccdproc._utils.arrays import subsample
from emccdproc.bias.baseline import Baseline, fit_baseline
from emccdproc.camera.histogram_fit import BIAS, HistogramFit
from emccdproc.camera.model import EMCCDModel
from emccdproc.camera.noise import Noise
from emccdproc.io.dialects import lookup, number
from emccdproc.io.parts import Part


@dataclass(frozen=True)
class ZeroLevel:
    """The zero of a stack."""

    raw: bool
    baseline: Baseline
    #: "fitted", "model" or "header".
    source: str
    #: Whether the read-noise peak was seen, even if the zero is not followed.
    visible: bool


def refine_zero(zero_level: ZeroLevel, sky_fit: HistogramFit, moved_since: float) -> ZeroLevel:
    """Take the mean zero from the fit of a faint sky, if that clearly disagrees."""
    baseline = zero_level.baseline
    residual = sky_fit.values[BIAS] - moved_since * (1 - float(baseline.taps.sum()))
    tolerance = (5 if baseline.steady else 2) * sky_fit.errors[BIAS] + 0.003 * sky_fit.noise.sigma
    if sky_fit.noise.parallel > 0.3 or abs(residual) < tolerance:
        return zero_level
    return replace(zero_level, baseline=baseline.moved(float(residual)))


@dataclass(frozen=True)
class ZeroSearch:
    """Finds the zero of the first frames."""

    part: Part
    dtype: np.dtype[np.generic]
    samples: Cube
    model: EMCCDModel
    usable: Mask
    overscan: Mask | None
    raw: bool | None
    follow: bool

    def find(self, noise: Noise, plain: Baseline, offsets: Image) -> ZeroLevel:
        """Return the zero; ``offsets`` are applied if the frames are raw."""
        camera = replace(noise, parallel=0.0)
        raw = self.raw
        if raw is None and self.part.info.subtracted:
            raw = False
        # Most frames are raw, so that is tried first.
        guess = self._start(plain, offsets, noise, raw is not False)
        found = fit_baseline(guess, self.samples, camera, self.usable, self.overscan)
        if raw is None:
            raw = self._looks_raw(noise, found)
            if not raw:
                guess = self._start(plain, offsets, noise, False)
                found = fit_baseline(guess, self.samples, camera, self.usable, self.overscan)
        if found is None or not self.follow:
            self._check_floor(noise, guess.zero)
            return ZeroLevel(raw, guess, "model" if raw else "header", found is not None)
        return ZeroLevel(raw, found, "fitted", True)

    def _start(self, plain: Baseline, offsets: Image, noise: Noise, raw: bool) -> Baseline:
        if raw:
            return replace(plain, zero=self.model.bias, offsets=offsets)
        taken = self.part.info.subtracted
        plane = number(lookup(self.part.header or {}, "BKGLEVEL"))
        # A mean overscan holds the serial charge only; a plane or a master holds all.
        zero = -noise.serial_mean if taken == {"overscan"} else -noise.dark_mean
        if plane is not None and self._share_below(zero - 6 * noise.sigma) > 0.05:
            # The plane took light off too, but the header says how much came off.
            zero = (self.model.bias if taken == {"plane"} else zero) - plane
        return replace(plain, zero=zero)

    def _share_below(self, value: float) -> float:
        values = subsample(self.samples)
        return np.count_nonzero(values < value) / values.size

    def _looks_raw(self, noise: Noise, found: Baseline | None) -> bool:
        bias, margin = self.model.bias, 6 * noise.sigma + 1
        if found is not None:
            if self.dtype.kind == "u" or self.part.from_camera:
                return True
            return abs(found.zero - bias) <= abs(found.zero) or abs(bias) < noise.sigma
        if self.dtype.kind == "u" or self.part.from_camera or abs(bias) < noise.sigma:
            return True
        if self.dtype.kind == "i" and bias < 8 * noise.sigma:
            return True
        if self._share_below(bias - margin) > 0.01:
            return False
        if self._share_below(bias + margin / 3) > 0.1:
            return True
        raise ValueError(
            f"Neither the header nor the data show whether {self.part.name} still has its "
            "bias, because light hides the read noise. Say which with raw=True or "
            "raw=False (--raw or --subtracted)."
        )

    def _check_floor(self, noise: Noise, zero: float) -> None:
        share = self._share_below(zero - 8 * noise.sigma - 1)
        if share > 0.05:
            raise ValueError(
                f"{share:.0%} of the samples of {self.part.name} lie far below their "
                f"supposed zero of {zero:.1f} ADU. Check that the model's bias is in ADU "
                "and from the same camera. Pass raw frames, or raw=False if only the bias is off."
            )

    def warn_if_far(self, zero_level: ZeroLevel, noise: Noise) -> None:
        """Warn of a zero that no drift explains."""
        bias, zero = self.model.bias, zero_level.baseline.zero
        if zero_level.raw and bias and abs(zero - bias) > max(10 * noise.sigma, 0.1 * abs(bias)):
            warn(
                f"The zero of {self.part.name} is at {zero:.1f} ADU, and that is used, but "
                f"the model's bias is {bias:.1f}. Check that the bias is in ADU, and that "
                "the model is for this camera and read-out mode."
            )
