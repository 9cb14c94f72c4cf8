"""Stars that share their speckles, and what a choice of frames and shifts makes of them."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import fft

from tests.sweep.chance import stream
from tests.sweep.speckles import (
    FINER,
    SCREENS,
    SIDE,
    finer,
    images_of,
    parts,
    perfect_choice,
    ramps,
)


@dataclass(frozen=True)
class SpeckleSky:
    shape: tuple[int, int]
    n_frames: int
    d_over_r0: float
    #: The y, the x and the photons per frame of each star, half way through the run.
    stars: tuple[tuple[float, float, float], ...] = field(repr=False)
    sky: float = 0.01
    screens: str = "fft"
    #: How far the field moves in y and x during the run.
    drift: tuple[float, float] = (0.0, 0.0)
    #: The (y, x) of the line into which dispersion draws every speckle.
    dispersion: tuple[float, float] = (0.0, 0.0)
    #: The rms (y, x) of the line along which wind moves the field during a frame. From frame to
    #: frame it moves as much again.
    shake: tuple[float, float] = (0.0, 0.0)
    #: Whether pixels gather the light of their whole area, or sample it at their centres.
    square_pixels: bool = True
    seed: int = 0

    @cached_property
    def images(self):
        """The atmosphere's image of one photon in each frame."""
        rng = stream(self.seed, "screens")
        return images_of(SCREENS[self.screens](rng, self.n_frames, self.d_over_r0))

    @cached_property
    def light(self):
        """The photons that each pixel expects in each frame. What misses the frame is lost."""
        places, photons = np.hsplit(np.array(self.stars, float), [2])
        # On a canvas of this size, no light comes round into the frame.
        farthest = np.maximum(places, self.shape - places).max() + np.abs(self._path).max()
        size = fft.next_fast_len(max(int(farthest) + SIDE // 2 + 2, SIDE, *self.shape), real=True)
        down, across = ramps(size, places - SIDE // 2)
        stars = ((photons * down[..., 0]).T @ across[:, 0]).astype(np.complex64)
        light = np.empty((self.n_frames, *self.shape), np.float32)
        for part in parts(self.n_frames):
            spectra = self._spectra(part, size, self._path[part])
            spectra *= stars
            rows = fft.ifft(spectra, axis=1, overwrite_x=True)[:, : self.shape[0]]
            light[part] = fft.irfft(rows, size)[..., : self.shape[1]]
        return np.maximum(light, 0, out=light) + np.float32(self.sky)

    def one_star(self, frames, shifts):
        """Return the mean image of a star of one photon in shifted frames, on the finer grid."""
        spectra = self._spectra(frames, SIDE, self._path[frames] + shifts)
        return finer(fft.irfft2(spectra.mean(axis=0)))

    def best_peak(self):
        """Return the peak of that image when the best tenth is chosen and aligned perfectly."""
        frames, shifts = perfect_choice(self.images)
        return self.one_star(frames, shifts - self._path[frames]).max()

    def stack(self, frames, shifts):
        """Return the sum of the light of some frames, each moved by the nearest whole pixels."""
        total = np.zeros(self.shape)
        for frame, move in zip(frames, np.floor(shifts + 0.5).astype(int), strict=True):
            source, target = (
                tuple(slice(max(d, 0), max(n + d, 0)) for d, n in zip(way, self.shape, strict=True))
                for way in (-move, move)
            )
            total[target] += self.light[frame][source]
        return total

    @cached_property
    def _gusts(self):
        return stream(self.seed, "wind").standard_normal((2, self.n_frames))

    @cached_property
    def _path(self):
        drift = np.outer(np.linspace(-0.5, 0.5, self.n_frames), self.drift)
        return drift + np.outer(self._gusts[0], self.shake)

    def _spectra(self, frames, size, moves):
        """Return the transforms of a star's smeared and moved images, on a square of ``size``."""
        spectra = fft.fft(fft.rfft(self.images[frames], size), size, axis=1)
        ky, kx = (k(size).astype(np.float32) for k in (fft.fftfreq, fft.rfftfreq))
        down, across = ramps(size, moves)
        spectra *= down * np.sinc(self.square_pixels * ky)[:, None]
        spectra *= across * np.sinc(self.square_pixels * kx)
        if any(self.dispersion):
            spectra *= np.sinc(np.add.outer(self.dispersion[0] * ky, self.dispersion[1] * kx))
        if any(self.shake):
            gusts = self._gusts[1, frames, None, None].astype(np.float32)
            spectra *= np.sinc(gusts * np.add.outer(self.shake[0] * ky, self.shake[1] * kx))
        return spectra


def ghost(one_star, offset):
    """
    Return the share of a star's peak that it shows again at a pair's offset, on either side.

    The halo is taken off, as it is at the same distance in the two perpendicular directions.
    """
    top = np.array(np.unravel_index(one_star.argmax(), one_star.shape))
    dy, dx = offset
    ways = np.array([(dy, dx), (-dy, -dx), (dx, -dy), (-dx, dy)])
    heights = one_star[*(np.rint(top + FINER * ways).astype(int) % len(one_star)).T]
    return float((heights[:2].max() - heights[2:].mean()) / one_star.max())
