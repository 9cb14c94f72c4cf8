"""Each kernel against its twin, also at edges and with missing samples."""

import numpy as np
import pytest

from emccdproc._utils.arrays import read_only
from emccdproc.bias.baseline import Baseline
from emccdproc.bias.trail import Trail
from emccdproc.calibration.threshold import ThresholdGrid
from emccdproc.camera.model import noise_of
from emccdproc.estimators.methods import estimator_for
from emccdproc.photometry import counting
from emccdproc.photometry.counting import Stamps, count, neighbours_in
from emccdproc.photometry.stamps import cut
from tests.photometry import twins
from tests.plain_camera import HIGH, LOW
from tests.scenes import star


@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
@pytest.mark.parametrize("trail", [Trail(), Trail((0.2, 0.05)), Trail((0.2, 0.05), -1)])
@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (12, 19)])
def test_cut(dtype, trail, shape, rng):
    samples = rng.integers(0, 900, (40, *shape)).astype(dtype)
    if dtype is np.float32:
        samples[rng.random(samples.shape) < 0.1] = np.nan
    baseline = Baseline(0.0, rng.normal(0, 3, shape).astype(np.float32), trail)
    zeros, skipped = rng.normal(400, 5, 40), rng.random(shape) < 0.1
    corners = rng.integers(-12, 24, (40, 2))
    stamps = cut(read_only(samples), zeros, baseline.pattern, skipped, corners, (7, 9))
    expected = twins.cut(baseline.subtract(read_only(samples), zeros), skipped, corners, (7, 9))
    np.testing.assert_allclose(stamps, expected, atol=1e-3)


def stamps_of(camera, flux, rng):
    noise, profile = noise_of(camera.model), star((9, 11), 4, 5).ravel()
    responses, response_of = rng.uniform(0.7, 1.3, (3, 99)), rng.integers(3, size=60)
    light = (0.1 + flux * profile) * responses[response_of]
    photons = (camera.expose(light) - camera.bias - noise.dark_mean) / noise.gain
    photons[rng.random(photons.shape) < 0.05] = np.nan
    weights = np.pad(rng.random((2, 5, 7)), [(0, 0), (2, 2), (2, 2)]).reshape(2, -1)
    arrays = photons, responses, response_of, weights, rng.integers(2, size=60), profile, profile
    stamps = Stamps(*(a.astype(np.float32) if a.dtype.kind == "f" else a for a in arrays))
    return stamps, estimator_for("unbiased", ThresholdGrid(noise, 11.5, None))


@pytest.mark.parametrize("camera", [HIGH, LOW])
@pytest.mark.parametrize(("flux", "trail_axis"), [(0, 0), (20, 1), (3000, 1)])
def test_count(camera, flux, trail_axis, rng, monkeypatch):
    stamps, estimator = stamps_of(camera, flux, rng)
    tables = counting.tables_for(estimator, 1.2, 1)
    monkeypatch.setattr(counting, "tables_for", lambda *_: tables)
    edges, neighbours = np.array([0, 1, 3, 10, 60]), neighbours_in((9, 11), trail_axis)
    expected = twins.count(stamps, edges, neighbours, estimator, tables)
    totals = count(stamps, edges, neighbours, estimator, 1)
    np.testing.assert_allclose(totals, expected, rtol=1e-3, atol=1e-3)


def test_count_refuses_weights_without_a_margin(rng):
    stamps, estimator = stamps_of(HIGH, 5, rng)
    stamps.weights[0, 3] = 1
    with pytest.raises(ValueError, match="margin"):
        count(stamps, np.array([0, 60]), neighbours_in((9, 11), 1), estimator, 1)
