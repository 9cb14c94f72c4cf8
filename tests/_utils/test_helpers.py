import numpy as np
import pytest
from scipy import ndimage

from emccdproc import EMCCDWarning, bayes_photon_count
from emccdproc._utils.arrays import aligned_zeros, box_filter, dither
from emccdproc._utils.files import whole_file
from tests.scenes import PAPER


@pytest.mark.parametrize("shape", [(1, 1), (3, 20), (17, 4)])
@pytest.mark.parametrize("size", [1, 3, 5, 7, 9, 11])
def test_box_filter_is_scipys(shape, size, rng):
    image = rng.random(shape) - 2
    total = ndimage.uniform_filter(image, size, mode="constant") * size**2
    np.testing.assert_allclose(box_filter(np.add, image, size), total)
    highest = ndimage.maximum_filter(image, size, mode="nearest")
    np.testing.assert_array_equal(box_filter(np.maximum, image, size), highest)
    np.testing.assert_array_equal(box_filter(np.logical_or, image > -1.1, size), highest > -1.1)


@pytest.mark.parametrize("shape", [(1,), (3, 5), (2, 300, 301)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_aligned_zeros_start_on_a_cache_line(shape, dtype):
    zeros = aligned_zeros(shape, dtype)
    np.testing.assert_array_equal(zeros, np.zeros(shape, dtype), strict=True)
    assert zeros.flags.c_contiguous
    assert zeros.ctypes.data % 64 == 0


@pytest.mark.parametrize("size", [100, 1001, 4096])
def test_the_dither_has_a_triangles_moments(size):
    assert (dither(size).mean(), dither(size).var()) == pytest.approx((0, 1 / 6), abs=0.1 / size)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def write(path):
        with whole_file(path, overwrite=True) as scratch:
            scratch.write_text("half")
            raise KeyboardInterrupt

    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / "a.txt")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_warning_points_at_the_users_code(frames):
    with pytest.warns(EMCCDWarning) as caught:
        bayes_photon_count(frames, PAPER.replace(exposure=1))
    assert caught[0].filename == __file__
