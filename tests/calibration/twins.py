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


def centre(cleaned, blank, low, high, level):
    """
    Return the frames' means and counts, the pixels' means beyond those and counts, and the rest.

    A ``level`` other than NaN stands for the frames' means. Under three frames, pixels keep theirs.
    """
    values = np.clip(cleaned.astype(float) + blank, low, high)
    frame_counts, pixel_counts = (np.sum(~np.isnan(values), axis) for axis in ((1, 2), 0))
    frame_means = np.nansum(values, axis=(1, 2)) / np.maximum(frame_counts, 1)
    frame_means = np.where(np.isnan(level), frame_means, level)
    values -= frame_means[:, None, None]
    pixel_means = np.nansum(values, axis=0) / np.maximum(pixel_counts, 1) * (len(values) >= 3)
    return frame_means, frame_counts, pixel_means, pixel_counts, np.nan_to_num(values - pixel_means)


def add_moments(residuals):
    """Return each frame's sums of three powers and two diagonal products, and pixels' squares."""
    values = residuals.astype(float)
    here, there = values[:, 1:, 1:], values[:, :-1, :-1]
    terms = values**2, values**3, values**4, here * there, (here**2 * there + here * there**2) / 2
    return np.transpose([term.sum(axis=(1, 2)) for term in terms]), terms[0].sum(axis=0)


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
