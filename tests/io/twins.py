"""What the kernels of ``emccdproc.io`` compute, in NumPy."""

import numpy as np


def to_unsigned(values):
    """Read the bytes as FITS stores them, big-endian and signed, and add a BZERO of 32768."""
    return (values.view(">i2").astype(int) + 32768).astype(np.uint16)
