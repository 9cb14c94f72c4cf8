"""
The number of photons that a sample is expected to hold.

Frames are measured in these, so that one photon which was amplified strongly does not pass for a
speckle. The prior is that of speckle: a geometric distribution of photons, with mean m. At high
gain a sample of x photons' worth then holds 1 + x m / (1 + m), and one within the read noise none.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from emccdproc._utils import Array
from emccdproc._utils.compile import borrowing
from emccdproc.camera.noise import Noise, given_light

# Beyond so many read noises from zero, a sample surely is or is not a photon's.
_SURE = 8
_STEPS = 1024


@dataclass(frozen=True)
class ExpectedPhotons:
    """Maps linear light above the sky to expected photons above the sky."""

    #: The read noise and the sky, in photons, and the mean of the prior.
    read_noise: float
    sky: float
    mean: float
    #: The map at even steps across the read noise, from the light ``start`` on.
    table: Array
    start: float
    step: float

    @classmethod
    def of(cls, noise: Noise, sky: float, peak: float) -> Self:
        """Return the map for a scene whose long exposure reaches ``peak`` above its ``sky``."""
        sigma, sky = noise.sigma / noise.gain, max(sky, 0.0)
        mean = max(peak + sky, noise.parallel, float(np.finfo(np.float32).eps))
        x, step = np.linspace(-_SURE * sigma, _SURE * sigma, _STEPS, retstep=True)
        lit, charge = _posterior(x, sigma, mean)
        table = (lit * (1 + charge * mean / (1 + mean))).astype(np.float32)
        found = cls(sigma, sky, mean, table, float(x[0] - sky), float(step))
        signals, chances = given_light(noise, flux=max(sky - noise.parallel, 0))
        on_sky = found(signals / noise.gain - sky) @ chances
        return cls(sigma, sky, mean, table - np.float32(on_sky), found.start, found.step)

    def __call__(self, light: Array) -> Array:
        light = np.ascontiguousarray(light, np.float32)
        photons, slope = np.empty_like(light), self.mean / (1 + self.mean)
        _look_up(light.ravel(), self.table, self.start, self.step, slope, photons.ravel())
        return photons

    def charge(self, light: Array) -> tuple[Array, Array]:
        """Return the chance that each sample holds a photon, and its charge if it does."""
        return _posterior(light + self.sky, self.read_noise, self.mean)


def _posterior(x: Array, sigma: float, mean: float) -> tuple[Array, Array]:
    """The charge of one photon or more is exponential, with mean 1 + m, under Gaussian noise."""
    z = x / sigma - sigma / (1 + mean)
    mills = math.sqrt(math.pi / 2) * special.erfcx(-np.minimum(z, _SURE) / math.sqrt(2))
    odds = mean / (1 + mean) * sigma * mills
    return odds / (1 + odds), sigma * (z + 1 / mills)


@borrowing
def _look_up(
    light: Array, table: Array, start: float, step: float, slope: float, photons: Array
) -> None:
    first, scale, last = np.float32(start), np.float32(1 / step), np.float32(len(table) - 1)
    rise = np.float32(slope * step)
    for n in range(len(light)):
        place = (light[n] - first) * scale
        within = min(max(place, np.float32(0)), last)
        photons[n] = table[np.uint32(within + np.float32(0.5))] + rise * max(
            place - last, np.float32(0)
        )
