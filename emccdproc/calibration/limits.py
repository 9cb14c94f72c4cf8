"""The limits beyond which a sample is a cosmic ray, saturated, or no measurement at all."""

import math

import numpy as np

from emccdproc._utils import Array, Cube, Image, PerFrame
from emccdproc._utils.arrays import box_filter, read_only
from emccdproc._utils.compile import borrowing
from emccdproc._utils.significance import critical_sigmas
from emccdproc.camera.noise import Noise

#: A speckle's brightness is exponential, and reaches so many times its mean once in a million.
SPECKLE_PEAK = 14
# Even at a ray in each frame of 128 x 128, tails cross a pixel in fewer of its frames.
_SHARE_WITH_TAILS = 0.05


def mean_images(cleaned: Cube) -> tuple[Image, Image]:
    """
    Return each pixel's mean, and a mean that one cosmic ray cannot move.

    The second is the median of the means of every third frame. NaN is skipped.
    """
    means, rows = (
        np.empty((2, *cleaned.shape[1:]), np.float32),
        np.empty((6, cleaned.shape[2]), np.float32),
    )
    _mean_images(cleaned, rows[:3], rows[3:], *means)
    return means[0], means[1]


@borrowing
def _mean_images(
    cleaned: Cube, sums: Array, counts: Array, mean: Image, robust_mean: Image
) -> None:
    n_frames, height, width = cleaned.shape
    for y in range(height):
        for third in range(3):
            total, count = sums[third], counts[third]
            for x in range(width):
                total[x] = count[x] = 0
            for frame in range(third, n_frames, 3):
                row = cleaned[frame, y]
                for x in range(width):
                    known = row[x] == row[x]
                    total[x] += row[x] if known else np.float32(0)
                    count[x] += np.float32(1) if known else np.float32(0)
        for x in range(width):
            n = counts[0, x] + counts[1, x] + counts[2, x]
            mean[y, x] = (sums[0, x] + sums[1, x] + sums[2, x]) / n
            a = sums[0, x] / counts[0, x] if counts[0, x] else mean[y, x]
            b = sums[1, x] / counts[1, x] if counts[1, x] else mean[y, x]
            c = sums[2, x] / counts[2, x] if counts[2, x] else mean[y, x]
            robust_mean[y, x] = max(min(a, b), min(max(a, b), c))


def lasting_light(cleaned: Cube, robust_mean: Image, noise: Noise) -> Image:
    """
    Return the ``robust_mean`` of some frames without the stars that cosmic rays have feigned.

    Two rays in one pixel move that mean, and would then shield themselves and any that follow.
    """
    light = np.fmax(robust_mean, 0)
    # Only what stands out matters. The root of twice a pixel's photons has a deviation of one.
    roots = np.sqrt(light * np.float32(2 * len(cleaned) / noise.gain))
    around = -box_filter(np.maximum, -roots, 5)
    y, x = np.nonzero(roots - around > critical_sigmas(9))
    samples = np.sort(cleaned[:, y, x], axis=0)
    known = np.count_nonzero(~np.isnan(samples), axis=0)
    usual = samples[3 * known // 4, np.arange(len(y))]
    own = samples < noise.gain * _most_photons(np.fmax(usual / noise.gain, 0))
    # Tails may stay under that limit, but they too lie in few frames.
    own &= np.arange(len(samples))[:, None] < (1 - _SHARE_WITH_TAILS) * known
    mean = samples.sum(axis=0, where=own) / np.maximum(own.sum(axis=0), 1)
    # Faint light lies in few frames too. A pit that is left would make a star of its neighbour.
    least = around[y, x] ** 2 * (noise.gain / (2 * len(cleaned)))
    light[y, x] = np.minimum(np.maximum(mean, least), light[y, x])
    return light


def cosmic_limits(robust_mean: Image, noise: Noise, flickers: bool) -> Image:
    """Return the signal in each pixel that its own light is not expected to reach."""
    # A speckle also moves.
    factor, reach = (SPECKLE_PEAK, 7) if flickers else (3, 3)
    photons = box_filter(np.maximum, np.fmax(robust_mean, 0), reach) / np.float32(noise.gain)
    photons += np.float32(noise.parallel)
    return (noise.gain * _most_photons(photons, factor) + 8 * noise.sigma).astype(np.float32)


def limit_lift(sky: float, rise: PerFrame, noise: Noise) -> PerFrame:
    """Return what a ``rise`` of even light, in photons, adds to the limits of a ``sky`` in ADU."""
    photons = np.asarray(sky / noise.gain + noise.parallel)
    return noise.gain * (_most_photons(np.maximum(photons + rise, 0)) - _most_photons(photons))


def _most_photons(mean: Array, factor: float = 3) -> Array:
    return factor * mean + 7 * np.sqrt(2 * mean) + 20


def pile_up_level(samples: Cube, zero: float, noise: Noise, spread: float = 1.0) -> float | None:
    """
    Return the level at which the brightest samples pile up, if they do.

    Amplified light spreads over many read noises. A full register or ADC does not. A trail that
    comes after the register lifts some of its full pixels over others, by the factor ``spread``.
    """
    highest = np.fmax.reduce(samples.reshape(len(samples), -1), axis=1)
    top, near = float(np.nanmax(highest)), 8 * noise.sigma + 1
    if top - zero < max(10 * noise.gain, 5 * near):
        return None
    frames = samples[highest > top - 5 * near]
    values = frames[frames > top - 5 * near]
    if np.count_nonzero(values == top) > 2 + 3 * values.size / near:
        return top
    piled = np.count_nonzero(values > top - near)
    below = (values.size - piled) / 4
    level = zero + (top - near - zero) / spread
    return level if piled > 6 + 3 * below + 5 * math.sqrt(below) else None


def mask_below(samples: Cube, floor: float) -> Cube:
    """Return the samples with NaN for those under a negative ``floor``, copied only if need be."""
    if samples.dtype.kind == "u" or not np.fmin.reduce(samples, axis=None) < floor:
        return samples
    return read_only(np.where(samples < floor, np.float32(np.nan), samples))
