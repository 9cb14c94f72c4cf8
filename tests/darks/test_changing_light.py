"""Without darks, the camera is fitted on frames whose light changes."""

import numpy as np
import pytest

from emccdproc import emccd_dark_fit
from tests.plain_camera import HIGH, LOW, smear_of
from tests.scenes import even, per_frame, star

TIME = np.arange(300)


@pytest.mark.parametrize("camera", [HIGH, LOW])
@pytest.mark.parametrize(("sky", "dusk"), [(0.3, 2), (1, 3), (8, 12), (15, 10)])
@pytest.mark.statistical
def test_the_gain_and_the_trail_are_found_at_dusk(camera, sky, dusk):
    light = per_frame(sky + dusk * np.exp(-TIME / 70)) * even(1, 96)
    model = emccd_dark_fit(camera.expose(light, smear=smear_of([0.2], axis=0)), lit=True)
    assert model.adu_per_photon == pytest.approx(camera.gain, rel=0.025)
    assert sum(model.trail) == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize("place", [(20, 41), (33.4, 12.7), (50.5, 50.5)])
@pytest.mark.quick_cases("place0")
def test_a_star_that_brightens_leaves_no_cross_in_the_bias(place):
    light = 8 + per_frame(TIME >= 250) * 6000 * star((96, 96), *place, 1.9)
    model = emccd_dark_fit(HIGH.expose(light).clip(0, 8000), lit=True)
    for profile in model.row_bias, model.column_bias:
        assert profile is None or np.abs(profile).max() < 0.1 * HIGH.gain
