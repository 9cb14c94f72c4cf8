"""The tally's laws, for a fixed calibration."""

import functools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from emccdproc import Tally, bayes_photon_count, simulate_frames
from tests.scenes import PAPER, assert_same_image, even, star

MODEL = PAPER.replace(trail=0.1, row_bias=np.linspace(-1, 1, 40))
LIGHT = 0.05 + 20 * star((40, 40), 20, 20)
FRAMES = simulate_frames(
    LIGHT, MODEL, 30, rng=1, cosmic_rate=0.1, level_offsets=np.arange(30) / 9
).data


@functools.cache
def calibrated():
    tally = Tally(MODEL)
    tally.add(FRAMES)
    return tally.empty_copy()


def tally_of(*pieces):
    tally = calibrated().empty_copy()
    for piece in pieces:
        tally.add(piece)
    return tally


@given(st.permutations(range(30)), st.sets(st.integers(1, 29), min_size=1, max_size=5))
def test_order_and_chunking_change_nothing(order, cuts):
    pieces, expected = np.split(FRAMES[order], sorted(cuts)), tally_of(FRAMES).image()
    assert_same_image(tally_of(*pieces).image(), expected)
    assert_same_image((tally_of(*pieces[1:]) + tally_of(pieces[0])).image(), expected)


@given(st.integers(0, 1000), st.floats(0, 0.5), st.sampled_from([0, 65535, np.nan]))
def test_what_lies_under_a_mask_changes_nothing(seed, share, rubbish):
    mask = np.random.default_rng(seed).random(FRAMES.shape) < share
    expected = tally_of(np.ma.array(FRAMES, mask=mask)).image()
    assert_same_image(
        tally_of(np.ma.array(np.where(mask, rubbish, FRAMES), mask=mask)).image(), expected
    )
    assert_same_image(tally_of(np.where(mask, np.nan, FRAMES)).image(), expected)


def test_missing_samples_scale_a_pixel_up_and_grow_its_error():
    frames = simulate_frames(even(0.5), PAPER, 100, rng=1).data.astype(float)
    frames[25:, :32] = frames[:, 0, 0] = np.nan
    image = bayes_photon_count(frames, PAPER)
    errors = image.uncertainty.array
    assert np.argwhere(image.mask).tolist() == [[0, 0]]
    assert np.isfinite(image.data + errors).all()
    assert image.data[1:32].mean() == pytest.approx(50, abs=1.5)
    assert errors[1:32].mean() / errors[32:].mean() == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("method", ["unbiased", "bayes_threshold"])
def test_live_frames_give_the_image_of_the_step(method):
    frames = simulate_frames(even(0.1, 256), PAPER, 150, rng=1).data
    tally, buffer = Tally(PAPER), np.empty_like(frames[0])
    for n, frame in enumerate(frames):
        buffer[:] = frame
        tally.add(buffer)
        if n in (0, 99):
            assert tally.image().meta["NCOMBINE"] == n + 1
            tally = pickle.loads(pickle.dumps(tally))
    assert_same_image(tally.image(method=method), bayes_photon_count(frames, PAPER, method=method))


def test_sums_stay_exact_over_ten_million_frames():
    tally = Tally(PAPER)
    tally.add(simulate_frames(even(0.3, 16), PAPER, 20_000, rng=1))
    tally.add(simulate_frames(even(0.3, 16), PAPER, 12_768, rng=2))
    first = tally.image(method="proportional").data
    for _ in range(9):
        tally = tally + tally
    assert tally.n_frames == 512 * 32768
    np.testing.assert_allclose(tally.image(method="proportional").data, 512 * first, rtol=1e-12)


def test_misuse_is_refused():
    with pytest.raises(ValueError, match="empty"):
        Tally(PAPER).image()
    with pytest.raises(ValueError, match="shape"):
        tally_of(FRAMES, FRAMES[:, :5])
    with pytest.raises(ValueError, match="different models"):
        tally_of(FRAMES) + Tally(PAPER)
