"""Faults that vary across the chip, and those that are only reported."""

from dataclasses import replace

import numpy as np
import pytest

from emccdproc import (
    EMCCDModel,
    EMCCDWarning,
    bayes_photon_count,
    emccd_dark_fit,
    region_level,
    simulate_frames,
)
from tests.plain_camera import HIGH, LOW
from tests.scenes import PAPER, even


@pytest.mark.parametrize("camera", [HIGH, LOW])
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.quick_cases("0-camera0")
def test_a_gradient_of_cic_is_taken_off(camera, axis, tmp_path):
    cic = 0.04 * (np.indices((64, 64))[axis] / 63) ** 2
    model = emccd_dark_fit(camera.expose(cic, 400))
    model.write(tmp_path / "model.fits")
    assert EMCCDModel.read(tmp_path / "model.fits") == model
    frames = camera.expose(0.05 + cic, 200, seed=2)
    image, skipped = (bayes_photon_count(frames, model, skip=s) for s in ((), "cic_gradient"))
    quarters = [each.data.mean(1 - axis).reshape(4, -1).mean(1) / 200 for each in (image, skipped)]
    assert quarters[0] == pytest.approx(0.05, abs=0.005)
    assert np.ptp(quarters[1]) > 0.025
    assert image.meta["EMCICGRD"] == pytest.approx(200 * cic.std(), rel=0.2)
    assert region_level(frames, model, cic > 0.02)[0].value == pytest.approx(0.05, abs=0.005)


def test_a_gradient_of_cic_moves_with_the_frames():
    model = PAPER.replace(p_parallel=0.03, column_cic=np.linspace(-0.03, 0.03, 64))
    frames = simulate_frames(even(0.05), model, 300, rng=1)
    image = bayes_photon_count(frames, model, shifts=np.tile([0, 20], (300, 1)))
    assert image.data[:, 20:].mean() / 300 == pytest.approx(0.05, abs=0.002)


@pytest.mark.parametrize(("camera", "sky"), [(LOW, 0.5), (LOW, 8), (HIGH, 2)])
@pytest.mark.quick_cases("camera1")
def test_bias_is_told_from_light_without_darks(camera, sky, rng):
    columns, rows = rng.normal(0, camera.read_noise / 2, 48), rng.uniform(0.9, 1.1, (48, 1))
    model = emccd_dark_fit(camera.expose(sky * rows * even(1, 48), 600, offset=columns), lit=True)
    assert np.std(model.column_bias - columns) < 0.3 * columns.std()
    assert model.row_bias is None


@pytest.mark.parametrize(("shape", "line"), [((200, 64, 1), "row"), ((200, 1, 64), "column")])
def test_noise_that_a_line_shares_is_reported(shape, line, rng):
    with pytest.warns(EMCCDWarning, match=f"each {line} shares a noise of 3.[3-6] ADU"):
        model = emccd_dark_fit(LOW.expose(even(0), 200, offset=rng.normal(0, 3.45, shape)))
    assert model.errors["bias"] > 0.9 * 3.45 / np.sqrt(200 * 64)


def test_pick_up_is_reported_and_widens_the_errors(rng):
    y, x = np.indices((64, 64))
    pattern = HIGH.read_noise * np.sin(0.7 * x + 1.9 * y + rng.uniform(0, 7, (400, 1, 1)))
    with pytest.warns(EMCCDWarning, match="pick-up"):
        model = emccd_dark_fit(HIGH.expose(even(0), 400, offset=pattern))
    assert abs(model.adu_per_photon - HIGH.gain) < 4 * model.errors["adu_per_photon"]


@pytest.mark.parametrize("axis", [1, 2])
@pytest.mark.quick_cases("2")
def test_two_amplifiers_are_reported_and_widen_the_errors(axis):
    cameras = HIGH, replace(HIGH, gain=105, bias=425)
    halves = [camera.expose(even(0, 48), 300, seed=n) for n, camera in enumerate(cameras)]
    with pytest.warns(EMCCDWarning, match="two amplifiers"):
        model = emccd_dark_fit(np.concatenate(halves, axis))
    for camera in cameras:
        assert abs(model.adu_per_photon - camera.gain) < 2 * model.errors["adu_per_photon"]


def test_bright_frames_without_em_gain_are_no_small_gain(rng):
    frames = np.rint(500 + rng.poisson(300, (100, 128, 128)) + rng.normal(0, 4, (100, 128, 128)))
    with pytest.raises(ValueError, match="EM gain seems to be off"):
        emccd_dark_fit(frames.astype(np.uint16), lit=True)
