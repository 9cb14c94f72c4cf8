"""Following an extended object by cross-correlation with a stack of its first frames."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from emccdproc._utils import Array, Cube, FrameNumbers, Mask, Positions, Shape
from emccdproc.lucky.star import GuideMeasurement
from emccdproc.lucky.windows import brightest, clean_windows, cutouts, fit_peaks

_ROUNDS = 3


def _taper(size: int) -> Array:
    """Fade the edges, which would otherwise match themselves at no shift."""
    edge = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(edge / max(size / 12, 1), 1)).astype(np.float32) ** 2


@dataclass(frozen=True)
class Correlator:
    """Matches a box of each frame with a reference. The height of the match is its quality."""

    corner: Array
    shape: Shape
    sigma: float
    noise_margin: float
    typical_peak: float = math.inf
    #: The reference's filtered spectrum, conjugated.
    pattern: Array | None = None
    #: The same without each of the first frames, which would match its own noise.
    others: Array | None = None

    name = "correlation"

    def __call__(self, frames: Cube, index: FrameNumbers) -> GuideMeasurement:
        assert self.pattern is not None
        assert self.others is not None
        windows = self.windows(frames)
        spectra, early = self.spectra(windows), index < len(self.others)
        products = spectra * self.pattern
        products[early] = spectra[early] * self.others[index[early]]
        positions, peaks = self.match(products)
        flux = windows.sum(axis=(1, 2), dtype=float)
        return GuideMeasurement(positions, peaks, flux, flux, windows)

    def windows(self, frames: Cube) -> Cube:
        """Return the cleaned box of each frame."""
        corners = np.tile(self.corner, (len(frames), 1))
        windows = cutouts(frames, np.arange(len(frames)), corners, *self.shape)
        return clean_windows(windows, self.noise_margin, self.typical_peak)

    def spectra(self, windows: Cube) -> Array:
        """Return the spectra of windows, between the noise and the large scales."""
        taper = _taper(self.shape[0])[:, None] * _taper(self.shape[1])
        rim = 1 - taper + np.float32(1e-6)
        backgrounds = (windows * rim).sum(axis=(1, 2), keepdims=True) / rim.sum()
        squared = sum((2 * np.pi * self.sigma * k) ** 2 for k in self._frequencies())
        band = np.exp(-squared / 2) * np.sqrt(-np.expm1(-8 * squared))
        return fft.rfft2((windows - backgrounds) * taper) * band.astype(np.float32)

    def _frequencies(self) -> tuple[Array, Array]:
        return fft.fftfreq(self.shape[0])[:, None], fft.rfftfreq(self.shape[1])

    def match(self, products: Array) -> tuple[Array, Array]:
        """Return the displacement and height of the peak of each cross spectrum."""
        surfaces = fft.irfft2(products, self.shape)
        positions, peaks = fit_peaks(surfaces, brightest(surfaces))
        half = np.array(self.shape) / 2
        return (positions + half) % self.shape - half, peaks

    def aligned(self, spectra: Array, positions: Positions) -> Array:
        """Return spectra with these displacements undone."""
        down, across = (
            np.exp(2j * np.pi * k * positions[:, axis, None, None]).astype(np.complex64)
            for axis, k in enumerate(self._frequencies())
        )
        return spectra * down * across

    def signal_fraction(self, frames: Cube) -> float:
        """Return the share of the first frames in which two halves of the pixels agree."""
        assert self.others is not None
        windows = self.windows(frames[: len(self.others)])
        black = np.indices(self.shape).sum(axis=0) % 2 == 0
        first, second = (
            self.match(self.spectra(windows * colour) * self.others)[0]
            for colour in (black, ~black)
        )
        return float(np.mean(np.hypot(*(first - second).T) < 2 + self.sigma))


def correlator(frames: Cube, noise_margin: float, region: Mask | None, sigma: float) -> Correlator:
    """Build the reference from some frames, over ``region`` or all of each frame."""
    low, high = np.zeros(2, np.int64), np.array(frames.shape[1:]) - 1
    if region is not None:
        low, high = (reduce(np.argwhere(region), axis=0) for reduce in (np.min, np.max))
    height, width = (high - low + 1).tolist()
    found = Correlator(low, (height, width), sigma, noise_margin)
    typical_peak = float(np.median(found.windows(frames).max(axis=(1, 2))))
    found = replace(found, typical_peak=typical_peak / 2)
    spectra = found.spectra(found.windows(frames))
    # The frame of median power is neither empty nor hit, and starts the reference.
    power = (np.abs(spectra) ** 2).sum(axis=(1, 2))
    others = spectra[np.argsort(power)[len(power) // 2]]
    for _ in range(_ROUNDS):
        moved = found.aligned(spectra, found.match(spectra * np.conj(others))[0])
        mean = moved.mean(axis=0)
        others = mean + (mean - moved) / max(len(frames) - 1, 1)
    scale = max(float(np.abs(mean).max()), 1e-30)
    return replace(found, pattern=np.conj(mean) / scale, others=np.conj(others) / scale)
