"""A few draws of the sweep, and checks of its own simulator, bound and verdicts."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.nddata import CCDData, StdDevUncertainty

from tests.sweep.bound import gain_bound
from tests.sweep.camera import Camera, Structure, Trail, Wander
from tests.sweep.draw import Draw, random_draw
from tests.sweep.judge import judge
from tests.sweep.report import GOOD_GAIN_BOUND, describe, summarise
from tests.sweep.scene import Scene

PLAIN = Draw(1, Camera(), Scene((40, 50), 100, 0.5), 10)


@pytest.mark.parametrize("seed", range(6))
def test_a_small_draw_is_right(seed):
    outcome = judge(random_draw(seed, "small"))
    assert not outcome.crashes, describe(outcome)
    assert not outcome.silently_wrong, describe(outcome)
    assert not outcome.said or outcome.gain_bound > GOOD_GAIN_BOUND, describe(outcome)


@pytest.mark.parametrize("flux", [0, 0.3, 8])
def test_mean_and_variance_follow_the_formulas(flux):
    camera = Camera(gain=50, read_noise=6, p_parallel=0.02, p_serial=2e-4, bias=300)
    samples = Draw(1, camera, Scene((50, 80), 100, flux), 0).frames().astype(float)
    stages = 50 / 1000 ** (np.arange(1, 537) / 536)
    mean = 300 + 50 * (flux + 0.02) + 2e-4 * stages.sum()
    variance = 6**2 + 1 / 12 + 2 * 50**2 * (flux + 0.02) + 2 * 2e-4 * (stages**2).sum()
    for values, expected in (samples, mean), ((samples - mean) ** 2, variance):
        assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(values.size)
    assert camera.variance(np.full((2, 2), flux)) == pytest.approx(variance)


def test_a_trail_follows_the_charge_and_leaves_it_whole():
    charge = np.zeros((400, 3))
    charge[-1, 1] = 1
    trailed = Trail(0.2, 0.05, axis="y", direction=-1).apply(charge)
    assert trailed[-4:, 1] == pytest.approx([0, 0.05, 0.2, 1])
    assert Trail(tail=0.03, length=20).apply(charge[::-1].T).sum() == pytest.approx(1.03)


@pytest.mark.parametrize("n_darks", [0, 10])
def test_the_ideal_plain_sum_finds_the_truth_through_every_fault(n_darks):
    faults = Trail(0.1, 0.02, 0.03, 10), Structure(1, -1, 0.5, 0.5), Wander(0.7, 20), 0.8
    camera = Camera(80, 8, 0.05, 4e-5, 400, *faults)
    scene = Scene((40, 50), 200, 0.2, 0.3, 0.01, 3, 20, 3, 2, seeing=0.3, cloud=0.4)
    draw = Draw(1, camera, scene, n_darks)
    truth = draw.truth()
    pull = (draw.plain_sum(draw.frames()) - truth.image) / np.sqrt(draw.plain_variance(truth))
    assert abs(pull.mean()) < 4 / np.sqrt(pull.size)
    assert abs(pull.std() - 1) < 4 / np.sqrt(2 * pull.size)


def test_switching_a_fault_off_changes_nothing_else():
    wandering = replace(PLAIN, camera=Camera(wander=Wander(0.5)))
    difference = wandering.frames().astype(int) - PLAIN.frames()
    assert difference.any()
    assert np.ptp(difference, axis=(1, 2)).max() <= 2


def test_the_bound_nears_that_of_counted_events_at_high_gain():
    draw = Draw(1, Camera(3000, 3, 0.01, 0), Scene((100, 100), 50, 0.0), 50)
    # The mean of n exponential signals has a relative error of 1 / sqrt(n). Not knowing the
    # serial CIC costs a little more.
    assert 1 < gain_bound(draw) * np.sqrt(0.01 * 1e6) < 1.2


@pytest.mark.parametrize(
    ("flux", "error", "shared", "wrong"),
    [(1, 1, 0, False), (1.05, 1, 0, True), (1.05, 1, 2000, False), (1, 0.7, 0, True)],
)
def test_a_wrong_image_is_caught(flux, error, shared, wrong, monkeypatch):
    def reduce(darks, frames):
        sigma = StdDevUncertainty(error * np.sqrt(PLAIN.plain_variance(PLAIN.truth())))
        meta = {"EMADUPH": 84.03, "EMZERO": 400, "EMSUMERR": shared}
        return CCDData(
            flux * PLAIN.plain_sum(frames), uncertainty=sigma, meta=meta, unit="electron"
        )

    monkeypatch.setattr("tests.sweep.judge.reduce", reduce)
    outcome = judge(PLAIN)
    assert outcome.silently_wrong == wrong
    assert summarise([outcome])[1] != wrong
