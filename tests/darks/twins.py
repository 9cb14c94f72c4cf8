"""What the kernels of ``emccdproc.darks`` compute, in NumPy."""

import numpy as np

from tests.calibration.twins import dithered


def add_pixels(cleaned, far, most):
    """Return each pixel's number of samples, of those beyond ``far``, and their capped sum."""
    capped = np.minimum(cleaned.astype(float), most)
    return np.nansum([~np.isnan(cleaned), np.abs(cleaned) > far, capped], axis=1)


def add_lines(cleaned, dither, first_frame, bins):
    """
    Return a histogram of the dithered samples for each column, and one for each row.

    The end bins hold all beyond them.
    """
    nearest = np.rint((dithered(cleaned, dither, first_frame) - bins.first) / bins.width)
    in_bin = nearest.clip(0, bins.size - 1)[..., None] == np.arange(bins.size)
    return in_bin.sum(axis=(0, 1)), in_bin.sum(axis=(0, 2))
