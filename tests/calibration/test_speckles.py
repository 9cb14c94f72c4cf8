"""Speckles that fill the frame are no change of the camera, and hide no clear one."""

import numpy as np
import pytest

from emccdproc import EMCCDWarning, bayes_photon_count
from emccdproc.calibration.calibrate import calibrate_stack
from emccdproc.calibration.options import count_options
from emccdproc.io.parser import open_stack
from tests.plain_camera import Camera
from tests.scenes import per_frame, speckles

HIGH, LOW = Camera(84.0, 3.9, 0.004), Camera(27.0, 11.5, 0.01)
N_FRAMES = 600


def light_of(side, photons):
    inner = slice(32 - side // 2, 32 + side // 2)
    # Turned four ways, since the screens take longer than all else.
    images = np.concatenate([np.rot90(speckles(N_FRAMES // 4), k, (1, 2)) for k in range(4)])
    return photons * images[:, inner, inner] + 0.01


def assert_right(image, light, doubt=0.0):
    """Allow four errors of a plain sum, and 0.5% for what is left of flicker."""
    total = light.sum(dtype=float)
    assert image.data.sum() == pytest.approx(total, rel=0.005 + doubt + 4 * np.sqrt(3 / total))


@pytest.mark.parametrize("camera", [HIGH, LOW], ids=["high", "low"])
@pytest.mark.parametrize(("side", "photons"), [(32, 3000), (24, 12_000), (48, 10_000)])
@pytest.mark.quick_cases("32-3000", "12000-high")
def test_the_camera_stands(camera, side, photons):
    light = light_of(side, photons)
    frames = camera.expose(light)
    image = bayes_photon_count(frames, camera.model)
    assert_right(image, light)
    assert image.meta["EMNDROP"] == 0
    assert image.meta["EMSUMERR"] < 0.01 * light.sum()

    options = count_options(camera.model, None, None, None, None, ())
    calibration = calibrate_stack(open_stack(frames), options, unsteady=True)
    assert calibration.on_sky.speckled
    assert calibration.on_sky.noise.gain == camera.gain
    assert calibration.baseline.zero == pytest.approx(camera.bias, abs=0.03 * camera.read_noise)
    assert not calibration.baseline.trail.shares


@pytest.mark.parametrize("camera", [HIGH, LOW], ids=["high", "low"])
def test_a_zero_that_has_moved_is_found(camera):
    light = light_of(32, 3000)
    assert_right(bayes_photon_count(camera.expose(light) + 5, camera.model), light)


def test_a_gain_that_falls_in_the_night_is_followed():
    light = np.tile(light_of(64, 1000), (4, 1, 1))
    gain = per_frame(np.where(np.arange(len(light)) < len(light) // 2, 1, 0.85))
    image = bayes_photon_count(HIGH.expose(light, gain=gain), HIGH.model)
    assert_right(image, light, doubt=0.01)


@pytest.mark.parametrize("gain", [0.8, 1.2])
@pytest.mark.quick_cases("1.2")
def test_a_gain_that_has_drifted_since_the_darks_is_found(gain):
    light = light_of(64, 3000)
    with pytest.warns(EMCCDWarning, match="gain has drifted"):
        image = bayes_photon_count(HIGH.expose(light, gain=gain), HIGH.model)
    assert_right(image, light, doubt=3 * image.meta["EMSUMERR"] / light.sum())
    assert image.meta["EMSUMERR"] < 0.05 * light.sum()


def test_half_the_gain_does_not_pass_in_silence():
    frames = HIGH.expose(light_of(32, 3000), gain=0.5)
    with pytest.warns(EMCCDWarning, match="ADU per photon|uncertain by"):
        bayes_photon_count(frames, HIGH.model)
