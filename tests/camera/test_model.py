import dataclasses
import pickle

import astropy.units as u
import numpy as np
import pytest
from scipy import stats

from emccdproc import EMCCDModel, plan_exposure, simulate_frames
from emccdproc.camera.model import noise_of
from emccdproc.camera.planning import variance_floor
from tests.scenes import LOW_GAIN, PAPER, even


def test_noise_budget_is_the_papers():
    assert PAPER.dark_mean == pytest.approx(0.593, abs=0.002)
    assert PAPER.dark_variance == pytest.approx(92.4, abs=0.2)


@pytest.mark.parametrize(("photons", "missed"), [(0, 0.99), (1, 0.1256), (2, 0.00924), (3, 0.0005)])
def test_chance_of_staying_under_the_threshold(photons, missed):
    found = PAPER.pmf(np.arange(-50, 12), photons=photons).sum()
    assert found == pytest.approx(missed, rel=0.002, abs=1e-5)


def test_without_noise_n_photons_follow_eq_1():
    x = np.arange(20, 1500)
    found = EMCCDModel(84, 0.5).pmf(x, photons=3)
    np.testing.assert_allclose(found, stats.gamma.pdf(x, 3, scale=84), rtol=2e-3)


@pytest.mark.parametrize("model", [PAPER, LOW_GAIN])
@pytest.mark.parametrize("flux", [0, 0.3, 4])
def test_simulation_and_distribution_agree(model, flux):
    signal = simulate_frames(even(flux), model, 100, rng=1).data.astype(int) - int(model.bias)
    x = np.arange(-100, 6000)
    seen = np.bincount(signal.ravel() + 100, minlength=x.size)
    expected = model.pmf(x, flux=flux) * signal.size
    used = expected > 20
    assert expected.sum() == pytest.approx(signal.size, rel=1e-6)
    assert stats.chi2.sf(((seen - expected)[used] ** 2 / expected[used]).sum(), used.sum()) > 1e-4


def test_quantities_are_converted():
    model = EMCCDModel(100 * u.adu / u.photon, 50 * u.electron, 0.3 * u.Unit("1000 adu"))
    assert (model.adu_per_photon, model.read_noise, model.bias) == pytest.approx((100, 5, 300))


@pytest.mark.parametrize(
    "change",
    [{"adu_per_photon": 0}, {"read_noise": -1}, {"bias": np.nan}, {"bias": 5 * u.m},
     {"p_serial": "x"}, {"n_stages": 1.5}, {"trail": 0.9}, {"readout_direction": 0}],
)  # fmt: skip
def test_bad_parameters_are_named(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        PAPER.replace(**change)


def test_model_is_immutable_and_pickles():
    columns = np.arange(4.0)
    model = PAPER.replace(column_bias=columns)
    columns[0] = 9
    assert model.column_bias[0] == 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.bias = 1
    assert pickle.loads(pickle.dumps(model)) == model != PAPER


def test_frames_are_signed_only_if_the_bias_leaves_no_room():
    assert simulate_frames(even(0), PAPER, 2, rng=1).dtype == np.uint16
    assert simulate_frames(even(0), PAPER.replace(bias=0), 2, rng=1).data.min() < 0


@pytest.mark.parametrize("flux", [0.1, np.full((4, 4), -1), np.zeros((3, 4, 4))])
def test_simulation_refuses_bad_flux(flux):
    with pytest.raises(ValueError, match="flux must"):
        simulate_frames(flux, PAPER, 2)


def test_plan_is_the_papers():
    plan = plan_exposure(PAPER, 30, total_time=1 * u.min)
    assert plan.threshold == 11
    assert plan.flux == pytest.approx(0.15, abs=0.015)
    assert plan.n_frames * plan.frame_time == pytest.approx(60)
    assert 1 < plan.snr_gain < np.sqrt(2)


def test_the_threshold_stays_above_the_read_noise_at_low_gain():
    assert 2 < plan_exposure(LOW_GAIN).threshold / LOW_GAIN.read_noise < 3


def test_floor_of_a_perfect_counter_is_poisson():
    assert variance_floor(noise_of(EMCCDModel(5000, 0.5)), 0.01) == pytest.approx(0.01, rel=0.01)


def test_a_misspelt_change_is_named_with_its_method():
    with pytest.raises(TypeError, match=r"EMCCDModel\.replace.*biass"):
        PAPER.replace(biass=3)
