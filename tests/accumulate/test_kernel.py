import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from emccdproc import simulate_frames
from emccdproc._utils.arrays import read_only
from emccdproc.accumulate import kernel as kernels
from emccdproc.bias.baseline import Baseline, BiasPattern, trail_filter
from emccdproc.calibration.limits import mean_images
from emccdproc.calibration.sky import SkySums, sky_bins
from emccdproc.calibration.threshold import ThresholdGrid
from emccdproc.camera.model import noise_of
from tests.estimators import twins
from tests.scenes import PAPER

sizes = st.tuples(st.integers(1, 140), st.integers(1, 9), st.integers(1, 70))


@given(
    sizes, st.sampled_from([(), (0.18,), (0.1, 0.03)]), st.sampled_from([1, -1]), st.integers(0, 3)
)
def test_tally_agrees_with_its_twin(shape, trail, direction, reach):
    rng = np.random.default_rng(shape)
    samples = simulate_frames(np.ones(shape[1:]), PAPER, shape[0], rng=rng).data
    levels = rng.normal(500, 1, shape[0]).astype(np.float32)
    offsets = rng.normal(0, 1, shape[1:]).astype(np.float32)
    moves = np.clip(
        rng.integers(-reach, reach + 1, (shape[0], 2)), np.negative(shape[1:]), shape[1:]
    )
    limits = np.where(rng.random(shape[1:]) < 0.1, np.nan, 500).astype(np.float32)
    taps, constants = trail_filter(trail), ThresholdGrid(noise_of(PAPER), 11.5, None).term_shape
    sums, flagged = np.zeros((6, *shape[1:])), np.zeros(shape[:2], bool)

    kernels.add_frames(
        read_only(samples), np.arange(shape[0]), levels, moves, BiasPattern(offsets, taps, direction),
        limits, constants, (True, True), sums, flagged,
    )  # fmt: skip

    values = twins.cleaned(samples.astype(float), levels, offsets, taps, direction)
    np.testing.assert_allclose(sums, twins.tally(values + 0 * limits, moves, constants), atol=0.02)
    subtracted = Baseline(0, offsets, taps, direction).subtract(read_only(samples), levels)
    np.testing.assert_allclose(subtracted, values, atol=1e-3)
    if not reach:
        np.testing.assert_array_equal(flagged, (values > limits).any(axis=2))


def test_usual_level_is_a_median_of_three_means(rng):
    values = rng.normal(size=(11, 5, 6)).astype(np.float32)
    values[0, 1, 2] = np.nan
    mean, usual = mean_images(values)
    np.testing.assert_allclose(mean, np.nanmean(values, axis=0), atol=1e-6)
    thirds = [np.nanmean(values[start::3], axis=0) for start in range(3)]
    np.testing.assert_allclose(usual, np.median(thirds, axis=0), atol=1e-6)


def test_sky_sums_are_a_histogram_and_covariances(rng):
    values = (rng.normal(0, 3, (20, 30, 40)) + rng.normal(0, 2, (20, 1, 40))).astype(np.float32)
    bins = sky_bins(noise_of(PAPER))
    sums = SkySums.of(values, np.ones((30, 40), bool), bins)
    assert sums.counts.sum() == values.size
    assert np.average(bins.centres, weights=sums.counts) == pytest.approx(values.mean(), abs=0.01)
    across = np.cov(values[:, 1:].ravel(), values[:, :-1].ravel())[0, 1]
    assert sums.covariances()[0] == pytest.approx(across, rel=1e-3)
