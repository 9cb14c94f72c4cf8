"""A quick image of the first frames, to size apertures on and to find the stars in."""

import math

import numpy as np
from scipy import ndimage

from emccdproc._utils import Image
from emccdproc.camera.model import EMCCDModel, bias_map, maps_fit
from emccdproc.io.stack import Stack

#: As floats, so many samples take 64 MB. They are 64 frames of 512 x 512 pixels.
_MOST_SAMPLES = 2**24
#: A sample so many photons above twice the next brightest of its pixel is a cosmic ray or a flare.
#: One amplified photon goes so far once in 20,000.
_SPIKE = 10


def most_frames(stack: Stack) -> int:
    """Return how many frames one image can hold."""
    return min(max(_MOST_SAMPLES // math.prod(stack.shape), 1), stack.n_frames or 1)


def first_image(stack: Stack, model: EMCCDModel, n_frames: int) -> Image:
    """
    Return photons per frame above the median pixel, with NaN for hot pixels and missing ones.

    If the first ``n_frames`` are too many, an even choice of them serves. Nothing is checked or
    warned of, since the count of the same frames does that.
    """
    wanted = np.linspace(0, n_frames - 1, min(n_frames, most_frames(stack))).round().astype(np.intp)
    chunk = next(stack.chunks(len(wanted), wanted))
    frames = chunk.samples().astype(np.float32)
    known = np.isfinite(frames)
    if not known.any():
        return np.full(stack.shape, np.nan)
    # The level may wander, and a blank frame then adds nothing.
    levels = [np.median(f[k]) if k.any() else 0 for f, k in zip(frames, known, strict=True)]
    frames -= np.array(levels, np.float32)[:, None, None]
    if maps_fit(model, stack.shape):
        frames -= bias_map(model, stack.shape) * (np.median(levels) > model.bias / 2)
        known &= True if model.hot_pixels is None else ~model.hot_pixels
    frames[~known] = 0
    for n, shift in enumerate(() if chunk.shifts is None else chunk.shifts):
        frames[n], known[n] = (ndimage.shift(each[n], shift, order=0) for each in (frames, known))
    total, count = frames.sum(axis=0, dtype=float), known.sum(axis=0)
    if len(frames) > 2:
        frames.partition(-2, axis=0)
        second, top = frames[-2:]
        total -= (top - second) * (top > 2 * second + _SPIKE * model.adu_per_photon)
    image = total / np.where(count > 0, count, np.nan) / model.adu_per_photon
    return image - np.median(image[count > 0]) if count.any() else image
