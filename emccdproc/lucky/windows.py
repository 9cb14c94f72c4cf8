"""Windows cut from frames: cleaning them of spikes, filtering them, finding their peaks."""

import math

import numpy as np
from scipy import fft, ndimage

from emccdproc._utils import Array, Cube, FrameNumbers, Image, Positions, Shape
from emccdproc._utils.compile import kernel

# No optical image is this much brighter in a pixel than on both sides of it.
_MAX_PIXEL_CONTRAST = np.float32(2.5)
# Nor is any frame's peak this much higher than the typical one.
_MAX_PEAK_RATIO = 5
#: The median of so many frames' peaks is no cosmic ray's.
FRAMES_TO_COMPARE = 5
# A Gaussian is cut off at so many widths, where it has fallen to 1%.
_REACH = 3.0


@kernel
def cutouts(
    frames: Cube, chosen: FrameNumbers, corners: Positions, height: int, width: int
) -> Cube:
    """Return a window of each ``chosen`` frame; what is NaN or off the frame is zero."""
    windows = np.zeros((len(chosen), height, width), np.float32)
    for n in range(len(chosen)):
        # Further out it is all zero too, and the arithmetic could overflow.
        top = min(max(corners[n, 0], -height), frames.shape[1])
        left = min(max(corners[n, 1], -width), frames.shape[2])
        start, stop = max(-left, 0), min(width, frames.shape[2] - left)
        for y in range(max(-top, 0), min(height, frames.shape[1] - top)):
            source, target = frames[chosen[n], top + y, max(left, 0) :], windows[n, y, start:]
            for x in range(stop - start):
                target[x] = np.float32(0) if np.isnan(source[x]) else source[x]
    return windows


def clean_windows(windows: Cube, noise_margin: float, typical_peak: float) -> Cube:
    """Return the windows without spikes, and with the rows of larger cosmic rays blanked."""
    windows = despiked(windows, noise_margin)
    tops = windows.max(axis=(1, 2))
    # If most frames are brighter than the first ones were, a cloud has gone.
    typical_peak = max(
        typical_peak, float(np.median(tops)) if len(tops) >= FRAMES_TO_COMPARE else 0.0
    )
    ceiling = _MAX_PEAK_RATIO * typical_peak + 2 * noise_margin
    for n in np.flatnonzero(tops > ceiling):
        windows[n, windows[n].max(axis=1) > ceiling] = 0
    return windows


@kernel
def despiked(windows: Cube, noise_margin: float) -> Cube:
    """Cap each pixel at ``noise_margin`` above what its neighbours allow."""
    n_windows, height, width = windows.shape
    result = np.empty_like(windows)
    padded, margin = np.zeros((height + 2, width + 2), np.float32), np.float32(noise_margin)
    for n in range(n_windows):
        for y in range(height):
            source, target = windows[n, y], padded[y + 1, 1:]
            # A long tail is a floor under its whole row.
            floor = np.float32(0)
            if source[0] > 0 and source[width // 2] > 0 and source[-1] > 0:
                floor = max(source.min() - margin, floor)
            for x in range(width):
                target[x] = source[x] - floor
        for y in range(height):
            up, down, row = padded[y, 1:], padded[y + 2, 1:], result[n, y]
            left, own, right = padded[y + 1], padded[y + 1, 1:], padded[y + 1, 2:]
            for x in range(width):
                beside = max(min(max(up[x], down[x]), max(left[x], right[x])), np.float32(0))
                limit = _MAX_PIXEL_CONTRAST * beside + margin
                row[x] = beside if own[x] > limit + limit else min(own[x], limit)
    return result


def gaussian(sigma: float) -> Array:
    """Return the taps of a Gaussian filter, which add to 1."""
    reach = math.ceil(_REACH * sigma)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return (taps / taps.sum()).astype(np.float32)


@kernel
def smoothed(windows: Cube, taps: Array) -> Cube:
    """Filter each window along both axes, with zeros beyond its edges."""
    n_windows, height, width = windows.shape
    reach = len(taps) // 2
    result = np.zeros_like(windows)
    padded = np.zeros(width + 2 * reach, np.float32)
    line = padded[reach:]
    for n in range(n_windows):
        for y in range(height):
            padded[:] = 0
            for tap in range(max(reach - y, 0), min(len(taps), height + reach - y)):
                source, weight = windows[n, y + tap - reach], taps[tap]
                for x in range(width):
                    line[x] += weight * source[x]
            row = result[n, y]
            for tap in range(len(taps)):
                source, weight = padded[tap:], taps[tap]
                for x in range(width):
                    row[x] += weight * source[x]
    return result


def frequencies(shape: Shape) -> tuple[Array, Array]:
    """Return ky and kx, in cycles per pixel, for each value of a real Fourier transform."""
    ky, kx = np.meshgrid(fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]), indexing="ij")
    return ky, kx


def brightest(images: Cube) -> Positions:
    """Return the (y, x) of each image's brightest pixel."""
    index = images.reshape(len(images), -1).argmax(axis=1)
    return np.column_stack(np.divmod(index, images.shape[2]))


def fit_peaks(images: Cube, places: Positions) -> tuple[Array, Array]:
    """Return the position and height of the parabolas through peaks at whole pixels."""
    each, (y, x) = np.arange(len(images)), places.T
    middle = images[each, y, x].astype(float)
    positions, heights = places.astype(float), middle.copy()
    for axis, (dy, dx) in enumerate(((1, 0), (0, 1))):
        before, after = (
            images[each, (y + way * dy) % images.shape[1], (x + way * dx) % images.shape[2]]
            for way in (-1, 1)
        )
        bend = np.maximum(2 * middle - before - after, 1e-30)
        step = np.clip((after - before) / (2 * bend), -0.5, 0.5)
        positions[:, axis] += step
        heights += step * (after - before) / 4
    return positions, heights


def window_of(image: Image, corner: Array, shape: Shape) -> Image:
    """Return the window of an image from ``corner``, with its edges carried on outwards."""
    spans = zip(corner, shape, image.shape, strict=True)
    return image[np.ix_(*(np.clip(np.arange(n) + start, 0, size - 1) for start, n, size in spans))]


def detail_of(images: Array, narrow: float, wide: float) -> Array:
    """Return what lies between two scales, which are the widths of Gaussians in pixels."""
    fine, coarse = (
        ndimage.gaussian_filter(images, width, mode="nearest", truncate=_REACH, axes=(-2, -1))
        for width in (narrow, wide)
    )
    return np.asarray(fine - coarse)
