import numpy as np
import pytest

from emccdproc import EMCCDWarning, bayes_photon_count, count_in_bins, simulate_frames
from tests.scenes import PAPER


@pytest.mark.parametrize("method", ["unbiased", "bayes_threshold", "full_posterior"])
def test_each_bin_is_the_count_of_its_frames(frames, method):
    cube = count_in_bins(iter(frames.data), PAPER, 16, method=method)
    assert (cube.shape, cube.meta["EMBINLEN"]) == ((3, 40, 48), 16)
    for plane, start, scale in zip(cube.data, (0, 16, 32), (1, 1, 2), strict=True):
        expected = bayes_photon_count(frames.data[start : start + 16], PAPER, method=method)
        np.testing.assert_allclose(plane, scale * expected.data, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("bright_bin", [0, 1, 2])
def test_a_bias_in_any_bin_is_warned_of(bright_bin):
    light = np.where(np.arange(150) // 50 == bright_bin, 1, 0.01)[:, None, None] * np.ones((32, 32))
    frames = simulate_frames(light, PAPER, 150, rng=1)
    with pytest.warns(EMCCDWarning, match="B1 reads low"):
        count_in_bins(frames, PAPER, 50, method="linear_threshold", skip="flicker")
