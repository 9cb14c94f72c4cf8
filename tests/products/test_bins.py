import numpy as np
import pytest

from emccdproc import bayes_photon_count, count_in_bins
from tests.scenes import PAPER


@pytest.mark.parametrize("method", ["unbiased", "bayes_threshold", "full_posterior"])
def test_each_bin_is_the_count_of_its_frames(frames, method):
    cube = count_in_bins(iter(frames.data), PAPER, 16, method=method)
    assert (cube.shape, cube.meta["EMBINLEN"]) == ((3, 40, 48), 16)
    for plane, start, scale in zip(cube.data, (0, 16, 32), (1, 1, 2), strict=True):
        expected = bayes_photon_count(frames.data[start : start + 16], PAPER, method=method)
        np.testing.assert_allclose(plane, scale * expected.data, rtol=1e-6, atol=1e-6)
