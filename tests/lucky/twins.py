"""What the kernels of ``emccdproc.lucky`` compute, in NumPy."""

import numpy as np
from scipy import ndimage


def cutouts(frames, chosen, corners, height, width):
    """Return a window of each chosen frame from its corner, with zero in gaps and off the frame."""
    pixels = np.indices((height, width))
    windows = [
        ndimage.map_coordinates(frame, pixels + corner[:, None, None], order=0)
        for frame, corner in zip(frames[chosen], corners, strict=True)
    ]
    return np.where(np.isnan(windows), 0, windows)


def despiked(windows, noise_margin):
    """
    Take off any floor under a whole row, and cap each pixel at what its neighbours allow.

    A pixel of more than twice its cap is a spike, and takes its neighbours' value instead.
    """
    windows = windows - np.maximum(windows.min(axis=2, keepdims=True) - noise_margin, 0)
    down, along = (
        ndimage.maximum_filter(windows, footprint=np.reshape([1, 0, 1], shape), mode="constant")
        for shape in ((1, 3, 1), (1, 1, 3))
    )
    beside = np.maximum(np.minimum(down, along), 0)
    cap = 2.5 * beside + noise_margin
    return np.where(windows > 2 * cap, beside, np.minimum(windows, cap))


def smoothed(windows, taps):
    """Correlate each window with the ``taps`` along both axes, with zeros beyond its edges."""
    return ndimage.correlate(windows, np.outer(taps, taps)[None], mode="constant")
