"""The gain, the zero and their errors, from darks to image, on a camera that is not our own."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

from emccdproc import (
    EMCCDModel,
    EMCCDWarning,
    Tally,
    bayes_photon_count,
    emccd_dark_fit,
    simulate_frames,
)
from tests.plain_camera import HIGH, LOW, Camera
from tests.scenes import PAPER, assert_unit_normal, even, star

FAINT_PHOTON = Camera(43.2, 36, 0.02)


def total_pull(image, truth):
    error = np.hypot(np.linalg.norm(image.uncertainty.array), image.meta["EMSUMERR"])
    return (image.data.sum() - truth) / error


@pytest.mark.parametrize("with_darks", [True, False])
@pytest.mark.parametrize(("camera", "sky"), [(FAINT_PHOTON, 0.6), (FAINT_PHOTON, 3), (HIGH, 12)])
@pytest.mark.quick_cases("0.6-True", "3-False")
def test_the_gain_is_found_where_there_is_no_peak(camera, sky, with_darks):
    frames = camera.expose(even(sky), 150, seed=2)
    model = emccd_dark_fit(
        camera.expose(even(0), 150) if with_darks else frames, lit=not with_darks
    )
    image = bayes_photon_count(frames, model)
    meta, cic = image.meta, 0 if with_darks else camera.cic
    assert abs(meta["EMADUPH"] - camera.gain) < 4 * meta["EMADUERR"] < 0.1 * camera.gain
    assert abs(meta["EMZERO"] - camera.bias) < 4 * meta["EMZERERR"]
    assert abs(total_pull(image, (sky + cic) * frames.size)) < 4
    assert (meta["EMSTRUCT"], meta["EMTRAIL"], meta["EMADUSRC"]) == (0, 0, "model")
    assert "agrees" in meta["EMADUCHK"]


@pytest.mark.statistical
@pytest.mark.parametrize(("camera", "sky"), [(HIGH, 0.05), (LOW, 0.3), (LOW, 8)])
def test_shared_errors_match_the_scatter(camera, sky, record_property):
    pulls = []
    for seed in range(40):
        model = emccd_dark_fit(camera.expose(even(0, 32), 100, seed=2 * seed))
        image = bayes_photon_count(camera.expose(even(sky, 32), 100, seed=2 * seed + 1), model)
        gain = (image.meta["EMADUPH"] - camera.gain) / image.meta["EMADUERR"]
        zero = (image.meta["EMZERO"] - camera.bias) / image.meta["EMZERERR"]
        pulls.append([gain, zero, total_pull(image, sky * 100 * 32**2)])
    record_property("figures", f"gain, zero and total scatter by {np.std(pulls, 0).round(2)}")
    for column in np.transpose(pulls):
        assert_unit_normal(column)


@pytest.mark.parametrize(("camera", "sky"), [(HIGH, 5), (LOW, 3), (HIGH, 30)])
@pytest.mark.parametrize("drift", [0.85, 1.15])
def test_a_drift_shows_under_a_bright_sky(camera, sky, drift):
    frames = replace(camera, gain=drift * camera.gain).expose(even(sky), 200)
    with pytest.warns(EMCCDWarning, match="gain has drifted"):
        image = bayes_photon_count(frames, camera.model)
    assert abs(total_pull(image, sky * frames.size)) < 4
    assert "differs" in image.meta["EMADUCHK"]


@pytest.mark.parametrize("sky", [8, 30])
def test_a_bias_in_photons_shows_under_a_bright_sky(sky):
    with pytest.warns(EMCCDWarning, match="bias is in ADU"):
        image = bayes_photon_count(HIGH.expose(even(sky), 100), HIGH.model.replace(bias=4.8))
    assert abs(total_pull(image, sky * 100 * 64**2)) < 4


@pytest.mark.parametrize("sky", [0.3, 4, 20])
def test_cloud_and_a_wandering_zero_are_no_higher_gain(sky, rng):
    clear, wander = rng.gamma(9, 1 / 9, (400, 1, 1)), rng.normal(0, 6, (400, 1, 1))
    light = sky * clear * np.linspace(0.8, 1.2, 48) * even(1, 48)
    image = bayes_photon_count(LOW.expose(light, offset=wander), LOW.model)
    assert image.meta["EMADUPH"] == LOW.gain
    assert image.data.sum() == pytest.approx(light.sum(), rel=0.015)


@pytest.mark.parametrize("in_step", [0, 0.3, 0.6])
@pytest.mark.parametrize("camera", [Camera(22, 7.8, 0.02), Camera(45, 6, 0.02), HIGH])
@pytest.mark.quick_cases("camera0-0.6", "camera2-0.3")
def test_a_zero_that_happens_to_move_with_the_cloud_adds_no_light(in_step, camera, rng):
    clear = np.exp(-0.65 * rng.normal(size=(600, 1, 1)) ** 2)
    wander = 4 * (in_step * (clear - clear.mean()) / clear.std() + rng.normal(size=clear.shape))
    model, light = emccd_dark_fit(camera.expose(even(0, 48), 400, seed=2)), 3 * clear * even(1, 48)
    image = bayes_photon_count(camera.expose(light, offset=wander), model.replace(bias=403))
    assert abs(total_pull(image, light.sum())) < 4


def test_a_stated_model_stands_and_has_no_errors(frames):
    meta = bayes_photon_count(frames, PAPER).meta
    assert (meta["EMADUPH"], meta["EMZERO"]) == (84.03, 500)
    assert (meta["EMADUERR"], meta["EMZERERR"], meta["EMSUMERR"]) == (0, 0, 0)


@pytest.mark.parametrize(
    ("shape", "model", "skip"),
    [((3, 4, 4), PAPER, ()), ((20, 32, 32), EMCCDModel(84, 0, 500), ()),
     ((20, 32, 32), PAPER, "gain_drift")],
)  # fmt: skip
def test_the_header_says_when_the_gain_was_not_checked(shape, model, skip):
    frames = simulate_frames(np.full(shape, 0.2), model, shape[0], rng=1)
    check = bayes_photon_count(frames, model, skip=skip).meta["EMADUCHK"]
    assert check.startswith("could not be checked")


def test_an_uncertain_total_warns_unless_there_is_no_light():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EMCCDWarning)
        model = emccd_dark_fit(HIGH.expose(even(0, 16), 12))
    with pytest.warns(EMCCDWarning, match="EMSUMERR"):
        bayes_photon_count(HIGH.expose(even(20, 4), 5, seed=2), model)
    assert bayes_photon_count(HIGH.expose(even(0, 16), 50, seed=2), model).meta["EMSUMERR"] > 0


def test_frames_that_come_round_again_are_no_other_camera():
    frames = np.tile(HIGH.expose(0.1 + 5 * star((24, 24), 12, 12), 10), (40, 1, 1))
    assert bayes_photon_count(frames, HIGH.model).meta["EMADUPH"] == HIGH.gain


def test_tallies_add_though_each_has_refined_the_model():
    model = emccd_dark_fit(HIGH.expose(even(0), 200))
    tallies = [Tally(model), Tally(model)]
    for seed, tally in enumerate(tallies):
        tally.add(HIGH.expose(even(0.1), 100, seed=seed + 2))
        tally.empty_copy()
    assert tallies[0].image().meta["EMADUPH"] != tallies[1].image().meta["EMADUPH"]
    assert (tallies[0] + tallies[1]).image().data.mean() == pytest.approx(20, rel=0.02)
