"""Whether frames are raw, and so where their zero should lie."""

from dataclasses import dataclass

import numpy as np

from emccdproc._utils import Cube, warn
from emccdproc._utils.arrays import subsample
from emccdproc.bias.baseline import Baseline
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


@dataclass(frozen=True)
class ZeroSearch:
    """What the first frames, their header and the model's ``bias`` say of the zero."""

    part: Part
    dtype: np.dtype[np.generic]
    samples: Cube
    bias: float
    noise: Noise

    def expected(self, raw: bool) -> float:
        """Return where the zero should be."""
        if raw:
            return self.bias
        taken, noise = self.part.info.subtracted, self.noise
        plane = number(lookup(self.part.header or {}, "BKGLEVEL"))
        # A mean overscan holds the serial charge only; a plane or a master holds all.
        zero = -noise.serial_mean if taken == {"overscan"} else -noise.dark_mean
        if plane is not None and self._share_below(zero - 6 * noise.sigma) > 0.05:
            # The plane took light off too, but the header says how much came off.
            zero = (self.bias if taken == {"plane"} else zero) - plane
        return zero

    def _share_below(self, value: float) -> float:
        values = subsample(self.samples)
        return np.count_nonzero(values < value) / values.size

    def looks_raw(self, peak: float | None) -> bool:
        """Tell whether the frames still have their bias, given any read-noise ``peak`` in them."""
        bias, sigma = self.bias, self.noise.sigma
        if self.part.info.subtracted:
            return False
        if self.dtype.kind == "u" or self.part.from_camera or abs(bias) < sigma:
            return True
        if peak is not None:
            return abs(peak - bias) <= abs(peak)
        if self.dtype.kind == "i" and bias < 8 * sigma:
            return True
        margin = 6 * sigma + 1
        if self._share_below(bias - margin) > 0.01:
            return False
        if self._share_below(bias + margin / 3) > 0.1:
            return True
        raise ValueError(
            f"Neither the header nor the data show whether {self.part.name} still has its "
            "bias, because light hides the read noise. Say which with raw=True or "
            "raw=False (--raw or --subtracted)."
        )

    def check_floor(self, zero: float) -> None:
        """Raise if a zero that could not be fitted lies above the samples."""
        share = self._share_below(zero - 8 * self.noise.sigma - 1)
        if share > 0.05:
            raise ValueError(
                f"{share:.0%} of the samples of {self.part.name} lie far below their "
                f"supposed zero of {zero:.1f} ADU. Check that the model's bias is in ADU "
                "and from the same camera. Pass raw frames, or raw=False if only the bias is off."
            )

    def warn_if_far(self, zero: float, error: float) -> None:
        """Warn of a zero in raw frames that no drift explains, and no ``error``."""
        bias = self.bias
        if bias and abs(zero - bias) > max(10 * self.noise.sigma, 0.1 * abs(bias), error):
            warn(
                f"The zero of {self.part.name} is at {zero:.1f} ADU, and that is used, but "
                f"the model's bias is {bias:.1f}. Check that the bias is in ADU, and that "
                "the model is for this camera and read-out mode."
            )
