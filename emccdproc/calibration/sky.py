"""The faintest, even part of some frames, and its statistics."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import ndimage

from emccdproc._utils import Array, Cube, Histogram, Image, Mask
from emccdproc._utils.arrays import DITHER, DITHER_SIZE, box_filter, subsample
from emccdproc._utils.compile import kernel
from emccdproc.camera.histogram_fit import Bins
from emccdproc.camera.noise import Noise

_BOX = 5


@dataclass(frozen=True)
class RoughNoise:
    """What quantiles tell of a camera, with no model."""

    centre: float
    sigma: float
    gain: float
    rate: float
    has_tail: bool


def rough_noise(samples: Array, most: int = 2**18) -> RoughNoise:
    """Take the densest values for the read noise, and those far above for photons."""
    values = subsample(samples, most).astype(np.float32)
    values = np.sort(values + np.resize(DITHER, values.size))
    span = max(values.size // 8, 1)
    densest = int(np.argmin(values[span:] - values[:-span])) if values.size > 1 else 0
    centre = float(values[densest + span // 2])
    for step in range(7):
        # Photons only add, so the lower half of the peak is pure read noise.
        sigma = max((centre - float(values[np.searchsorted(values, centre) // 2])) / 0.6745, 0.2)
        if step < 6:
            low, high = np.searchsorted(values, (centre - 1.3 * sigma, centre + 1.3 * sigma))
            centre = float(values[low : high + 1].mean(dtype=float))
    tail = values[np.searchsorted(values, centre + 4 * sigma) :] - centre - 4 * sigma
    below = int(np.searchsorted(values, centre - 4 * sigma))
    if tail.size < 2 * below + 4:
        return RoughNoise(centre, sigma, 3 * sigma, 1e-4, False)
    gain = max(float(np.median(tail)) / math.log(2), sigma)
    share = min(tail.size / values.size * math.exp(min(4 * sigma / gain, 2)), 0.9)
    rate = -math.log1p(-share)
    return RoughNoise(centre, sigma, gain / (1 + rate / 2), rate, True)


def sky_pixels(mean_flux: Image, n_frames: int, noise: Noise, usable: Mask) -> Mask:
    """
    Choose the faintest pixels, from their ``mean_flux`` in photons per frame.

    The limits are wide, since cutting pixels for their luck would bias the gain.
    """
    layers = np.where(usable, mean_flux, 0), usable
    total, number = (box_filter(np.add, layer.astype(np.float32), _BOX) for layer in layers)
    number = np.maximum(number, 1)
    smooth = total / number
    faint, faintest = (
        max(float(np.quantile(subsample(image[usable], 2**14), 0.1)), 0.0)
        for image in (smooth, mean_flux)
    )

    def limit(flux: float, pixels: Any, sigmas: int = 6) -> Any:
        samples = n_frames * pixels
        variance = 2 * flux + noise.dark_variance / noise.gain**2
        return 1.3 * flux + 0.02 + sigmas * (np.sqrt(variance / samples) + 2.2 / samples)

    if faint > limit(faintest, 1, sigmas=3):
        # The light changes from pixel to pixel, so neighbours tell nothing.
        return usable & (mean_flux < limit(faintest, 1))
    return usable & (smooth < limit(faint, number)) & (mean_flux < limit(faint, 1))


def mask_cosmic_ray_rows(cleaned: Cube, pixels: Mask, limit: float) -> None:
    """Set to NaN the rows where one of ``pixels`` passes ``limit``, and those beside."""
    hit = np.any(cleaned > np.where(pixels, limit, np.inf).astype(np.float32), axis=2)
    if hit.any():
        cleaned[ndimage.maximum_filter1d(hit, 5, axis=1)] = np.nan


def sky_bins(noise: Noise) -> Bins:
    """Return bins that hold the sky of a camera like this one."""
    return Bins.spanning(noise.sigma, -8 * noise.sigma - 2, noise.reach(0) * 0.75)


@dataclass
class SkySums:
    """A histogram, and the sums for the covariance of neighbouring samples."""

    counts: Histogram
    #: Rows: next row, next frame, both. Columns: pairs, sum of values, of products.
    pairs: Array

    @classmethod
    def of(cls, cleaned: Cube, pixels: Mask, bins: Bins, first_frame: int = 0) -> Self:
        """Total the samples of ``pixels`` in frames whose baseline is off."""
        sums = cls(np.zeros(bins.size, np.int64), np.zeros((3, 3)))
        blank = np.where(pixels, 0, np.nan).astype(np.float32)
        _add_sky(cleaned, blank, DITHER, first_frame, bins, sums.counts, sums.pairs)
        return sums

    def __add__(self, other: Self) -> Self:
        return type(self)(self.counts + other.counts, self.pairs + other.pairs)

    def covariances(self) -> Array:
        """Return the covariance with the next row, the next frame, and both."""
        number = np.maximum(self.pairs[:, 0], 1)
        return self.pairs[:, 2] / number - (self.pairs[:, 1] / number / 2) ** 2

    def contrast2(self, noise: Noise) -> float:
        """
        Return the squared contrast of the light, or 0 if none is seen.

        In a histogram, light that varies looks just like a higher gain. But it is
        shared by neighbours in space or in time, and the gain's noise is not.
        """
        across, along, both = self.covariances() / noise.gain**2
        number, total, _ = self.pairs.sum(axis=0)
        if not number:
            return 0.0
        flux = total / number / 2 / noise.gain
        sample_variance = 2 * max(flux, 0) + (noise.sigma / noise.gain) ** 2
        variance = across + along - both
        if flux <= 0 or variance < 3 * sample_variance * 3 / math.sqrt(number):
            return 0.0
        return min(float(variance / flux**2), 4.0)


@kernel
def _add_pairs(first: Array, blank: Array, second: Array, other_blank: Array, sums: Array) -> None:
    """Add to a sum for each column, which vectorises where one total would not."""
    number, total, product = sums[0], sums[1], sums[2]
    for x in range(first.size):
        a, b = first[x] + blank[x], second[x] + other_blank[x]
        both = not np.isnan(a + b)
        number[x] += np.float32(both)
        total[x] += a + b if both else np.float32(0)
        product[x] += a * b if both else np.float32(0)


@kernel
def _add_sky(
    cleaned: Cube, blank: Array, dither: Array, first_frame: int, bins: Bins, counts: Histogram,
    pairs: Array,
) -> None:  # fmt: skip
    n_frames, height, n_columns = cleaned.shape
    sums = np.zeros((3, 3, n_columns), np.float32)
    scale, start = np.float32(1 / bins.width), np.float32(0.5 - bins.first / bins.width)
    rows_summed = 0
    for frame in range(n_frames):
        for y in range(height):
            row, gaps = cleaned[frame, y], blank[y]
            turn = ((first_frame + frame) * height + y) * (n_columns | 1)
            for x in range(n_columns):
                place = (row[x] + gaps[x] + dither[(turn + x) & (DITHER_SIZE - 1)]) * scale + start
                if 0 <= place < counts.size:
                    counts[np.uint32(place)] += 1
            for lag in range(3):
                later, below = frame + (lag > 0), y + (lag != 1)
                if later < n_frames and below < height:
                    _add_pairs(row, gaps, cleaned[later, below], blank[below], sums[lag])
            rows_summed += 1
            if rows_summed % 512 == 0 or rows_summed == n_frames * height:
                for lag in range(3):
                    for kind in range(3):
                        for x in range(n_columns):
                            pairs[lag, kind] += sums[lag, kind, x]
                sums[:] = 0
