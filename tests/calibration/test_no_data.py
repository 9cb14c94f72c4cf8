"""A value that stands for "no data" is a missing sample, and harms no other pixel."""

import contextlib

import numpy as np
import pytest

from emccdproc import (
    EMCCDWarning,
    background_plane_subtract,
    bayes_photon_count,
    count_each_frame,
    count_in_bins,
    emccd_dark_fit,
    lucky_stack,
    simulate_frames,
)
from tests.scenes import LOW_GAIN, PAPER, assert_same_image, even, star

HUGE = [np.float32(-3.4028235e38), np.float32(1e20), np.float64(-1.7e308), np.float32(np.inf)]
INTEGERS = [np.int32(-(2**31)), np.int32(2**31 - 1), np.uint32(2**32 - 1)]
# These could also be bright samples that have wrapped, so they are named in a warning.
MODEST = [np.float32(-9999), np.int16(-32768)]


def spoilt(frames, value, where):
    """Return the frames with the value in some samples, and with a mask there instead."""
    marked, mask = frames.astype(value.dtype), np.zeros(frames.shape, bool)
    marked[where], mask[where] = value, True
    return marked, np.ma.array(marked, mask=mask)


@pytest.mark.parametrize("value", HUGE + INTEGERS + MODEST, ids=repr)
@pytest.mark.parametrize("where", [np.s_[:2, 10, 10], np.s_[:, 10, 10], np.s_[30, 5]], ids=str)
@pytest.mark.parametrize("model", [PAPER, LOW_GAIN.replace(trail=0.18)], ids=["high", "low"])
@pytest.mark.quick_cases("high")
def test_counting_skips_it(value, where, model):
    marked, masked = spoilt(simulate_frames(even(0.1), model, 40, rng=1).data, value, where)
    said = pytest.warns(EMCCDWarning, match=f"{masked.mask.sum()} samples .* left out")
    with said if value in MODEST else contextlib.nullcontext():
        image = bayes_photon_count(marked, model)
    assert_same_image(image, bayes_photon_count(masked, model))


@pytest.mark.parametrize("value", HUGE[:2], ids=repr)
@pytest.mark.parametrize(
    "step",
    [
        lambda frames: count_in_bins(frames, PAPER, 7),
        lambda frames: count_each_frame(frames, PAPER),
        lambda frames: lucky_stack(frames, PAPER, keep=1),
        lambda frames: lucky_stack(frames, None, keep=1, method="proportional"),
    ],
)
def test_other_steps_skip_it(step, value):
    frames = simulate_frames(0.05 + 300 * star((40, 48), 20, 24), PAPER, 40, rng=1).data
    marked, masked = spoilt(frames, value, np.s_[::3, 10, 10])
    assert_same_image(step(marked), step(masked))


@pytest.mark.parametrize("value", HUGE + INTEGERS + MODEST, ids=repr)
def test_it_does_not_tilt_a_plane(value):
    marked, masked = spoilt(simulate_frames(even(0), PAPER, 5, rng=1).data, value, np.s_[:, 2, 3])
    found, expected = (background_plane_subtract(f).data[:, 8:] for f in (marked, masked))
    # The samples beside an outlier may go with it, and each is worth this much to a plane.
    np.testing.assert_allclose(found, expected, atol=0.3)


def test_it_does_not_move_the_dark_fit():
    darks = simulate_frames(even(0, 128), PAPER, 60, rng=1).data
    marked, masked = spoilt(darks, HUGE[0], np.s_[:3, 10, 10])
    assert emccd_dark_fit(marked) == emccd_dark_fit(masked)


def test_it_does_not_scale_a_flat(frames):
    flat = np.ones(frames.shape[1:])
    flat[3, 4] = 1e20
    image, expected = (bayes_photon_count(frames, PAPER, flat=f) for f in (flat, None))
    assert np.argwhere(image.mask).tolist() == [[3, 4]]
    np.testing.assert_allclose(image.data[~image.mask], expected.data[~image.mask])
