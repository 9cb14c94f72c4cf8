"""The default against the plain sum of the same frames, in steady and unsteady light."""

import numpy as np
import pytest

from emccdproc import bayes_photon_count, count_in_bins, simulate_frames
from tests.scenes import LOW_GAIN, PAPER, assert_unit_normal, even, star

SKY = 0.05


def seeing(flux, n_frames, rng, side=24):
    y, x = rng.normal(side / 2, 1.5, (2, n_frames))
    sigmas = 1.1 * rng.lognormal(0, 0.25, (n_frames, 1, 1))
    return SKY + flux * star((side, side), y, x, sigmas)


def three_ways(light, model, n_frames, rng):
    """Return the default, the plain sum and unchecked counting."""
    frames = simulate_frames(light, model, n_frames, rng=rng)
    options = {}, {"method": "proportional"}, {"skip": "flicker"}
    return [bayes_photon_count(frames, model, **each) for each in options]


@pytest.mark.statistical
@pytest.mark.parametrize("model", [PAPER, LOW_GAIN])
@pytest.mark.parametrize(("flux", "n_frames"), [(30, 100), (30, 4000), (500, 1000)])
def test_a_star_in_seeing_is_no_worse_than_a_plain_sum(flux, n_frames, model, rng):
    light = seeing(flux, n_frames, rng)
    truth = light.sum(axis=0)
    image, plain, unchecked = three_ways(light, model, n_frames, rng)
    lit, sky = truth > 2 * SKY * n_frames, truth < 1.02 * SKY * n_frames

    def squared_error(result, where):
        return np.mean((result.data - truth)[where] ** 2)

    assert image.meta["EMFLICKR"]
    assert squared_error(image, lit) < 1.05 * squared_error(plain, lit)
    assert abs((image.data - plain.data)[lit].sum()) < 0.01 * truth[lit].sum()
    assert squared_error(image, sky) < 1.15 * squared_error(unchecked, sky)
    assert_unit_normal((image.data - truth) / image.uncertainty.array, slack=0.05)


@pytest.mark.statistical
@pytest.mark.parametrize(("flux", "n_frames"), [(0.01, 10), (0.1, 10), (0.1, 100), (2, 30)])
def test_steady_light_pays_little(flux, n_frames, rng):
    image, _, unchecked = three_ways(even(flux, 256), PAPER, n_frames, rng)
    assert not image.meta["EMFLICKR"]
    assert np.mean((image.data - unchecked.data) ** 2) < 0.002 * unchecked.data.var()


def test_one_blinking_pixel_gets_the_plain_sum_and_the_others_do_not(rng):
    light = np.full((400, 16, 16), 0.3)
    light[:, 8, 8] = 4 * (np.arange(400) % 2)
    image, plain, unchecked = three_ways(light, PAPER, 400, rng)
    assert image.meta["EMFLICKR"]
    share = (image.data - unchecked.data) / (plain.data - unchecked.data)
    assert share[8, 8] > 0.9
    assert np.median(share) < 0.02


def test_light_that_is_steadier_than_poisson_lowers_the_weight_too(rng):
    signal = PAPER.adu_per_photon * rng.gamma(2, size=(500, 16, 16))
    frames = np.rint(signal + rng.normal(PAPER.bias + PAPER.dark_mean, 3.88, signal.shape))
    frames[:, :, :10] = simulate_frames(np.zeros((16, 10)), PAPER, 500, rng=rng).data
    image = bayes_photon_count(frames, PAPER)
    assert not image.meta["EMFLICKR"]
    assert image.data[:, 10:].mean() == pytest.approx(1000, rel=0.015)


def test_bins_are_judged_together(rng):
    light = seeing(30, 400, rng)
    frames = simulate_frames(light, PAPER, 400, rng=rng)
    cube, plain = (count_in_bins(frames, PAPER, 10, method=m) for m in ("unbiased", "proportional"))
    lit = light.mean(axis=0) > 2 * SKY
    assert cube.meta["EMFLICKR"]
    assert cube.data[:, lit].sum() == pytest.approx(plain.data[:, lit].sum(), rel=0.01)
