"""The meter reads a known camera rightly, and its errors are true, under any sky."""

from dataclasses import replace

import numpy as np
import pytest

from emccdproc._utils.arrays import read_only
from emccdproc.bias.baseline import Baseline
from emccdproc.bias.probe import Probe
from emccdproc.calibration import pieces
from emccdproc.calibration.meter import FrameMeter
from emccdproc.calibration.reading import measure
from emccdproc.calibration.screening import used_to
from emccdproc.camera.model import noise_of
from tests.plain_camera import Camera
from tests.scenes import even, star


def gains_read(camera, frames, flux):
    noise, shape = noise_of(camera.model), frames.shape[1:]
    probe = Probe.over(np.ones(shape, bool), replace(noise, parallel=flux))
    meter = FrameMeter(Baseline(camera.bias, np.zeros(shape, np.float32)), noise, probe=probe)
    readings = measure(used_to(meter, frames), frames, np.arange(len(frames)))
    return pieces.Series(*readings.pieces[:, pieces.GAIN].T)


@pytest.mark.parametrize("photon", [1.2, 4, 20])
@pytest.mark.parametrize(("flux", "change"), [(0.1, 0), (0.7, 0.02), (2.5, -0.02), (15, 0)])
def test_the_gain_is_read_with_a_true_error(photon, flux, change):
    camera = Camera(10.0 * photon, 10.0, 0.01)
    frames = read_only(camera.expose(even(flux), 200, gain=1 + change, seed=round(photon)))
    series = gains_read(camera, frames, flux)
    mean = series.whole()
    assert mean.value == pytest.approx(np.log1p(change), abs=4 * mean.noise.item())
    assert np.std((series.value - mean.value) / series.noise) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("fwhm", [2.2, 3, 5])
@pytest.mark.parametrize("flux", [0.05, 3])
def test_stars_and_a_gradient_in_the_probe_are_no_gain(fwhm, flux, rng):
    camera, places = Camera(80.0, 4.0, 0.01), rng.uniform(0, 64, (2, 12))
    stars = np.geomspace(3, 3000, 12)[:, None, None] * star((64, 64), *places, fwhm / 2.355)
    light = flux * np.linspace(0.7, 1.3, 64) + stars.sum(axis=0)
    mean = gains_read(camera, read_only(camera.expose(light, 200)), flux).whole()
    assert abs(mean.value) < 4 * np.hypot(mean.noise, mean.doubt)
    assert mean.doubt < 0.03
