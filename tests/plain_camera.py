"""An EMCCD in a few lines, which shares nothing with the package's simulator."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from emccdproc import EMCCDModel


@dataclass(frozen=True)
class Camera:
    gain: float
    read_noise: float
    cic: float
    bias: float = 400.0

    @property
    def model(self):
        return EMCCDModel(self.gain, self.read_noise, self.bias, self.cic)

    def expose(self, light, n_frames=None, *, seed=1, offset=0.0, smear=None, gain=1.0):
        """Raw frames of one image, or of an image each. ``smear`` acts before the read noise."""
        rng = np.random.default_rng(seed)
        shape = np.shape(light) if n_frames is None else (n_frames, *np.shape(light))
        charge = rng.standard_gamma(rng.poisson(light + self.cic, shape)) * (self.gain * gain)
        charge = charge if smear is None else smear(charge)
        signal = charge + rng.normal(self.bias, self.read_noise, shape) + offset
        return np.rint(signal).astype(np.uint16)


def smear_of(shares, axis=1, direction=1):
    def smear(charge):
        way = (slice(None),) * (axis + 1) + (slice(None, None, direction),)
        return lfilter([1, *shares], 1, charge[way], axis + 1)[way]

    return smear


HIGH, LOW = Camera(84.0, 3.9, 0.01), Camera(27.0, 11.5, 0.01)
