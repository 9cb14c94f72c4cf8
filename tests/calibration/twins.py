"""What the kernels of ``emccdproc.calibration`` compute, in NumPy."""

import numpy as np


def dithered(cleaned, dither, first_frame):
    """Add the ``dither`` over and over, running on through rows that are padded to odd length."""
    n_frames, height, width = cleaned.shape
    endless = np.resize(dither, (first_frame + n_frames, height, width | 1))
    return cleaned.astype(float) + endless[first_frame:, :, :width]


def add_sky(cleaned, blank, dither, first_frame, bins):
    """Return a histogram of the dithered samples, leaving out pixels where ``blank`` is NaN."""
    values = dithered(cleaned.astype(float) + blank, dither, first_frame)
    edges = bins.first + bins.width * (np.arange(bins.size + 1) - 0.5)
    return np.histogram(values[~np.isnan(values)], edges)[0]


def mean_images(cleaned):
    """
    Return each pixel's mean without its gaps, and the median of the means of every third frame.

    The mean stands in for a third that has no sample.
    """

    def mean_of(frames):
        with np.errstate(invalid="ignore"):
            return np.nansum(frames, axis=0, dtype=float) / np.sum(~np.isnan(frames), axis=0)

    mean, thirds = mean_of(cleaned), [mean_of(cleaned[start::3]) for start in range(3)]
    return mean, np.median(np.where(np.isnan(thirds), mean, thirds), axis=0)


def patch_moments(signal, size):
    """Return the mean, two variances, the third cumulant and the extremes of each ring."""
    rings = signal[:, : signal.shape[1] // size * size].astype(float).reshape(len(signal), -1, size)
    one, two = np.roll(rings, 1, axis=2), np.roll(rings, 2, axis=2)
    terms = rings, (rings - one) ** 2 / 2, (rings - two) ** 2 / 2, (2 * one - rings - two) ** 3 / 6
    return np.array([*np.mean(terms, axis=3), rings.min(axis=2), rings.max(axis=2)])
