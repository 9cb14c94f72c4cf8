import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import ndimage

from emccdproc import simulate_frames
from emccdproc._utils.arrays import read_only
from emccdproc.accumulate.flagged import Flagged
from emccdproc.accumulate.kernel import N_SUMS, add_frames, terms
from emccdproc.bias.baseline import BiasPattern
from emccdproc.bias.trail import trail_filter
from emccdproc.calibration.threshold import ThresholdGrid
from emccdproc.camera.model import noise_of
from tests.accumulate import twins
from tests.scenes import PAPER

TERM_SHAPE = ThresholdGrid(noise_of(PAPER), 11.5, None).term_shape

# The kernel takes 16 pixels at once, and a trail reaches over three more on either side.
widths = st.integers(1, 70) | st.sampled_from(
    [2, 3, 16, 31, 32, 33, 38, 63, 64, 65, 66, 67, 96, 99]
)
shapes = st.tuples(st.integers(1, 140), st.integers(1, 9), widths)
trails = st.sampled_from([(), (0.18,), (0.1, 0.03)])
each_direction = pytest.mark.parametrize("direction", [1, -1])
each_dtype = pytest.mark.parametrize("dtype", [np.uint16, np.float32])


def as_taken(values, dtype, trail, direction, rng):
    """Return the samples, with gaps if they can have any, their zeros and their pattern."""
    samples = values.astype(dtype)
    if dtype == np.float32:
        samples[rng.random(samples.shape) < 0.03] = np.nan
    zeros = rng.normal(500, 1, len(samples)).astype(np.float32)
    offsets = rng.normal(0, 1, samples.shape[1:]).astype(np.float32)
    return read_only(samples), zeros, BiasPattern(offsets, trail_filter(trail), direction)


def lit_frames(shape, dtype, trail, direction, rng):
    values = simulate_frames(np.ones(shape[1:]), PAPER, shape[0], rng=rng).data
    limits = np.where(rng.random(shape[1:]) < 0.1, np.nan, 500).astype(np.float32)
    return *as_taken(values, dtype, trail, direction, rng), limits


@each_dtype
@each_direction
@given(shapes, trails, st.sampled_from([0, 1, 3, 40]), st.sampled_from([1, 11]))
# The kernel goes through frames this large in more than one band of rows.
@example((20, 130, 67), (0.18,), 3, 11)
def test_add_frames_agrees_with_its_twin(dtype, direction, shape, trail, reach, run):
    rng = np.random.default_rng(shape)
    samples, zeros, pattern, limits = lit_frames(shape, dtype, trail, direction, rng)
    # Runs of frames that move alike are added together.
    moves = rng.integers(-reach, reach + 1, (shape[0], 2)).repeat(run, axis=0)[: shape[0]]
    moves = np.clip(moves, np.negative(shape[1:]), shape[1:])
    arguments = samples, np.arange(shape[0]), zeros, moves, pattern, limits, TERM_SHAPE
    sums, flagged = np.zeros((N_SUMS, *shape[1:])), np.zeros(shape[:2], bool)

    add_frames(*arguments, (True, True), sums, flagged)

    expected, passed = twins.add_frames(*arguments)
    np.testing.assert_allclose(sums, expected, atol=0.02)
    if not reach:
        np.testing.assert_array_equal(flagged, passed.any(axis=2))
    # A sample that moves off the image may flag its row or not.
    lands = [ndimage.shift(np.ones(shape[1:], bool), -move, order=0) for move in moves]
    assert flagged[(passed & lands).any(axis=2)].all()
    assert not flagged[~passed.any(axis=2)].any()


@each_dtype
@pytest.mark.parametrize("above", [False, True])
@pytest.mark.parametrize("shaped", [False, True])
def test_add_frames_adds_only_the_chosen_frames_to_the_wanted_sums(dtype, above, shaped, rng):
    samples, zeros, pattern, limits = lit_frames((30, 5, 70), dtype, (0.18,), 1, rng)
    chosen = np.flatnonzero(rng.random(30) < 0.5)
    arguments = samples, chosen, zeros, np.zeros((30, 2), np.int64), pattern, limits, TERM_SHAPE
    sums, flagged = np.full((N_SUMS + 1, 5, 70), 7.0), np.zeros((30, 5), bool)

    add_frames(*arguments, (above, shaped), sums, flagged)

    expected, passed = twins.add_frames(*arguments)
    made = np.array([True, True, above, shaped, shaped, shaped, False])
    np.testing.assert_allclose(sums[made], 7 + expected[made[:N_SUMS]], atol=0.02)
    np.testing.assert_array_equal(sums[~made], 7)
    np.testing.assert_array_equal(flagged[chosen], passed[chosen].any(axis=2))
    assert not np.delete(flagged, chosen, axis=0).any()


def test_terms_are_what_add_frames_adds():
    values = np.r_[np.nan, 0, np.linspace(-20, 40, 601), np.geomspace(40, 60000, 200)]
    samples, nothing = read_only(np.array(values, "f4", ndmin=3)), np.zeros((1, values.size), "f4")
    sums = np.zeros((N_SUMS, 1, values.size))
    add_frames(
        samples, np.arange(1), np.zeros(1, np.float32), np.zeros((1, 2), np.int64),
        BiasPattern(nothing, trail_filter(()), 1), nothing, TERM_SHAPE, (True, True), sums,
        np.zeros((1, 1), bool),
    )  # fmt: skip
    np.testing.assert_allclose(terms(values, TERM_SHAPE), sums[:, 0], rtol=3e-7, atol=3e-7)
    assert terms(values[:0], TERM_SHAPE).shape == (N_SUMS, 0)


@each_dtype
def test_rounding_does_not_grow_with_the_frames(dtype, rng):
    samples = read_only(rng.integers(20000, 60000, (5000, 1, 40)).astype(dtype))
    zeros, nothing = np.full(5000, 500.3, np.float32), np.zeros((1, 40), np.float32)
    pattern = BiasPattern(nothing, trail_filter((0.18,)), 1)
    moves, sums = np.zeros((5000, 2), np.int64), np.zeros((N_SUMS, 1, 40))
    arguments = samples, np.arange(5000), zeros, moves, pattern, nothing, TERM_SHAPE

    add_frames(*arguments, (True, True), sums, np.zeros((5000, 1), bool))

    np.testing.assert_allclose(sums, twins.add_frames(*arguments)[0], rtol=3e-7)


@each_dtype
@each_direction
@given(st.tuples(st.integers(1, 5), st.integers(1, 9), widths), trails)
def test_flagged_samples_are_read_as_the_twin_adds_them(dtype, direction, shape, trail):
    samples, zeros, pattern, _ = lit_frames(
        shape, dtype, trail, direction, np.random.default_rng(0)
    )
    moves, limits = np.zeros((shape[0], 2), np.int64), np.zeros(shape[1:])
    values = Flagged(samples, zeros, pattern, moves, None).cleaned(*np.indices(shape))
    sums, _ = twins.add_frames(samples, range(shape[0]), zeros, moves, pattern, limits, TERM_SHAPE)
    np.testing.assert_array_equal((~np.isnan(values)).sum(axis=0), sums[0])
    np.testing.assert_allclose(np.nansum(values, axis=0), sums[1], atol=0.02)


@each_direction
@pytest.mark.parametrize("gap", range(5))
def test_an_outlier_has_the_value_that_was_added_even_near_a_gap(gap, direction):
    """Or rejecting it would take more or less out of the sums than it put in."""
    row = np.array([4000, 5000, 900, 700, 600, 500], np.float32)
    row[gap] = np.nan
    samples, zeros = read_only(row[::direction].reshape(1, 1, -1).copy()), np.zeros(1, np.float32)
    nothing = np.zeros((1, 6), np.float32)
    pattern = BiasPattern(nothing, trail_filter((0.18,)), direction)
    sums, flagged = np.zeros((N_SUMS, 1, 6)), np.ones((1, 1), bool)
    arguments = samples, np.arange(1), zeros, np.zeros((1, 2), np.int64), pattern, nothing
    add_frames(*arguments, TERM_SHAPE, (True, True), sums, flagged)

    frames = Flagged(samples, zeros, pattern, np.zeros((1, 2), np.int64), flagged)
    values = frames.cleaned(*np.indices(samples.shape))
    np.testing.assert_allclose(np.nan_to_num(values[0]), sums[1], atol=1e-3)
