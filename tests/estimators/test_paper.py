import numpy as np
import pytest

from emccdproc import (
    EMCCDModel,
    EMCCDWarning,
    bayes_photon_count,
    count_each_frame,
    efficiency,
    measured_efficiency,
    misfit,
    region_level,
    simulate_frames,
)
from emccdproc.estimators.methods import METHODS
from tests.estimators import twins
from tests.scenes import PAPER, even

FLUXES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10)
# From an independent simulation of eq. 5 to 8.
E_TABLE = {
    5: (1.33, 0.79, 0.52, 0.47, 0.51, 0.63, 0.72, 0.80, 0.93, 1.00),
    10: (0.91, 0.52, 0.35, 0.35, 0.43, 0.51, 0.63, 0.78, 0.94, 1.00),
    20: (0.68, 0.40, 0.34, 0.38, 0.40, 0.45, 0.58, 0.76, 0.96, 1.00),
}


@pytest.fixture(scope="module")
def ramp():
    return simulate_frames(np.tile(np.geomspace(0.003, 12, 48), (32, 1)), PAPER, 12, rng=1).data


@pytest.mark.parametrize("threshold", [None, 11, 20])
def test_bayes_threshold_is_eq_5_to_8(ramp, threshold):
    expected = twins.bayes_threshold(ramp - 500.0, PAPER, threshold or 11)
    options = {"method": "bayes_threshold", "threshold": threshold}
    image, each = (
        bayes_photon_count(ramp, PAPER, **options),
        count_each_frame(ramp, PAPER, **options),
    )
    np.testing.assert_allclose(image.data, expected.sum(axis=0), rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(each.data, expected, rtol=1e-6, atol=1e-6)


def test_full_posterior_is_section_4(ramp):
    expected = twins.full_posterior(ramp - 500.0, PAPER)
    image = bayes_photon_count(iter(ramp), PAPER, method="full_posterior")
    np.testing.assert_allclose(image.data, expected.sum(axis=0), rtol=0.003, atol=0.003)
    each = count_each_frame(ramp, PAPER, method="full_posterior")
    np.testing.assert_allclose(each.data.sum(axis=0), image.data, rtol=1e-5, atol=1e-5)


def test_proportional_is_the_plain_sum(ramp):
    expected = (ramp - 500.0 - PAPER.dark_mean).sum(axis=0) / 84.03
    np.testing.assert_allclose(
        bayes_photon_count(ramp, PAPER, method="proportional").data, expected
    )


def test_threshold_on_an_ideal_camera_corrects_coincidences():
    ideal = EMCCDModel(3000, 1, 100)
    frames = simulate_frames(even(0.5, 16), ideal, 100, rng=1).data
    image = bayes_photon_count(frames, ideal, method="threshold", threshold=6)
    np.testing.assert_allclose(image.data, -100 * np.log((frames <= 106).mean(axis=0)), rtol=0.005)


def test_a_zero_that_is_slightly_off_does_not_let_a_code_in(ramp):
    exact = bayes_photon_count(ramp, PAPER, method="bayes_threshold")
    off = bayes_photon_count(
        ramp, PAPER.replace(bias=499.99), method="bayes_threshold", threshold=11
    )
    assert off.data[:, :10].mean() == pytest.approx(exact.data[:, :10].mean(), rel=0.01)


@pytest.mark.statistical
@pytest.mark.parametrize("n_frames", E_TABLE)
def test_efficiency_table(n_frames):
    for flux, expected in zip(FLUXES, E_TABLE[n_frames], strict=True):
        frames = simulate_frames(even(flux, 700), PAPER, n_frames, rng=1)
        image, level = bayes_photon_count(frames, PAPER, method="bayes_threshold"), flux * n_frames
        error = np.std((image.data - level) ** 2 / level) / 700
        assert efficiency(image, level) == pytest.approx(expected, abs=0.03 + 2 * error)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("flux", [0, 0.05, 1, 30])
def test_every_methods_errors_match_its_scatter(method, flux):
    frames = simulate_frames(even(flux, 96), PAPER, 60, rng=1)
    if method == "linear_threshold" and flux > 0.2:
        with pytest.warns(EMCCDWarning, match="B1 reads low"):
            bayes_photon_count(frames, PAPER, method=method)
        return
    image = bayes_photon_count(frames, PAPER, method=method)
    assert np.sqrt(np.mean(image.uncertainty.array**2)) == pytest.approx(image.data.std(), rel=0.1)
    assert image.data.mean() == pytest.approx(60 * flux, rel=0.06, abs=0.3)


@pytest.mark.parametrize(
    "method", ["unbiased", "bayes_threshold", "full_posterior", "linear_threshold"]
)
def test_pooling_a_region_removes_the_bias(method):
    frames = simulate_frames(even(0.01, 300), PAPER, 10, rng=1)
    level, error = region_level(frames, PAPER, np.s_[:, :200], method=method)
    assert abs(level.value - 0.01) < 4 * error.value
    assert error.value == pytest.approx(np.sqrt(0.022 / 600_000), rel=0.15)


def test_pooling_uneven_light_keeps_its_mean():
    light = even(0.02) + 2 * (np.arange(64) < 16)
    frames = simulate_frames(light, PAPER, 50, rng=1)
    level, error = region_level(frames, PAPER)
    assert abs(level.value - light.mean()) < 4 * error.value
    with pytest.warns(EMCCDWarning, match="not evenly lit"):
        region_level(frames, PAPER, method="bayes_threshold")


def test_measures_on_a_perfect_and_a_proportional_detector(rng):
    photons = rng.poisson(4, 200_000)
    amplified = rng.gamma(photons)
    assert efficiency(photons, 4) == pytest.approx(0, abs=0.02)
    assert efficiency(amplified, 4) == pytest.approx(1, abs=0.04)
    assert misfit(amplified, photons) == pytest.approx(1, abs=0.02)
    assert measured_efficiency(photons, amplified) == pytest.approx(0, abs=0.04)
