"""Choosing the window in which a double star is measured."""

import math

import numpy as np
from astropy.stats import mad_std
from scipy import fft, ndimage

from emccdproc._utils import Array, Image
from emccdproc._utils.significance import critical_sigmas
from emccdproc.lucky.guide import Box
from emccdproc.lucky.spectrum import Window

# The fit begins at so many cycles per FWHM of the seeing disc, on the foot of the disc's own peak
# of power. To begin at 1.5, where the peak has ended, made errors up to a tenth larger.
_SEEING_CYCLES = 1.0
# The window reaches so many FWHM beyond a star, which holds over 95% of its speckles' power,
# and at least so many pixels. A larger one would take in more read noise than light.
_MARGIN, _LEAST_REACH = 1.5, 32
# To smooth by this share of its width widens a disc by 3%. It is done so many times.
_SMOOTHING, _ROUNDS = 0.1, 2
# Another star is taken in if it lies within so many pixels and has this share of the peak.
_FARTHEST, _FAINTEST = 128, 0.01


def window_on(
    image: Image, position: Array | None, box: Box | None,
    max_separation: float | None,
) -> Window:  # fmt: skip
    """Return the window on the star of a long exposure that is named, or on the brightest."""
    star = _star(image, position, box)
    fwhm = _width(image, star)
    # A few frames leave speckles in a large disc, which would make it seem small.
    for _ in range(_ROUNDS):
        smooth = ndimage.gaussian_filter(image, _SMOOTHING * fwhm, mode="nearest", truncate=2)
        star = _star(smooth, np.array(star), None)
        fwhm = _width(smooth, star)
    if max_separation is None:
        named = position is not None or box is not None
        max_separation = 0 if named else _distance_to_neighbour(image, star, fwhm)
    reach = max(max_separation + _MARGIN * fwhm, _LEAST_REACH)
    side = fft.next_fast_len(2 * math.ceil(reach), real=True)
    height, width = (min(side, size) for size in image.shape)
    return Window(np.array(star), (height, width), _SEEING_CYCLES / fwhm)


def _width(image: Image, star: tuple[int, ...]) -> float:
    """Return the FWHM the narrow way across, which a companion or a wander does not widen."""
    patches = ndimage.label(image >= min(image[star] / 2, image[star]))[0]
    disc = patches == patches[star]
    if disc.all():
        return float(min(image.shape))
    return float(2 * ndimage.distance_transform_edt(disc).max())


def _peaks(image: Image, size: int) -> Array:
    return np.argwhere(image == ndimage.maximum_filter(image, size))


def _star(image: Image, position: Array | None, box: Box | None) -> tuple[int, ...]:
    if position is None:
        seen = np.full(image.shape, -np.inf)
        seen[box or ...] = image[box or ...]
        return tuple(map(int, np.unravel_index(seen.argmax(), image.shape)))
    # Climb to the top of the seeing disc, over the bumps that speckles leave in it.
    y, x = np.rint(position).astype(int)
    while True:
        top, left = max(y - 3, 0), max(x - 3, 0)
        near = image[top : y + 4, left : x + 4]
        if near.max() <= image[y, x]:
            return int(y), int(x)
        y, x = np.add(np.unravel_index(near.argmax(), near.shape), (top, left))


def _distance_to_neighbour(image: Image, star: tuple[int, ...], fwhm: float) -> float:
    """Return how far the brightest other star lies along an axis, or 0 if none is near."""
    size = 2 * math.ceil(fwhm) + 1
    # The opening follows the sky and the star's halo, but not another disc.
    above = image - ndimage.grey_opening(image, size)
    noise = mad_std(image - ndimage.uniform_filter(image, size))
    least = max(_FAINTEST * image[star], 2 * critical_sigmas(image.size) * noise)
    peaks = _peaks(image, size)
    heights, distances = above[tuple(peaks.T)], np.abs(peaks - star).max(axis=1)
    near = (distances > fwhm / 2) & (distances <= _FARTHEST) & (heights > least)
    return float(distances[near][heights[near].argmax()]) if near.any() else 0.0
