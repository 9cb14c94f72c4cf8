import numpy as np
from hypothesis import given
from hypothesis import strategies as st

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
