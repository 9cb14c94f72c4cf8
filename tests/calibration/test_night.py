"""The zero and the gain are followed through a night, and a change of the sky is neither."""

import numpy as np
import pytest

from emccdproc import (
    Tally,
    bayes_photon_count,
    count_each_frame,
    count_in_bins,
    emccd_dark_fit,
    frame_log,
    region_level,
)
from emccdproc.calibration.pieces import Series
from emccdproc.estimators.methods import METHODS
from tests.plain_camera import HIGH, LOW, Camera, smear_of
from tests.scenes import assert_same_image, even, per_frame, star

N = 480
TIME = np.arange(N)
STAR = 1500 * star((64, 64), 32, 32, 2.0)
GAINS = {
    "settling": 1 + 0.12 * np.exp(-TIME / 150),
    "drifting": np.linspace(1, 0.85, N),
    "halved": np.where(TIME < 200, 1, 0.5),
    "raised for a while": np.where((TIME > 150) & (TIME < 330), 1.6, 1),
}
# A model that is wrong by over 5% in the first frames is named, and rightly.
drifted = pytest.mark.filterwarnings("ignore:The gain has drifted")


@pytest.fixture(autouse=True)
def short_blocks(monkeypatch):
    """Let a small stack have several blocks, and be far longer than its first frames."""
    monkeypatch.setattr("emccdproc.accumulate.runner._SAMPLES_PER_CHUNK", 2**19)
    for module in "calibration.calibrate", "products.tally":
        monkeypatch.setattr(f"emccdproc.{module}.head_length", lambda shape: 100)


def assert_true_flux(image, truth, where=...):
    """Allow 0.5%, four errors of the pixels and three that they share."""
    error = np.sqrt(np.sum(image.uncertainty.array[where] ** 2))
    share = max(truth[where].sum() / truth.sum(), truth[where].size / truth.size)
    allowed = 0.005 * truth[where].sum() + 4 * error + 3 * share * image.meta["EMSUMERR"]
    assert image.data[where].sum() == pytest.approx(truth[where].sum(), abs=allowed)
    assert allowed < 0.06 * truth[where].sum()


@pytest.mark.parametrize(("camera", "sky"), [(HIGH, 0.05), (LOW, 0.3), (HIGH, 8)])
@pytest.mark.parametrize(
    ("where", "step"),
    [
        (np.s_[:1], 500),
        (np.s_[300:], 5000),
        (np.s_[40:41], -300),
        (np.s_[50:], 9),
        (np.s_[333:], -4),
    ],
    ids=str,
)
@pytest.mark.quick_cases("camera0", "5000-camera2", "-9-camera1")
def test_the_zero_is_followed_over_any_step(camera, sky, where, step):
    offsets = np.zeros(N)
    offsets[where] = step
    frames = camera.expose(even(sky), N, offset=per_frame(offsets))
    image = bayes_photon_count(frames, camera.model, skip="cosmic_rays")
    assert_true_flux(image, even(sky) * N)
    error = 4 * image.meta["EMZERERR"] + 0.002 * sky * camera.gain + 0.05
    assert image.meta["EMZERO"] == pytest.approx(400 + offsets.mean(), abs=error)
    assert image.data.std() == pytest.approx(image.uncertainty.array.mean(), rel=0.07)


@pytest.mark.parametrize("side", [5, 12])
def test_a_step_in_tiny_frames_with_a_trail_is_found_at_its_frame(side):
    offsets = np.where(np.arange(3000) < 1777, 0, 150)

    frames = HIGH.expose(even(0.1, side), 3000, offset=per_frame(offsets), smear=smear_of([0.2]))
    log = frame_log(frames, HIGH.model.replace(trail=0.2))
    np.testing.assert_allclose(log["zero"], 400 + offsets, atol=1)


@drifted
@pytest.mark.parametrize(("camera", "sky"), [(HIGH, 0.2), (LOW, 0.5), (HIGH, 6)])
@pytest.mark.parametrize("course", GAINS)
@pytest.mark.quick_cases("settling-camera0", "drifting-camera1", "halved-camera2", "while-camera0")
def test_the_gain_is_followed(camera, sky, course):
    light, gains = sky + STAR, GAINS[course]
    frames = camera.expose(light, N, gain=per_frame(gains))
    image = bayes_photon_count(frames, camera.model)
    assert_true_flux(image, light * N, STAR > 5)
    assert_true_flux(image, light * N, STAR < 0.01)
    assert image.meta["EMADUSRC"] == "sky"
    assert image.meta["EMADUPH"] == pytest.approx(
        camera.gain * gains.mean(), abs=4 * image.meta["EMADUERR"]
    )
    misses = frame_log(frames, camera.model)["gain"] / camera.gain / gains - 1
    assert np.quantile(np.abs(misses), 0.9) < 0.03


@drifted
@pytest.mark.parametrize("course", ["drifting", "halved"])
def test_a_steady_star_stays_steady_in_bins(course):
    frames = HIGH.expose(0.3 + STAR, N, gain=per_frame(GAINS[course]))
    fluxes = count_in_bins(frames, HIGH.model, 60).data[:, STAR > 0.5].sum(axis=1)
    np.testing.assert_allclose(fluxes, 60 * (0.3 + STAR)[STAR > 0.5].sum(), rtol=0.025)


@pytest.mark.parametrize("camera", [HIGH, LOW])
@pytest.mark.parametrize(
    "sky",
    [0.05 + 15 * np.exp(-TIME / 80), 0.05 + 8 * np.clip(TIME / 200 - 1, 0, 1),
     0.05 + 3.0 * (TIME % 40 == 5), 2 * np.exp(-3 * np.sin(TIME / 30) ** 2)],
    ids=["dusk", "moonrise", "pulses", "cloud"],
)  # fmt: skip
def test_a_changing_sky_is_no_change_of_the_camera(camera, sky):
    light = per_frame(sky) * np.linspace(0.8, 1.2, 64) * np.ones((64, 1))
    frames = camera.expose(light)
    image, log = bayes_photon_count(frames, camera.model), frame_log(frames, camera.model)
    assert_true_flux(image, light.sum(axis=0))
    pulls = (image.data - light.sum(axis=0)) / image.uncertainty.array
    assert pulls.std() == pytest.approx(1, abs=0.08)
    assert (image.meta["EMADUPH"], image.meta["EMNDROP"]) == (camera.gain, 0)
    np.testing.assert_allclose(log["zero"], 400, atol=1)
    np.testing.assert_allclose(log["sky"], sky, rtol=0.25, atol=0.06)


@pytest.mark.parametrize("depth", [8, 14])
def test_a_zero_that_sinks_under_the_sky_is_no_change_of_gain(depth):
    camera, light = Camera(10, 8, 0.02), even(1.2)
    wander = 3 * np.sin(TIME / 5) - depth * np.exp(-(((TIME - 300) / 40) ** 2))
    frames = camera.expose(light, N, offset=per_frame(wander))
    np.testing.assert_allclose(frame_log(frames, camera.model)["gain"], 10, rtol=0.05)
    total = bayes_photon_count(frames, camera.model)
    assert total.data.sum() == pytest.approx(
        N * light.sum(), abs=0.01 * N * light.sum() + 4 * total.meta["EMSUMERR"]
    )


def test_the_zero_is_fitted_once_dusk_has_passed():
    sky = 0.05 + 20 * np.exp(-TIME / 60)
    cube = count_in_bins(LOW.expose(per_frame(sky) * even(1), offset=3), LOW.model, 80)
    assert cube.data[-1].mean() == pytest.approx(sky[-80:].sum(), rel=0.08)


def test_a_night_tells_the_gain_better_than_its_first_frames(monkeypatch):
    monkeypatch.setattr("emccdproc.calibration.calibrate.head_length", lambda shape: 8)
    model = emccd_dark_fit(HIGH.expose(even(0), 10, seed=2))
    frames = HIGH.expose(even(0.1), N)
    first, night = (bayes_photon_count(some, model).meta for some in (frames[:8], frames))
    assert night["EMADUERR"] < first["EMADUERR"] / 3
    assert night["EMADUPH"] == pytest.approx(HIGH.gain, abs=4 * night["EMADUERR"])


@pytest.mark.filterwarnings("ignore:.*left out as bad")
def test_threads_streams_dask_and_a_tally_agree_on_a_bad_night():
    da = pytest.importorskip("dask.array")
    offsets = per_frame(np.where(TIME < 300, 0, 70))
    frames = HIGH.expose(0.2 + STAR, N, gain=per_frame(GAINS["halved"]), offset=offsets)
    # Frames 128 and 256 begin blocks.
    frames[128], frames[255:258], frames[400] = frames[127], frames[254], 0
    expected, tally = bayes_photon_count(frames, HIGH.model, threads=1), Tally(HIGH.model)
    for piece in np.split(frames, [7, 128, 129, 256, 470]):
        tally.add(piece)
    sources = frames, iter(frames), da.from_array(frames, (37, 64, 64))
    for image in (tally.image(), *(bayes_photon_count(s, HIGH.model, threads=3) for s in sources)):
        assert image.meta["EMNDROP"] == 5
        assert_same_image(image, expected)


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"threshold"}))
@pytest.mark.quick_cases("unbiased", "bayes_threshold")
def test_every_method_follows_the_gain(method):
    steady, halved = (
        HIGH.expose(even(0.1), N, gain=gain) for gain in (1, per_frame(GAINS["halved"] * 0.98))
    )
    # These two have a bias of their own, which depends on the gain.
    tolerance = 0.05 if method in ("basden", "linear_threshold") else 0.015
    expected = bayes_photon_count(steady, HIGH.model, method=method).data.mean()
    image = bayes_photon_count(halved, HIGH.model, method=method)
    assert image.data.mean() == pytest.approx(expected, rel=tolerance)
    expected, level = (region_level(f, HIGH.model, method=method)[0] for f in (steady, halved))
    assert level.value == pytest.approx(expected.value, rel=tolerance)


def test_each_frame_follows_the_gain():
    frames = HIGH.expose(even(0.3), N, gain=per_frame(GAINS["halved"]))
    cube = count_each_frame(frames, HIGH.model).data
    assert cube[:200].mean() == pytest.approx(cube[200:].mean(), rel=0.01)


@pytest.mark.parametrize(("name", "card"), [("gain_drift", "EMADUPH"), ("level", "EMZERO")])
def test_following_can_be_switched_off(name, card):
    camera = Camera(84.0, 3.9, 0.01)
    offsets, gains = per_frame(np.where(TIME < 300, 0, 3)), per_frame(np.where(TIME < 300, 1, 0.8))
    frames = camera.expose(even(0.2), N, offset=offsets, gain=gains)
    stated = {"EMADUPH": camera.gain, "EMZERO": camera.bias}
    header = bayes_photon_count(frames, camera.model, skip=name).meta
    assert [key for key in stated if header[key] == stated[key]] == [card]


@pytest.mark.parametrize("sigmas", [-9, 9])
def test_one_stray_piece_is_no_step_of_the_gain(sigmas, rng):
    values, nothing = 0.05 * rng.normal(size=64), np.zeros(64)
    values[40] = 0.05 * sigmas
    series = Series(*Series.weighted(nothing + 0.05**-2, values, (0, 0, 0, 0)))
    assert series.lasting_runs().tolist() == [0, 64]


def test_a_read_noise_that_light_has_hidden_gives_no_wild_gain():
    light = per_frame(np.where((TIME > 200) & (TIME < 230), 0.3, 20)) * even(1)
    model = emccd_dark_fit(HIGH.expose(light[:100]), lit=True)
    log = frame_log(HIGH.expose(light), model)
    np.testing.assert_allclose(log["gain"], HIGH.gain, rtol=0.5)


@pytest.mark.filterwarnings("ignore:The zero of frames")
@pytest.mark.parametrize("distance", [-150, 100, 2000])
def test_behind_a_trail_the_flux_does_not_depend_on_how_far_the_zero_has_moved(distance):
    frames, model = (
        LOW.expose(even(0.03, 32), N, smear=smear_of([0.15])),
        LOW.model.replace(trail=0.15),
    )
    near, far = (bayes_photon_count(frames + np.int32(by), model) for by in (20, distance))
    assert far.data.sum() == pytest.approx(near.data.sum(), rel=0.01)


@pytest.mark.parametrize(("camera", "sky"), [(HIGH, 12), (LOW, 0.02)])
@pytest.mark.parametrize("place", [(8.3, 6.6), (20, 9), (14.5, 7.7), (11, 11)])
@pytest.mark.quick_cases("place0", "camera1")
def test_the_wings_of_a_new_star_do_not_pass_for_a_higher_gain(camera, sky, place):
    # Only a strip of a sloping sky is measured, so one patch of it weighs much.
    slope, time = np.linspace(0.7, 1.3, 24), np.arange(900)
    light = sky * slope + per_frame(time >= 780) * 6000 * star((24, 24), *place, 1.4)
    log = frame_log(camera.expose(light), camera.model)
    np.testing.assert_allclose(log["gain"], camera.gain, rtol=0.02)
    np.testing.assert_allclose(log["zero"], camera.bias, atol=1)
