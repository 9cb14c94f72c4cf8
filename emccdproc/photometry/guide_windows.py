"""Windows round the guide stars, in photons above the sky and free of spikes."""

import functools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from emccdproc._utils import Array, Image, Positions, Shifts
from emccdproc._utils.significance import critical_sigmas
from emccdproc.accumulate.geometry import Flat
from emccdproc.calibration.calibrate import Calibration
from emccdproc.io.windows import WindowReader

# The peak of a star of 1.5 pixels FWHM is 1.7 times the sum of the two pixels beside it.
_SHARPEST = 2.0
# One amplified photon in 400 is larger than this many.
_LARGEST_PHOTON = 6.0
# Seeing seldom makes a frame's peak so many times the median of so many frames around it.
_BRIGHTEST, _AROUND = 2.5, 5
# The sky is taken from a rim of two pixels, or of one where the window has fewer rows than this.
_ROOMY = 12
# The rim of so many frames gives the noise to about a tenth, even under a dark sky.
_NOISE_FRAMES = 32
# A filter that has less than this share of its power on the detector is not scaled up further.
_LEAST_POWER = 0.1
# Light under the filter adds this much variance for each unit of score, over the filter's width.
# It is 4 / (3 sqrt(pi)), for a Gaussian star and an excess noise factor of 2 in variance.
_SHOT = 0.752
# A pixel is taken to have at least this response, since its noise is scaled up with its light.
_LEAST_RESPONSE = 0.5


def shot_noise(width: float) -> float:
    """Return the variance that a star adds to its score, for each unit of that score."""
    return _SHOT / width


def significance(score: Array, noise: Array, width: float) -> Array:
    """Return scores in standard errors, allowing for the long tail of a few amplified photons."""
    return 2 * score / (np.sqrt(noise + shot_noise(width) * np.maximum(score, 0)) + np.sqrt(noise))


def spikes(images: Array, noise: float) -> tuple[Array, Array]:
    """Return the flat places of what is too sharp for a star, and the light beside them."""
    flat, row = images.reshape(-1), images.shape[-1]
    margin = _margin(noise)
    places = np.flatnonzero(flat[row:-row] > margin) + row
    beside = np.minimum(
        flat[places - 1] + flat[places + 1], flat[places - row] + flat[places + row]
    )
    sharp = flat[places] > _SHARPEST * beside + margin
    return places[sharp], beside[sharp] / 2


def remove_flashes(windows: Array, noise: float, photon: float = 1.0) -> None:
    """
    Take out what is far brighter than anything in the frames around, as a wide cosmic ray is.

    The windows may be filtered ones, in which a ``photon`` has another height.
    """
    tops, margin = windows.reshape(len(windows), -1).max(axis=1), _margin(noise, photon)
    usual = np.maximum(ndimage.median_filter(tops, _AROUND, mode="mirror"), 0)
    hit = tops > _BRIGHTEST * usual + margin
    if hit.any() and not hit.all():
        clean = np.flatnonzero(~hit)
        beside = windows[
            clean[np.searchsorted(clean, np.flatnonzero(hit)).clip(max=len(clean) - 1)]
        ]
        windows[hit] = np.where(windows[hit] > usual[hit, None, None], beside, windows[hit])


def _margin(noise: float, photon: float = 1.0) -> float:
    return _LARGEST_PHOTON * photon + critical_sigmas() * float(np.sqrt(noise))


def fill_gaps(images: Array) -> None:
    """Give each missing sample the mean of those beside it, or else its image's median."""
    gaps = np.isnan(images)
    n, y, x = np.unravel_index(np.flatnonzero(gaps), gaps.shape)
    height, width = images.shape[1:]
    beside = np.array([
        images[n, np.clip(y + dy, 0, height - 1), np.clip(x + dx, 0, width - 1)]
        for dy, dx in ((0, 1), (0, -1), (1, 0), (-1, 0))
    ])  # fmt: skip
    with np.errstate(invalid="ignore"):
        images[n, y, x] = np.nansum(beside, axis=0) / np.isfinite(beside).sum(axis=0)
    if (gaps := np.isnan(images)).any():
        # Single pixels have a skewed distribution, so the median is taken of the rows' means.
        known = (~gaps).sum(axis=2)
        rows = np.sort(np.where(known, np.nansum(images, axis=2) / np.maximum(known, 1), np.inf))
        middle = rows[np.arange(len(rows)), np.count_nonzero(known, axis=1) // 2]
        np.copyto(images, np.nan_to_num(middle, posinf=0)[:, None, None], where=gaps)


@dataclass(frozen=True)
class Windows:
    """Windows by star and frame. Their geometry has one entry for all frames if it is the same."""

    light: Array
    #: The variance of a pixel of sky, and the number of pixels that gave the sky's level.
    noise: Array
    rim: Array
    #: By star, frame, axis and pixel: the distance from the star, and whether it is on the chip.
    distances: Array
    inside: Array

    def summed(self) -> Self:
        """Return the windows added up, if all frames have the same geometry."""
        if self.inside.shape[1] > 1:
            return self
        light, noise = (each.sum(axis=1, keepdims=True) for each in (self.light, self.noise))
        return replace(self, light=light, noise=noise)

    def scores(self, width: float, extent: int) -> tuple[Array, Array]:
        """
        Return how well a star fits at each whole step up to ``extent``, and the sky's variance.

        The filter has unit power on the detector, so the peak stays true at an edge.
        """
        steps = np.arange(-extent, extent + 1, dtype=np.float32)[:, None]
        squares = ((self.distances[..., None, :] - steps) / np.float32(width)) ** 2
        # Numbers too small for a float's full precision would slow the products down.
        taps = np.exp(-np.minimum(squares, 40) / 2) * self.inside[..., None, :]
        least = np.float32(_LEAST_POWER * np.sqrt(np.pi) * width)
        taps /= np.sqrt(np.maximum((taps**2).sum(axis=-1, keepdims=True), least))
        across = np.ascontiguousarray(taps[:, :, 1].swapaxes(-1, -2))
        area = taps[..., extent, :].sum(axis=-1).prod(axis=-1)
        noise = self.noise * (1 + area**2 / self.rim)
        return taps[:, :, 0] @ self.light @ across, noise.astype(np.float32)


@dataclass(frozen=True)
class Cutter:
    """Cuts windows that move with the ``given`` offsets."""

    reader: WindowReader
    calibration: Calibration
    given: Shifts
    flat: Flat | None = None

    @functools.cached_property
    def per_adu(self) -> Image:
        """The photons of one ADU in each pixel. Without the flat, its bumps pass for stars."""
        scale = np.float32(1 / self.calibration.grid.noise.gain)
        if self.flat is None:
            return np.broadcast_to(scale, self.calibration.hot.shape)
        response = np.maximum(self.flat.layers[0], _LEAST_RESPONSE)
        return np.where(self.flat.valid, scale / response, np.nan).astype(np.float32)

    @property
    def dark_noise(self) -> float:
        """The variance of a pixel without light, in photons squared."""
        noise = self.calibration.grid.noise
        return (noise.sigma / noise.gain) ** 2 + 2 * noise.parallel

    def sky_noise(self, level: Array, n_frames: int = 1) -> Array:
        """Return the variance of a pixel whose sum over some frames has the mean ``level``."""
        light = level - n_frames * self.calibration.grid.noise.parallel
        return n_frames * self.dark_noise + 2 * np.maximum(light, 0)

    def cut(self, start: int, stop: int, stars: Positions, half: int) -> Windows:
        """Return windows that reach ``half`` pixels to each side of the stars."""
        given = self.given[start:stop]
        centres = stars[:, None] + (given if (given != given[0]).any() else given[:1])
        pixels = np.rint(centres).astype(int)[..., None] + np.arange(-half, half + 1)
        held = np.clip(pixels, 0, np.array(self.calibration.hot.shape)[:, None] - 1)
        light, inside = self._photons(start, stop, held[:, :, 0], held[:, :, 1]), held == pixels
        level, noise, rim = self._sky(light, inside)
        light -= level[..., None, None]
        for windows, variance in zip(light, noise.sum(axis=1), strict=True):
            # A hot pixel that the model lacks may stand out only in the sum.
            hot, _ = spikes(windows.sum(axis=0), variance)
            if hot.size:
                windows.reshape(len(windows), -1)[:, hot] = np.nan
                fill_gaps(windows)
        return Windows(light, noise, rim, (pixels - centres[..., None]).astype(np.float32), inside)

    def _photons(self, start: int, stop: int, rows: Array, columns: Array) -> Array:
        calibration, size = self.calibration, rows.shape[-1]
        at = rows[..., None], columns[..., None, :]
        # The limits are NaN for the pixels that are not to be used.
        zeros = calibration.baseline.zero + calibration.baseline.offsets[at]
        zeros = np.where(np.isnan(calibration.cosmic_limits[at]), np.nan, zeros).astype(np.float32)
        light = np.empty((len(rows), stop - start, size, size), np.float32)
        for chunks in self.reader.windows(start, stop, rows, columns):
            for windows, chunk in zip(light, chunks, strict=True):
                windows[chunk.index[0] - start :][: len(chunk)] = calibration.samples(chunk)
        light -= zeros
        light *= self.per_adu[at]
        for windows in light:
            if np.isnan(windows.min()):
                fill_gaps(windows)
            places, beside = spikes(windows, self.dark_noise)
            windows.reshape(-1)[places] = beside
            remove_flashes(windows, self.dark_noise)
        return light

    def _sky(self, light: Array, inside: Array) -> tuple[Array, Array, Array]:
        """Return the level and the variance of the rim, without the sides that hold a star."""
        depth, count = inside.cumsum(axis=-1), inside.sum(axis=-1, keepdims=True)
        thick = 1 + (count >= _ROOMY)
        strips = (
            np.stack([depth <= thick, depth > count - thick, inside], -2) & inside[..., None, :]
        )
        sizes = strips.sum(axis=-1)
        strips = (strips / np.maximum(sizes, 1)[..., None]).astype(np.float32)
        ys, xs = [0, 1, 2, 2], [2, 2, 0, 1]
        pixels = sizes[:, :, 0, ys] * sizes[:, :, 1, xs]

        def sides(values: Array, frames: slice) -> Array:
            own = strips[:, frames] if strips.shape[1] > 1 else strips
            across = np.ascontiguousarray(own[:, :, 1].swapaxes(-1, -2))
            return (own[:, :, 0] @ values @ across)[..., ys, xs]

        means, n_frames = sides(light, slice(None)), light.shape[1]
        typical = means.mean(axis=1, keepdims=True)
        samples = np.maximum(pixels.mean(axis=1, keepdims=True), 1) * n_frames
        error = np.sqrt(2 * self.sky_noise(typical) / samples)
        used = pixels * (typical - typical.min(axis=-1, keepdims=True) < critical_sigmas() * error)
        rim = np.maximum(used.sum(axis=-1), 1)
        level = (means * used).sum(axis=-1) / rim
        # The level may understate the noise, since the zero of each frame is not known here.
        some = slice(None, None, max(n_frames // _NOISE_FRAMES, 1))
        squares = sides((light[:, some] - level[:, some, None, None].astype(np.float32)) ** 2, some)
        noise = self.sky_noise(level)
        measured = (squares * np.broadcast_to(used / rim[..., None], means.shape)[:, some]).sum(-1)
        noise += np.maximum((measured - noise[:, some]).mean(axis=1, keepdims=True), 0)
        return level.astype(np.float32), noise, rim
