"""What errors of calibration do to an estimate, and to the sum of a result."""

from dataclasses import replace

import numpy as np
import pytest

from emccdproc import EMCCDWarning, bayes_photon_count, count_in_bins, simulate_frames
from emccdproc.calibration.calibrate import Calibration
from emccdproc.calibration.threshold import ThresholdGrid
from emccdproc.camera.histogram_fit import BIAS, GAIN, RATE, READ_NOISE, SERIAL
from emccdproc.camera.model import noise_of
from emccdproc.camera.noise import given_light
from emccdproc.estimators.methods import estimator_for
from emccdproc.estimators.response import FLUXES
from emccdproc.estimators.sensitivity import plain_sensitivity, sensitivity
from tests.scenes import LOW_GAIN, PAPER, even, star

FIELDS = {READ_NOISE: "read_noise", GAIN: "gain", SERIAL: "serial", RATE: "parallel"}
#: The frames must not move the calibration, whose errors the tests state.
FROZEN = ("level", "gain_drift")


@pytest.fixture
def state_errors(monkeypatch):
    """Give every calibration errors that are fully correlated."""

    def state(errors):
        vector = np.array([errors.get(index, 0.0) for index in range(RATE + 1)])
        monkeypatch.setattr(Calibration, "covariance", lambda *_: np.outer(vector, vector))

    return state


@pytest.mark.parametrize("model", [PAPER, LOW_GAIN])
@pytest.mark.parametrize("method", ["unbiased", "proportional", "bayes_threshold"])
def test_sensitivity_agrees_with_finite_differences(method, model):
    noise = noise_of(model)
    estimator = estimator_for(method, ThresholdGrid(noise, round(3 * noise.sigma) + 0.5, 0.0))
    response, influence = estimator.response, estimator.influence()
    table = sensitivity(response, influence)

    def mean(node, index, step):
        changed = {FIELDS[index]: getattr(noise, FIELDS[index]) + step} if index != BIAS else {}
        shift = step * (index == BIAS)
        x, chance = given_light(replace(noise, **changed), flux=FLUXES[node], through=-shift)
        return chance @ np.interp(x + shift, response.x, influence[node])

    for node in np.searchsorted(FLUXES, [0, 0.1, 1, 8]):
        plain = plain_sensitivity(noise, FLUXES[node], 1.0)
        for index, step in enumerate([0.02, 0.02, 0.1, 1e-4, 1e-4]):
            slope = (mean(node, index, step) - mean(node, index, -step)) / (2 * step)
            # Cells one ADU wide limit the derivatives of a sharp threshold.
            margin = 0.01 * plain[BIAS if index == READ_NOISE else index]
            assert table[node, index] == pytest.approx(slope, rel=0.06, abs=margin)
        if method == "proportional":
            np.testing.assert_allclose(table[node], plain, rtol=0.01, atol=1e-8)


@pytest.mark.parametrize(
    ("step", "options"),
    [
        (bayes_photon_count, {}),
        (bayes_photon_count, {"method": "proportional"}),
        (bayes_photon_count, {"flat": np.linspace(0.3, 1.7, 32) * even(1, 32)}),
        (bayes_photon_count, {"upsample": 2, "shifts": np.arange(100)[:, None] % 4 * [0.5, 0.5]}),
        (count_in_bins, {"bin_frames": 40}),
    ],
)
def test_the_card_is_what_a_wrong_model_does_to_the_sum(step, options, state_errors):
    state_errors({GAIN: 1.0, RATE: 0.002})
    frames = simulate_frames(0.1 + 600 * star((32, 32), 16, 16), PAPER, 100, rng=1)
    wrong = PAPER.replace(
        adu_per_photon=PAPER.adu_per_photon + 1, p_parallel=PAPER.p_parallel + 0.002
    )
    result, other = (step(frames, model, skip=FROZEN, **options) for model in (PAPER, wrong))
    change = (result.data - other.data)[~result.mask].sum()
    assert result.meta["EMSUMERR"] == pytest.approx(change, rel=0.04)


def test_a_large_shared_error_warns_only_where_there_is_light(state_errors):
    state_errors({GAIN: 0.4 * PAPER.adu_per_photon})
    with pytest.warns(EMCCDWarning, match=r"gain.*zero.*dark.* 40%.*more darks"):
        bayes_photon_count(simulate_frames(even(30, 16), PAPER, 20, rng=1), PAPER, skip=FROZEN)
    state_errors({RATE: 0.003})
    dark = bayes_photon_count(simulate_frames(even(0.005), PAPER, 100, rng=1), PAPER, skip=FROZEN)
    assert dark.meta["EMSUMERR"] > 0.15 * dark.data.sum()


def test_a_negative_flux_is_judged_by_the_errors_of_calibration(state_errors):
    frames, lit = simulate_frames(even(0), PAPER, 50, rng=1), PAPER.replace(p_parallel=0.02)
    state_errors({BIAS: 0.01, RATE: 0.01})
    bayes_photon_count(frames, lit, skip=FROZEN)
    state_errors({BIAS: 0.01, RATE: 0.001})
    with pytest.warns(EMCCDWarning, match="clearly negative"):
        bayes_photon_count(frames, lit, skip=FROZEN)
    state_errors({})
    bayes_photon_count(frames, PAPER.replace(p_parallel=0.01), skip=FROZEN)
