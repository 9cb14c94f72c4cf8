import numpy as np
import pytest

from emccdproc._utils.smoothing import smoothed


def noisy(truth, seed=0):
    rng = np.random.default_rng(seed)
    variances = rng.uniform(0.5, 2, len(truth))
    return truth + rng.normal(0, np.sqrt(variances)), variances


@pytest.mark.parametrize("length", [1, 2, 3, 30, 3000])
def test_a_constant_gives_its_weighted_mean(length):
    values, variances = noisy(np.full(length, 400.0))
    best, variance = smoothed(values, variances)
    assert best == pytest.approx(np.average(values, weights=1 / variances))
    assert variance == pytest.approx(1 / (1 / variances).sum())


@pytest.mark.parametrize("walk", [0, 0.03, 0.3, 30])
@pytest.mark.parametrize("jitter", [0, 1, 30])
def test_the_variance_is_that_of_the_errors(walk, jitter):
    rng = np.random.default_rng(1)
    truth = rng.normal(0, walk, 5000).cumsum() + rng.normal(0, jitter, 5000)
    best, variance = smoothed(*noisy(truth))
    assert variance.mean() < (1.3 if jitter or walk > 1 else walk + 0.001)
    if walk or jitter:
        assert np.mean((best - truth) ** 2 / variance) == pytest.approx(1, abs=0.3)


def test_unknown_entries_are_interpolated_by_their_places():
    values, variances = np.array([0, np.nan, 7, 100.0]), np.array([1e-4, 1, np.inf, 1e-4])
    best, variance = smoothed(values, variances, np.array([0, 1, 5, 10]))
    assert best[[0, 3]] == pytest.approx([0, 100], abs=0.01)
    assert 0 < best[1] <= best[2] < 100
    assert variance[1:3].min() > 100
    places = np.arange(200.0) ** 2
    best, _ = smoothed(np.where(np.arange(200) % 7 == 2, np.nan, places), np.ones(200), places)
    assert best == pytest.approx(places, abs=0.5)


def test_series_with_nothing_known_or_without_errors():
    best, variance = smoothed(np.array([np.nan, 1]), np.array([1, np.inf]))
    assert np.isnan(best).all()
    assert np.isinf(variance).all()
    assert smoothed(np.array([1, np.nan, 3]), np.zeros(3))[0].tolist() == [1, 2, 3]
    assert smoothed(np.ones(3), np.ones(3), np.zeros(3))[0] == pytest.approx(1)
