"""The exact distribution of one pixel, in ADU above the bias."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from emccdproc._utils import Array

# A noiseless camera is given this much, which never changes a rounded sample.
_LEAST_READ_NOISE = 0.08
# Under so many electrons, the read-noise peak holds under one sample in a million.
_PEAKLESS = 14
# No camera's photon is so many read noises. It bounds the memory that a stray fit can take.
_WIDEST_RANGE = 500


@dataclass(frozen=True)
class Noise:
    """
    The numbers that fix a pixel's distribution.

    ``serial`` is ``n_stages * p_serial / ln(em_gain)``, the only combination of
    the three that darks determine.
    """

    gain: float
    read_noise: float
    parallel: float = 0.0
    serial: float = 0.0
    em_gain: float = 1000.0
    n_stages: int = 536

    @property
    def sigma(self) -> float:
        """Read noise, never zero."""
        return max(self.read_noise, _LEAST_READ_NOISE)

    @property
    def finest_detail(self) -> float:
        """The width of the narrowest feature of the distribution that a fit need resolve."""
        if self.parallel > _PEAKLESS:
            return max(self.sigma, self.gain * math.sqrt(self.parallel / _PEAKLESS) / 2)
        return max(self.sigma, self.gain / _WIDEST_RANGE)

    @property
    def serial_gains(self) -> tuple[float, float]:
        """Limits of the integral that stands for the sum over the register's stages."""
        top = self.gain * self.em_gain ** (-0.5 / self.n_stages)
        return top / self.em_gain, top

    @property
    def serial_mean(self) -> float:
        """Mean signal of the serial clock-induced charge."""
        low, high = self.serial_gains
        return self.serial * (high - low)

    @property
    def dark_mean(self) -> float:
        """Mean of a dark pixel above the bias."""
        return self.parallel * self.gain + self.serial_mean

    @property
    def dark_variance(self) -> float:
        """Variance of a dark pixel, rounding included."""
        low, high = self.serial_gains
        charge = 2 * self.parallel * self.gain**2 + self.serial * (high**2 - low**2)
        return self.read_noise**2 + 1 / 12 + charge

    def photon_transform(self, omega: Array) -> Array:
        """Fourier transform of one amplified electron, an exponential."""
        return 1 / (1 + 1j * omega * self.gain)

    def log_dark_transform(self, omega: Array) -> Array:
        """Logarithm of the Fourier transform of a dark pixel, before rounding."""
        low, high = self.serial_gains
        serial = self.serial * np.log((1 + 1j * omega * low) / (1 + 1j * omega * high))
        parallel = self.parallel * (self.photon_transform(omega) - 1)
        return parallel + serial - 0.5 * (omega * self.sigma) ** 2

    def reach(self, photons: float) -> float:
        """Return a signal that so many photons, fixed or on average, never pass."""
        photons += self.parallel
        return self.gain * (photons + 7 * math.sqrt(2 * photons) + 24) + 10 * self.sigma


class Grid:
    """Evenly spaced signals, on which Fourier transforms become densities."""

    def __init__(self, noise: Noise, first: float, last: float, step: float) -> None:
        # Sample finely enough for the Gaussian, then keep the wanted points.
        self._stride = math.ceil(2 * step / noise.sigma)
        self._fine_step = step / self._stride
        self.x = first + step * np.arange(math.ceil((last - first) / step) + 1)
        self._size = fft.next_fast_len(self.x.size * self._stride, real=True)
        omega = 2 * np.pi * fft.rfftfreq(self._size, self._fine_step)
        self.omega = omega[omega * noise.sigma < 8]
        self._origin = np.exp(1j * self.omega * first)

    def box(self, width: float) -> Array:
        """Fourier transform of a uniform error, such as rounding."""
        return np.sinc(self.omega * width / (2 * np.pi))

    def probabilities(self, transform: Array) -> Array:
        """Return density times step at each point, along the last axis."""
        fine = fft.irfft(transform * self._origin, self._size)
        return fine[..., :: self._stride][..., : self.x.size] * self._stride


def _grid_through(noise: Noise, point: float, step: float, photons: float) -> Grid:
    first = point - step * math.ceil((point + 9 * noise.sigma + 2) / step)
    return Grid(noise, first, noise.reach(photons), step)


def given_photons(
    noise: Noise, most: int, *, through: float = 0.0, step: float = 1.0
) -> tuple[Array, Array]:
    """Return signals x, one at ``through``, and p(x | n) for n up to ``most``."""
    grid = _grid_through(noise, through, step, most)
    factors = np.empty((most + 1, grid.omega.size), complex)
    factors[0] = np.exp(noise.log_dark_transform(grid.omega)) * grid.box(1.0)
    factors[1:] = noise.photon_transform(grid.omega)
    return grid.x, np.maximum(grid.probabilities(np.cumprod(factors, axis=0)), 0.0)


def given_light(
    noise: Noise, *, photons: int = 0, flux: float = 0.0, through: float = 0.0
) -> tuple[Array, Array]:
    """Return signals one ADU apart and p(x), for fixed photons plus a Poisson flux."""
    grid = _grid_through(noise, through, 1.0, photons + flux)
    one = noise.photon_transform(grid.omega)
    transform = np.exp(noise.log_dark_transform(grid.omega) + flux * (one - 1))
    transform *= one**photons * grid.box(1.0)
    return grid.x, np.maximum(grid.probabilities(transform), 0.0)


def poisson_weights(flux: Array, most: int) -> Array:
    """Return P(n | flux) for n up to ``most``, along a new last axis."""
    flux = np.asarray(flux, float)[..., None]
    ratios = np.concatenate([np.exp(-flux), flux / np.arange(1, most + 1)], axis=-1)
    return np.cumprod(ratios, axis=-1)
