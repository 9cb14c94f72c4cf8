"""The errors, the false alarms and the limits of double stars, over many draws."""

import numpy as np
import pytest

from emccdproc import contrast_curve, fit_binary
from tests.lucky.doubles import CAMERA, frames_of, light_of, line, pair
from tests.plain_camera import Camera
from tests.scenes import assert_unit_normal

pytestmark = pytest.mark.statistical

LOW_GAIN = Camera(27.0, 11.5, 0.01)
N_FRAMES = 160


def offset_of(separation, rng):
    angle = rng.uniform(0, 2 * np.pi)
    return separation * np.sin(angle), separation * np.cos(angle)


def test_errors_match_the_scatter(rng, record_property):
    pulls = []
    for seed in range(40):
        truth = (*offset_of(rng.uniform(3, 20), rng), rng.uniform(0.15, 0.6))
        light = light_of(pair(*truth, rng.uniform(1000, 3000)), N_FRAMES, rng=rng)
        fit = fit_binary((CAMERA, LOW_GAIN)[seed % 2].expose(light, seed=seed), None)
        names = zip(("dy", "dx", "flux_ratio"), truth, strict=True)
        pulls.append([(getattr(fit, name) - true) / fit.errors[name] for name, true in names])
    pulls = np.array(pulls)
    record_property("figures", f"scatter over error of dy, dx, ratio: {pulls.std(axis=0).round(2)}")
    assert_unit_normal(pulls[:, :2])
    assert_unit_normal(pulls[:, 2])


def test_smeared_single_stars_have_no_companions(rng):
    for seed in range(30):
        length = rng.uniform(1, 7) * (rng.random(N_FRAMES) if seed % 2 else 1)
        options = {"smear": line(length, rng.uniform(0, np.pi)), "rng": rng, "wraps": True}
        frames = frames_of([(0, 0, rng.uniform(1000, 3000))], N_FRAMES, seed, **options)
        assert not fit_binary(frames, None).detected


@pytest.mark.parametrize("separation", [2.5, 4, 10, 25])
def test_a_companion_at_the_limit_has_five_sigma(separation, rng, record_property):
    curve = contrast_curve(frames_of([(0, 0, 2000)], N_FRAMES, rng=rng), None)
    ratio = 10 ** (-0.4 * np.interp(separation, curve["separation"], curve["delta_mag"]))
    # Half as bright again, so that the companion and not the noise is the highest peak.
    brighter, n_draws = 1.5, 8
    stars = (pair(*offset_of(separation, rng), brighter * ratio) for _ in range(n_draws))
    found = [
        fit_binary(frames_of(each, N_FRAMES, n, rng=rng), None) for n, each in enumerate(stars)
    ]
    sigmas = np.median([fit.significance for fit in found]) / brighter
    record_property("figures", f"{sigmas:.1f} sigma at the limit")
    # The median is good to 0.4, and the curve to a tenth.
    assert sigmas == pytest.approx(5, abs=1.5)
