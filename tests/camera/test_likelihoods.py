from dataclasses import replace

import numpy as np
import pytest

from emccdproc.calibration.sky import SkySums, sky_bins
from emccdproc.camera.cumulants import CumulantTerm
from emccdproc.camera.histogram_fit import SPREAD, HistogramTerm, parameters_of
from emccdproc.camera.likelihood import Prior, maximise
from emccdproc.camera.noise import Noise
from tests.plain_camera import LOW

NOISE = Noise(27, 11.5, 1.5, 0.003)


def sums_of(frames):
    cleaned = frames.astype(np.float32) - LOW.bias
    return SkySums.of(cleaned, np.ones(frames.shape[1:], bool), sky_bins(NOISE))


@pytest.mark.parametrize("kind", ["histogram", "cumulants"])
def test_the_score_is_the_slope_of_the_cost(kind):
    sums, values = sums_of(LOW.expose(np.full((32, 32), 1.6), 20)), parameters_of(NOISE, 0.5)
    values[SPREAD:] = 60, 0.002, 0.002
    term = CumulantTerm(sums.cumulants, values)
    if kind == "histogram":
        term = HistogramTerm(sky_bins(NOISE), sums.counts, NOISE)
        term.refine(values)
    free = np.ones(len(values), bool)
    slopes = [
        (term(values - step, free).cost - term(values + step, free).cost) / 2 / step.sum()
        for step in np.diag(values * 1e-4)
    ]
    assert term(values, free).score == pytest.approx(slopes, rel=0.02, abs=1e-6)


def test_priors_combine_by_their_weights_and_keep_to_bounds():
    one, other = np.eye(2)
    terms = [Prior(one, 1, 1), Prior(one, 4, 2), Prior(other, -3, 1)]
    solution = maximise(terms, np.ones(2), np.ones(2, bool), np.array([-np.inf, 0]))
    assert solution.values == pytest.approx([1.6, 0])
    assert solution.errors[0] == pytest.approx(0.8**0.5)


@pytest.mark.parametrize("n_frames", [3, 300])
def test_cumulants_and_shared_variances_follow_the_formulas(n_frames, rng):
    side = 1200 // round(n_frames**0.5)
    light = rng.uniform(0.5, 2.5, (side, side))
    wander = rng.normal(0, 8, (n_frames, 1, 1))
    sums, rate = sums_of(LOW.expose(light, n_frames, offset=wander)), light.mean() + LOW.cic
    measured = sums.cumulants
    assert measured.second == pytest.approx(11.5**2 + 2 * rate * 27**2, rel=0.01)
    assert measured.third == pytest.approx(6 * rate * 27**3, rel=0.04)
    by_frame, by_pixel, patches = sums.unevenness(replace(NOISE, parallel=rate))
    assert by_frame.offsets == pytest.approx(wander.var(), rel=0.1)
    assert by_pixel.light == pytest.approx(light.var() * 27**2, rel=0.03)
    assert (by_pixel.offsets, patches.light) == (0, 0)
