"""The test for flicker in the first frames."""

from dataclasses import replace

import numpy as np
import pytest

from emccdproc import simulate_frames
from emccdproc.calibration.contrast import measure_contrast
from emccdproc.calibration.limits import mean_images
from emccdproc.camera.model import noise_of
from tests.scenes import LOW_GAIN, PAPER, even, star

SHAPE = (200, 32, 32)
STAR = star(SHAPE[1:], 16, 16)


def cleaned(light, model, rng):
    return simulate_frames(light, model, SHAPE[0], rng=rng).data - np.float32(model.bias)


def contrast_of(frames, noise):
    return measure_contrast(frames, mean_images(frames)[1] / noise.gain, noise)


@pytest.mark.parametrize("model", [PAPER, LOW_GAIN])
@pytest.mark.parametrize("sky", [0.02, 3])
@pytest.mark.parametrize("fault", ["zero", "rows", "trail", "cosmic rays", "gaps"])
def test_the_cameras_faults_are_no_flicker(fault, sky, model, rng):
    frames = cleaned(sky + 50 * STAR, model, rng)
    if fault in ("zero", "rows"):
        frames += rng.normal(0, model.read_noise, (SHAPE[0], 1 if fault == "zero" else 32, 1))
    elif fault == "trail":
        frames[:, 1:] -= 0.2 * frames[:, :-1]
    elif fault == "cosmic rays":
        frames[::20] += 1000 * model.adu_per_photon * star(SHAPE[1:], *rng.uniform(0, 32, (2, 10)))
    else:
        frames[::7], frames[rng.random(SHAPE) < 0.05] = np.nan, np.nan
    noise = noise_of(model)
    wrong = replace(noise, gain=0.8 * noise.gain, read_noise=0.8 * noise.read_noise)
    assert contrast_of(frames, wrong) is None


@pytest.mark.parametrize("model", [PAPER, LOW_GAIN])
@pytest.mark.parametrize("light", [even(0.5, 32), 100 * STAR])
def test_cloud_is_measured(light, model, rng):
    frames = cleaned(light * rng.gamma(1 / 0.4**2, 0.4**2, (SHAPE[0], 1, 1)), model, rng)
    assert contrast_of(frames, noise_of(model)) == pytest.approx(0.4, abs=0.1)


def test_a_star_that_moves_is_seen(rng):
    light = 0.05 + 30 * star(SHAPE[1:], *rng.normal(16, 1, (2, SHAPE[0])))
    assert contrast_of(cleaned(light, PAPER, rng), noise_of(PAPER)) > 0.2
