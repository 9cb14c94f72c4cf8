"""Cameras and light that several tests share."""

import functools

import numpy as np
import pytest

from emccdproc import EMCCDModel

#: The camera of Lantz et al. (2008), and one whose photon is only 2.3 read noises.
PAPER = EMCCDModel(84.03, 3.88, 500, 3.9e-3, 4.1e-5)
LOW_GAIN = EMCCDModel(27.0, 11.7, 200, 3.9e-3, 4.1e-5)


def even(flux, side=64):
    return np.full((side, side), float(flux))


def per_frame(values):
    return np.asarray(values, float)[:, None, None]


def star(shape, y, x, sigma=1.5):
    """A Gaussian star of one photon."""
    rows, columns = np.indices(shape)
    squared = (rows - np.asarray(y)[..., None, None]) ** 2
    squared = squared + (columns - np.asarray(x)[..., None, None]) ** 2
    return np.exp(-squared / (2 * sigma**2)) / (2 * np.pi * sigma**2)


def disc(shape, y, x, radius):
    rows, columns = np.indices(shape)
    return np.hypot(rows - y, columns - x) <= radius


def assert_unit_normal(pulls, slack=0.0):
    """Allow four standard errors of the mean and of the deviation, and ``slack``."""
    pulls = np.ravel(pulls)
    assert abs(pulls.mean()) < 4 / np.sqrt(pulls.size) + slack
    kurtosis = np.mean(pulls**4) / np.mean(pulls**2) ** 2
    assert abs(pulls.std() - 1) < 2 * np.sqrt(max(kurtosis - 1, 2) / pulls.size) + slack


def assert_same_image(first, second, tolerance=1e-5):
    np.testing.assert_array_equal(first.mask, second.mask)
    np.testing.assert_allclose(first.data, second.data, rtol=tolerance, atol=tolerance)
    # Errors are read from tables, in steps of half a percent.
    np.testing.assert_allclose(first.uncertainty.array, second.uncertainty.array, rtol=0.01)


@functools.cache
def speckles(n_frames, seed=0):
    """Images of one photon through Kolmogorov screens: D/r0 = 7, two pixels per lambda/D."""
    hcipy = pytest.importorskip("hcipy")
    grid = hcipy.make_pupil_grid(32, 1.0)
    pupil = hcipy.evaluate_supersampled(hcipy.make_circular_aperture(1.0), grid, 4).shaped
    spectrum = hcipy.power_spectral_density_von_karman(1 / 7, 1e4)
    screens = hcipy.SpectralNoiseFactoryMultiscale(spectrum, grid, 8)
    rng = np.random.default_rng(seed)
    phases = np.array([screens.make_random(rng)().shaped for _ in range(n_frames)])
    fields = np.fft.fft2(np.asarray(pupil) * np.exp(1j * phases), (64, 64))
    images = np.fft.fftshift(np.abs(fields) ** 2, axes=(1, 2))
    return (images / images.sum(axis=(1, 2), keepdims=True)).astype(np.float32)


def speckle_field(images, shape, stars, sky=0.01):
    """Put the same speckles at each (y, x, photons per frame)."""
    light = np.zeros((len(images), shape[0] + 64, shape[1] + 64), np.float32)
    for y, x, flux in stars:
        light[:, y : y + 64, x : x + 64] += flux * images
    return light[:, 32:-32, 32:-32] + sky
