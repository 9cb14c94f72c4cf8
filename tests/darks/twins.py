"""What the kernels of ``emccdproc.darks`` compute, in NumPy."""

import numpy as np
from scipy import ndimage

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


def add_moments(cleaned, lags):
    """
    Pair each sample a with the sample b that lies (dy, dx) from it, for each of the ``lags``.

    Return the number of pairs, and the sums of a^2 b, its square, a^2, b and a b.
    """
    own, moments = cleaned.astype(float), []
    for dy, dx in lags:
        other = ndimage.shift(own, (0, -dy, -dx), order=0, cval=np.nan)
        both = ~np.isnan(own + other)
        a, b = own[both], other[both]
        moments.append([a.size, *np.sum([a**2 * b, (a**2 * b) ** 2, a**2, b, a * b], axis=1)])
    return np.array(moments)
