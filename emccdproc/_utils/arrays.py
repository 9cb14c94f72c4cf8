"""Small operations on arrays that several subpackages use."""

import math

import numpy as np

from emccdproc._utils.types import Array, Image

#: Its multiples, modulo 1, spread evenly and never repeat.
GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
# In bytes, on x86 and on most ARM processors.
_CACHE_LINE = 64


def read_only(array: Array) -> Array:
    """Return a read-only view, so that a kernel is compiled for one kind of array."""
    view = array.view()
    view.flags.writeable = False
    return view


def aligned_zeros(shape: tuple[int, ...], dtype: type[np.generic] = np.float64) -> Array:
    """Return zeros that start on a cache line. A vector that lies across two is slow to write."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def subsample(values: Array, most: int = 2**18) -> Array:
    """Return up to about ``most`` of the values, evenly spread, without NaN."""
    flat = values.reshape(-1)
    # An odd step does not fall on the same few columns.
    flat = flat[:: flat.size // most | 1]
    return flat[~np.isnan(flat)] if flat.dtype.kind == "f" else flat


def box_filter(combine: np.ufunc, image: Image, size: int) -> Image:
    """
    Combine the pixels in a small square around each, several times as fast as SciPy.

    ``combine`` is `numpy.maximum`, or has an identity as `numpy.add` does.
    """
    if (reach := size // 2) == 0:
        return image.copy()
    # In a margin of values that change nothing, every neighbour is a step along flat memory.
    (height, width), pitch = image.shape, image.shape[1] + reach
    neutral = combine.identity
    if neutral is None:
        neutral = -np.inf if image.dtype.kind == "f" else image.min()
    padded = np.full((height + 2 * reach + 2, pitch), neutral, image.dtype)
    padded[reach : reach + height, reach:] = image
    flat = padded.ravel()
    for step in (1, pitch):
        # A run of any length is made of runs of 1, 2, 4... pixels.
        runs, length, done = flat, 1, 1
        while length <= reach:
            runs, length = combine(runs[: -length * step], runs[length * step :]), 2 * length
            if 2 * reach & length:
                later = runs[done * step :]
                flat, done = combine(flat[: later.size], later), done + length
    return flat[: height * pitch].reshape(height, pitch)[:, :width].copy()


def dither(size: int) -> Array:
    """Return values that fill a triangle from -1 to 1 evenly, with no order."""
    ranks = np.argsort(np.argsort(np.arange(size) * GOLDEN_RATIO % 1))
    even = (2 * ranks + 1) / size - 1
    return (np.sign(even) * (1 - np.sqrt(1 - np.abs(even)))).astype(np.float32)


#: What the histograms add to successive samples. See `~emccdproc.camera.histogram_fit.Bins`.
DITHER_SIZE = 2**12
DITHER = dither(DITHER_SIZE)
