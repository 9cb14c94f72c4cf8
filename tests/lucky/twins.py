"""What the kernels of ``emccdproc.lucky`` compute, in NumPy."""

import numpy as np
from scipy import ndimage, signal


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


def add_capped(samples, zeros, ceiling):
    """Sum the frames above their zeros, none higher than the ceiling, and without their gaps."""
    return np.nansum(np.minimum(samples - zeros[:, None, None], ceiling), axis=0)


def look_up(light, table, start, step, slope):
    """Take the nearest entry of the table, and go on in a straight line beyond its end."""
    places = start + step * np.arange(len(table))
    nearest = np.abs(light[:, None] - places).argmin(axis=1)
    return table[nearest] + slope * np.maximum(light - places[-1], 0)


def tops_without(windows, allowed, templates, samples, lost):
    """Take the photons out of a sample, correlate the whole window anew, and fit its peak."""
    tops = []
    for (frame, kind, y, x), loss in zip(samples, lost, strict=True):
        window = windows[frame].astype(float)
        window[y, x] -= loss
        score = signal.correlate2d(window, templates[kind], mode="valid")
        i, j = np.unravel_index(np.where(allowed, score, -np.inf).argmax(), score.shape)
        top = [i, j, score[i, j]]
        for axis, line in enumerate((score[i - 1 : i + 2, j], score[i, j - 1 : j + 2])):
            bend, slope, _ = np.polyfit([-1, 0, 1], line, 2)
            step = np.clip(-slope / (2 * min(bend, -1e-30)), -0.5, 0.5)
            top[axis] += step
            top[2] += step * slope / 2
        tops.append(top)
    return np.array(tops)
