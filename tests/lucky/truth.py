"""What a table of frames does to light that has no noise."""

import numpy as np
from scipy import fft


def moved_sum(light, table):
    """Return the sum of the kept frames, each moved by whole pixels as the stack moves it."""
    kept = table[table["kept"]]
    moves = np.floor(np.column_stack([kept["dy"], kept["dx"]]) + 0.5).astype(int)
    return sum(
        np.roll(light[n], move, (0, 1)) for n, move in zip(kept["frame"], moves, strict=True)
    )


def sharpness(images, table):
    """Return the peak of a star that did not steer, over that of the perfect choice of frames."""
    return (
        moved_sum(images, table).max()
        / np.sort(images.max(axis=(1, 2)))[-table["kept"].sum() :].sum()
    )


def field_of(images, shape, stars, sky=0.01):
    """Put the same speckles at each (dy, dx, photons) from the middle, to a fraction of a pixel."""
    padded = np.pad(images, [(0, 0), *(((size - 64) // 2,) * 2 for size in shape)])
    ky, kx = fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])
    fringes = sum(flux * np.exp(-2j * np.pi * (ky * dy + kx * dx)) for dy, dx, flux in stars)
    return fft.irfft2(fft.rfft2(padded) * fringes.astype(np.complex64), shape).clip(0) + sky
