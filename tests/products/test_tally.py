"""The tally's laws, for a fixed calibration."""

import functools
import operator
import pickle
from concurrent.futures import ThreadPoolExecutor
from copy import copy, deepcopy

import numpy as np
import pytest
from astropy.nddata import CCDData
from hypothesis import given
from hypothesis import strategies as st

from emccdproc import EMCCDWarning, Tally, bayes_photon_count, simulate_frames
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


def with_settings(**cards):
    return CCDData(FRAMES[:5], unit="adu", meta=cards)


@pytest.mark.parametrize(
    ("before", "after"), [({"EMGAIN": 1000}, {"EMGAIN": 300}), ({"HSSPEED": 1}, {"HSSPEED": 17})]
)
def test_new_settings_are_named_once(before, after):
    tally = tally_of(with_settings(**before), FRAMES, with_settings(**before))
    change = f"{next(iter(after.values()))} against {next(iter(before.values()))}"
    with pytest.warns(EMCCDWarning, match=change):
        tally + tally_of(with_settings(**after))
    with pytest.warns(EMCCDWarning, match=change):
        copy(tally).add([FRAMES[0], with_settings(**after)])
    with pytest.warns(EMCCDWarning, match=change):
        tally.add(with_settings(**after))
    tally.add(with_settings(**after))
    assert tally.n_frames == 50


def test_later_settings_are_compared_with_the_darks_too():
    tally = Tally(MODEL.replace(settings={"EM gain": "1000"}))
    tally.add(FRAMES)
    with pytest.warns(EMCCDWarning, match="EM gain 300 against 1000"):
        tally.add(with_settings(EMGAIN=300))


@pytest.mark.parametrize(
    "option",
    [{"threshold": 40}, {"raw": True}, {"saturation": 9000}, {"skip": "trail"}, {"upsample": 2},
     {"overscan": [np.s_[:, :2], np.eye(40, dtype=bool)]}, {"flat": 1 + np.eye(40)}],
    ids=lambda option: next(iter(option)),
)  # fmt: skip
def test_only_tallies_with_the_same_options_add(option):
    plain, first, second = Tally(MODEL), Tally(MODEL, **option), Tally(MODEL, **deepcopy(option))
    for tally in (plain, first, second):
        tally.add(FRAMES)
    assert (first + second).n_frames == 60
    for pair in ((plain, first), (first, plain)):
        with pytest.raises(ValueError, match=f"differ in {next(iter(option))}"):
            operator.add(*pair)


def test_the_image_can_be_seen_while_a_generator_feeds_the_tally():
    tally, seen = Tally(MODEL), []

    def camera():
        # A display looks from its own thread while the camera waits for its next frame.
        with ThreadPoolExecutor(1) as display:
            for frame in FRAMES[:6]:
                yield frame
                seen.append(display.submit(tally.image).result(60).meta["NCOMBINE"])

    tally.add(camera())
    assert seen == [1, 2, 3, 4, 5, 6]


def test_several_threads_may_feed_one_tally(monkeypatch):
    monkeypatch.setattr("emccdproc.accumulate.runner._SAMPLES_PER_CHUNK", 15 * 40 * 40)
    # No chunk starts with a frame that another ends with, which would be a repeat in some orders.
    tally, pieces = tally_of(), [FRAMES, FRAMES[:3], FRAMES[3:], *FRAMES.reshape(-1, 3, 40, 40)] * 3
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(tally.add, pieces))
    assert_same_image(tally.image(), tally_of(*pieces).image(), tolerance=1e-4)
