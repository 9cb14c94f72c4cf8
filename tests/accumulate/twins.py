"""What the kernels of ``emccdproc.accumulate`` compute, in NumPy."""

import numpy as np
from scipy import ndimage

from tests.bias.twins import subtract


def add_frames(samples, chosen, frame_zeros, moves, pattern, limits, shape):
    """
    Return the sums of six functions of the cleaned samples, over the chosen frames once moved.

    Return also which samples of all frames pass their limit; a NaN sample or limit adds nothing.
    """
    values = np.where(np.isnan(limits), np.nan, subtract(samples, frame_zeros, pattern))

    cut, slope, start, knee, top, gain = np.array(shape, float)
    ramp = np.clip(values * slope + start, 0, 1)
    terms = [
        ~np.isnan(values),
        values,
        np.clip(values - cut + 0.5, 0, 1),
        ramp**2 * (3 - 2 * ramp),
        ramp**4,
        (np.sqrt(np.clip(values, knee, top)) - np.sqrt(knee)) / np.sqrt(gain),
    ]
    terms = np.nan_to_num(terms)
    sums = sum(ndimage.shift(terms[:, n], (0, *moves[n]), order=0) for n in chosen)
    return sums, values > limits
