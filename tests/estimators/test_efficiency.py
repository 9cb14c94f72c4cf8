"""The default's bias and variance in steady light, by exact calculation and on many cameras."""

import numpy as np
import pytest
from scipy import fft

from emccdproc.accumulate.kernel import ABOVE, COUNT, N_SUMS, terms
from emccdproc.calibration.threshold import ThresholdGrid
from emccdproc.camera.model import noise_of
from emccdproc.camera.noise import Noise, given_light
from emccdproc.camera.planning import best_threshold, variance_floor
from emccdproc.estimators.response import FLUXES, flux_index, response_of
from emccdproc.estimators.unbiased import Unbiased, _tables
from tests.scenes import LOW_GAIN, PAPER

SERIAL = noise_of(PAPER).serial
#: Each camera, and the most that its variance may be over the floor in 200 frames.
CAMERAS = {
    "paper": (noise_of(PAPER), 1.01),
    "low gain": (noise_of(LOW_GAIN), 1.03),
    "low gain, no serial CIC": (Noise(27, 11.5, 0.004), 1.03),
    "low gain, more CIC": (Noise(27, 11.5, 0.01), 1.03),
    "1.1 read noises": (Noise(44, 40, 0.002), 1.16),
    "1.1 read noises, much CIC": (Noise(2.2, 2, 0.05, SERIAL), 1.03),
    "5 read noises": (Noise(50, 10, 0.002), 1.02),
    "10 read noises, much CIC": (Noise(20, 2, 0.05, SERIAL), 1.01),
    "30 read noises": (Noise(60, 2, 0.002), 1.01),
}
each_camera = pytest.mark.parametrize("camera", CAMERAS)


def estimator_for(noise):
    return Unbiased(response_of(ThresholdGrid(noise, best_threshold(noise) + 0.5, 0.0)))


def bias_and_variance(estimator, n, flux, size=4096):
    """
    Return the bias in photons and the variance per sample of an estimate from ``n`` samples.

    The estimator's own calculation is coarse. This one has every ADU, and a finer and longer ring.
    """
    x, chance = given_light(estimator.noise, flux=flux)
    chance /= chance.sum()
    each = terms(x, estimator.response.grid.term_shape)
    score = estimator.pilot @ each
    mean = chance @ score
    spread = np.sqrt(n * chance @ (score - mean) ** 2)
    jump = np.ptp(score[x < 16 * estimator.gain])
    step = (20 * spread + 2 * jump) / size

    used = np.delete(np.arange(N_SUMS), ABOVE)
    centres = np.where(used == COUNT, 0, each[used] @ chance)
    centred = each[used] - centres[:, None]
    first, second = np.triu_indices(len(used))
    low, part = np.divmod((score - mean) / step, 1)
    points = np.concatenate([low, low + 1]).astype(int) % size
    shares = np.concatenate([chance * (1 - part), chance * part])
    products = np.tile(centred[first] * centred[second], 2)
    spectra = fft.rfft([np.bincount(points, shares * row, size) for row in products])
    pairs = spectra * spectra[0] + (n - 1) * spectra[first] * spectra[second]
    below = int((8 * spread + jump / 4) / step)
    moments = np.roll(fft.irfft(n * pairs * spectra[0] ** (n - 2)), below, axis=1)

    pilots = mean + (np.arange(size) - below) * step / n
    table = estimator.weights[:, used]
    table[:, COUNT] += table @ centres - flux + _tables(estimator, n)[0] / n
    weights = np.array([np.interp(pilots, estimator.pilot_means, column) for column in table.T])
    bias = (weights * moments[: len(used)]).sum() / n
    square = (1 + (first != second)) @ (weights[first] * weights[second] * moments).sum(axis=1)
    return bias, (square - bias**2) / n


@each_camera
def test_the_variance_is_near_the_floor(camera):
    noise, limit = CAMERAS[camera]
    estimator = estimator_for(noise)
    for flux in 0.01, 0.02, 0.04, 0.06, 0.1, 0.3, 1, 2, 5, 15, 24, 27, 30, 100:
        variance = bias_and_variance(estimator, 200, flux)[1]
        assert variance / variance_floor(noise, flux) < limit, flux


@each_camera
@pytest.mark.parametrize("n", [2, 5, 20, 200])
def test_there_is_no_bias_and_the_variance_is_known(camera, n):
    estimator = estimator_for(CAMERAS[camera][0])
    for flux in 0, 0.02, 0.1, 0.3, 1, 5, 24:
        bias, variance = bias_and_variance(estimator, n, flux)
        assert abs(bias) < max(0.005 * n * flux, 0.02), flux
        stated = estimator.variance(np.array([n]), flux_index(np.array([flux])))[0]
        assert stated == pytest.approx(variance, rel=0.02), flux


@pytest.mark.parametrize(("gain", "read_noise"), [(2, 0), (2, 40), (27, 2), (27, 40), (300, 2)])
@pytest.mark.parametrize("parallel", [0, 0.05, 2])
def test_on_any_camera_the_pilot_rises_and_a_gap_adds_nothing(gain, read_noise, parallel):
    estimator = estimator_for(Noise(gain, read_noise, parallel))
    assert (np.diff(estimator.pilot_means) > 0).all()
    assert (estimator.least_variance < 1.01 * estimator.plain_variance)[FLUXES > 0.01].all()
    gap = terms(np.array([np.nan]), estimator.response.grid.term_shape)
    np.testing.assert_array_equal(gap, 0)
