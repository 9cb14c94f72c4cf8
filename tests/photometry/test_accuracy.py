"""The figures of light curves in ``docs/performance.rst``."""

import numpy as np
import pytest
from photutils.aperture import CircularAnnulus, CircularAperture

from emccdproc import light_curve
from tests.plain_camera import HIGH, LOW
from tests.scenes import per_frame, star

pytestmark = pytest.mark.statistical
CLOCK = {"start": "2026-03-01", "cycle": 0.1}
STAR, SPOT = star((17, 17), 8, 8, 1.3), CircularAperture((8, 8), 5)


def both_methods(frames, camera):
    for method in ("unbiased", "proportional"):
        curve = light_curve(frames, camera.model, SPOT, 1, method=method, track=False, **CLOCK)
        yield curve["flux"].value


@pytest.mark.parametrize(("camera", "most"), [(HIGH, 0.66), (LOW, 0.78)])
def test_the_variance_of_single_frames(camera, most, record_property):
    counted, plain = both_methods(camera.expose(0.1 + 2 * STAR, 30_000), camera)
    ratio, linked = counted.var() / plain.var(), np.corrcoef(counted[1:], counted[:-1])[0, 1]
    bias = np.mean(counted - plain)
    record_property("figures", f"variance {ratio:.3f}, bias {bias:.3f}, lag 1 {linked:.3f}")
    assert ratio < most
    assert abs(bias) < 0.05
    assert abs(linked) < 4 / np.sqrt(len(plain))


@pytest.mark.parametrize("camera", [HIGH, LOW])
def test_the_depth_of_events_of_one_frame(camera, record_property):
    errors = []
    for usual, event in (8, 0), (20, 0), (50, 0), (2, 12), (2, 30), (10, 60):
        flux = np.where(np.arange(12_000) % 6 == 3, event, usual)
        counted, plain = both_methods(camera.expose(0.1 + per_frame(flux) * STAR), camera)
        # The plain sum is unbiased in every frame, and shares most of the noise.
        excess = counted - plain
        errors.append(
            (excess[flux == event].mean() - excess[flux == usual].mean()) / (event - usual)
        )
    record_property("figures", f"depths off by {np.round(100 * np.array(errors), 1)}%")
    assert np.abs(errors).max() < 0.03


def test_optimal_weights(record_property):
    light = 0.3 + 3 * star((25, 50), 12, 12, 1.3) + 300 * star((25, 50), 12, 37, 1.3)
    frames, ring = HIGH.expose(light, 5000), CircularAnnulus((12, 12), 7, 12)
    target, other = CircularAperture([(12, 12), (37, 12)], 5)
    options = {"background": ring, "comparison": other, **CLOCK}
    plain, best = (
        light_curve(frames, HIGH.model, target, 1, **options, **more)["flux"].value
        for more in ({"method": "proportional"}, {"weights": "optimal"})
    )
    record_property("figures", f"variance {best.var() / plain.var():.3f}, mean {best.mean():.2f}")
    assert best.var() < 0.3 * plain.var()
    assert best.mean() == pytest.approx(3, abs=4 * best.std() / np.sqrt(len(best)))
