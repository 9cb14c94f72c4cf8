import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from emccdproc._utils.arrays import read_only
from emccdproc.lucky.drift import _add_capped
from emccdproc.lucky.expected import _look_up
from emccdproc.lucky.false_core import _tops_without
from emccdproc.lucky.guide import Guide, within
from emccdproc.lucky.windows import cutouts, despiked, gaussian, smoothed
from tests.lucky import twins

widths = st.integers(1, 70) | st.sampled_from([2, 3, 31, 32, 33, 63, 64, 65])
shapes = st.tuples(st.integers(1, 4), st.integers(1, 20), widths)


def spiky(shape, rng):
    return rng.exponential(1, shape).astype(np.float32) ** 3 - 2


def test_kernels_agree_with_their_twins(rng):
    frames = spiky((3, 20, 30), rng)
    windows = cutouts(frames, np.array([2]), np.array([[-3, 25]]), 9, 8)
    np.testing.assert_array_equal(windows[0], np.pad(frames[2], 10)[7:16, 35:43])
    taps = gaussian(1.3)
    np.testing.assert_allclose(smoothed(frames, taps), twins.smoothed(frames, taps), atol=1e-4)
    np.testing.assert_allclose(despiked(frames, 1.0), twins.despiked(frames, 1.0), rtol=1e-6)


@given(shapes, st.integers(1, 25), widths)
def test_cutouts_agrees_with_its_twin(shape, height, width):
    rng = np.random.default_rng(shape)
    frames = spiky(shape, rng)
    frames[rng.random(shape) < 0.1] = np.nan
    chosen = rng.integers(0, len(frames), 40)
    # Windows lie over every edge, and wholly off the frame.
    corners = rng.integers((-height - 1, -width - 1), np.add(shape[1:], 2), (40, 2))
    np.testing.assert_array_equal(
        cutouts(frames, chosen, corners, height, width),
        twins.cutouts(frames, chosen, corners, height, width),
    )


@given(shapes, st.sampled_from([0.0, 1.0, 12.5]))
def test_despiked_agrees_with_its_twin(shape, noise_margin):
    rng = np.random.default_rng(shape)
    windows = spiky(shape, rng)
    # The tail of a cosmic ray lifts a whole row.
    windows[rng.random(shape[:2]) < 0.3] += 30
    expected = twins.despiked(windows, noise_margin)
    np.testing.assert_allclose(despiked(windows, noise_margin), expected, rtol=1e-6)


@given(shapes, st.integers(0, 8))
def test_smoothed_agrees_with_its_twin(shape, reach):
    rng = np.random.default_rng(shape)
    # Uneven taps would show a filter that is applied backwards.
    windows, taps = spiky(shape, rng), rng.dirichlet(np.ones(2 * reach + 1)).astype(np.float32)
    np.testing.assert_allclose(smoothed(windows, taps), twins.smoothed(windows, taps), atol=1e-4)


@given(shapes, st.sampled_from([np.uint16, np.float32]))
def test_add_capped_agrees_with_its_twin(shape, dtype):
    rng = np.random.default_rng(shape)
    samples, zeros = (100 + spiky(shape, rng)).astype(dtype), rng.uniform(95, 105, shape[0])
    if dtype is np.float32:
        samples[rng.random(shape) < 0.1] = np.nan
    _add_capped(read_only(samples), zeros, 7.0, total := np.zeros(shape[1:], np.float32))
    np.testing.assert_allclose(total, twins.add_capped(samples, zeros, 7.0), atol=1e-4)


def test_look_up_agrees_with_its_twin(rng):
    light = np.r_[rng.normal(0, 3, 500), -1e30, 1e30].astype(np.float32)
    table = rng.random(40).astype(np.float32)
    _look_up(light, table, -2.0, 0.125, 0.3, photons := np.empty_like(light))
    expected = twins.look_up(light[:-1].astype(float).clip(-100), table, -2.0, 0.125, 0.3)
    np.testing.assert_allclose(photons, [*expected, 0.3e30], rtol=1e-5)


@given(st.tuples(st.integers(1, 6), st.integers(1, 6)), st.integers(0, 4), st.integers(0, 4))
def test_tops_without_agrees_with_its_twin(shape, down, across):
    rng = np.random.default_rng([*shape, down, across])
    # A pair's template has negative weights, so a loss may also raise a score.
    templates = rng.normal(0.5, 1, (2, *shape)).astype(np.float32)
    guide = Guide("field", templates, np.zeros(2), np.zeros(2), within([down, across]), True)
    windows = rng.exponential(1, (3, *guide.shape)).astype(np.float32)
    found, frames = guide.match(guide.spectra(windows), np.arange(3)), np.repeat(np.arange(3), 9)
    samples = np.column_stack([frames, frames % 2, rng.integers(0, guide.shape, (27, 2))])
    lost, tops = rng.uniform(0, 4, 27), np.empty((27, 3))
    floors = found.scores[range(3), *found.places.T] - 4.0 * np.ptp([*templates.ravel(), 0])
    rivals = np.empty((guide.allowed.size, 2), np.int64)
    _tops_without(found.scores, guide.allowed, floors, templates, samples, lost, rivals, tops)
    expected = twins.tops_without(windows, guide.allowed, templates, samples, lost)
    np.testing.assert_allclose(tops, expected, atol=2e-3)
