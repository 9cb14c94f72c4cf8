import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from emccdproc._utils.arrays import DITHER
from emccdproc.calibration.limits import mean_images
from emccdproc.calibration.patches import patch_moments
from emccdproc.calibration.sky import _add_moments, _add_sky, _centre
from emccdproc.camera.histogram_fit import Bins
from tests.calibration import twins

widths = st.integers(1, 70) | st.sampled_from([31, 32, 33, 63, 64, 65])
shapes = st.tuples(st.integers(1, 12), st.integers(1, 9), widths)
gap_shares = st.sampled_from([0, 0.1, 0.7])


def with_gaps(values, share, rng):
    return np.where(rng.random(values.shape) < share, np.nan, values).astype(np.float32)


@given(shapes, gap_shares)
def test_mean_images_agrees_with_its_twin(shape, share):
    rng = np.random.default_rng(shape)
    cleaned = with_gaps(rng.normal(size=shape), share, rng)
    np.testing.assert_allclose(mean_images(cleaned), twins.mean_images(cleaned), atol=1e-6)


def test_usual_level_is_a_median_of_three_means(rng):
    values = rng.normal(size=(11, 5, 6)).astype(np.float32)
    values[0, 1, 2] = np.nan
    mean, usual = mean_images(values)
    np.testing.assert_allclose(mean, np.nanmean(values, axis=0), atol=1e-6)
    thirds = [np.nanmean(values[start::3], axis=0) for start in range(3)]
    np.testing.assert_allclose(usual, np.median(thirds, axis=0), atol=1e-6)


@given(shapes, gap_shares, st.sampled_from([1.5, np.inf]), st.sampled_from([0.25, np.nan]))
def test_centre_agrees_with_its_twin(shape, share, reach, level):
    rng = np.random.default_rng(shape)
    cleaned, blank = (
        with_gaps(a, share, rng) for a in (rng.normal(size=shape), np.zeros(shape[1:]))
    )
    arguments = cleaned, blank, np.float32(-reach / 2), np.float32(reach), level
    found = *np.zeros((2, shape[0])), *np.zeros((2, *shape[1:]), "f4"), np.empty_like(cleaned)
    _centre(*arguments, *found)
    for part, expected in zip(found, twins.centre(*arguments), strict=True):
        np.testing.assert_allclose(part, expected, atol=2e-6)


@given(shapes)
def test_add_moments_agrees_with_its_twin(shape):
    residuals = np.random.default_rng(shape).normal(size=shape).astype(np.float32)
    found = np.zeros((shape[0], 5)), np.zeros(shape[1:], np.float32)
    _add_moments(residuals, *found)
    for part, expected in zip(found, twins.add_moments(residuals), strict=True):
        np.testing.assert_allclose(part, expected, rtol=1e-6, atol=1e-4)


@given(shapes, gap_shares, st.integers(0, 100), st.integers(1, 3))
def test_add_sky_agrees_with_its_twin(shape, share, first_frame, width):
    rng = np.random.default_rng(shape)
    # Whole eighths and odd sixteenths never add up to the edge of a bin, where rounding decides.
    cleaned = with_gaps(rng.integers(-100, 400, shape) / 8, share, rng)
    dither = (np.floor(DITHER * 8) + 0.5) / 8
    blank, bins = with_gaps(np.zeros(shape[1:]), share, rng), Bins(-6.0, width, 15)
    counts = np.zeros(bins.size, np.int64)
    _add_sky(cleaned, blank, dither, first_frame, bins, counts)
    np.testing.assert_array_equal(counts, twins.add_sky(cleaned, blank, dither, first_frame, bins))


@given(st.integers(1, 5), st.integers(5, 47), st.integers(1, 40), st.integers(0, 4))
def test_patch_moments_agrees_with_its_twin(n_frames, size, n_patches, spare):
    rng = np.random.default_rng([n_frames, size])
    signal = rng.exponential(50, (n_frames, size * n_patches + spare)).astype(np.float32)
    moments = patch_moments(signal, size)
    np.testing.assert_allclose(moments, twins.patch_moments(signal, size), rtol=1e-4, atol=5)
