from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from emccdproc import simulate_frames
from emccdproc._utils.arrays import dither, read_only
from emccdproc.bias.baseline import Baseline, BiasPattern, _bin_probe, _subtract
from emccdproc.bias.peak import _locate, zero_finder
from emccdproc.bias.trail import Trail, trail_filter
from emccdproc.camera.histogram_fit import Bins
from emccdproc.camera.model import noise_of
from tests.bias import twins
from tests.scenes import LOW_GAIN, PAPER

widths = st.integers(1, 70) | st.sampled_from([2, 3, 4, 31, 32, 33, 63, 64, 65])
shapes = st.tuples(st.integers(1, 12), st.integers(1, 9), widths)
trails = st.sampled_from([(), (0.18,), (0.1, 0.03)])
each_direction = pytest.mark.parametrize("direction", [1, -1])
each_dtype = pytest.mark.parametrize("dtype", [np.uint16, np.float32])


def raw_frames(shape, dtype, trail, direction, rng):
    samples = simulate_frames(np.ones(shape[1:]), PAPER, shape[0], rng=rng).data.astype(dtype)
    if dtype == np.float32:
        samples[rng.random(shape) < 0.05] = np.nan
    offsets = rng.normal(0, 1, shape[1:]).astype(np.float32)
    return read_only(samples), BiasPattern(offsets, trail_filter(trail), direction)


@each_dtype
@each_direction
@given(shapes, trails)
def test_subtract_agrees_with_its_twin(dtype, direction, shape, trail):
    rng = np.random.default_rng(shape)
    samples, pattern = raw_frames(shape, dtype, trail, direction, rng)
    zeros = rng.normal(500, 1, shape[0]).astype(np.float32)
    cleaned = np.empty(shape, np.float32)
    _subtract(samples, zeros, pattern, cleaned)
    expected = twins.subtract(samples, zeros, pattern)
    np.testing.assert_allclose(cleaned, expected, atol=1e-3)
    along_rows = Baseline(0, pattern.offsets, Trail(trail, direction))
    np.testing.assert_allclose(along_rows.subtract(samples, zeros), expected, atol=1e-3)
    along_columns = Baseline(0, pattern.offsets.T.copy(), Trail(trail, direction, axis=0))
    turned = along_columns.subtract(read_only(samples.swapaxes(1, 2).copy()), zeros)
    np.testing.assert_allclose(turned.swapaxes(1, 2), expected, atol=1e-3)


@each_dtype
@each_direction
@given(shapes, trails, st.integers(1, 5), st.integers(1, 3))
def test_bin_probe_agrees_with_its_twin(dtype, direction, shape, trail, pool, width):
    rng = np.random.default_rng(shape)
    samples, pattern = raw_frames(shape, dtype, trail, direction, rng)
    index = rng.permutation(samples[0].size)[: samples[0].size // 2 + 1]
    probe, noise = np.divmod(index, shape[2]), dither(index.size)
    # So few bins that samples fall beyond both ends.
    bins = Bins(-6.0, width, 40)
    counts = np.zeros((-(-shape[0] // pool), bins.size))
    _bin_probe(samples, pattern, 500.3, probe, noise, bins, pool, counts)
    # Rounding may put a sample at the very edge of a bin on either side.
    least, most = (
        twins.bin_probe(samples, pattern, 500.3, probe, noise + nudge, bins, pool).cumsum(axis=1)
        for nudge in (1e-3, -1e-3)
    )
    np.testing.assert_array_equal(counts.cumsum(axis=1).clip(least, most), counts.cumsum(axis=1))


@pytest.mark.parametrize("model", [PAPER, LOW_GAIN])
@pytest.mark.parametrize("flux", [0, 0.3, 2, 8])
@pytest.mark.parametrize("n_samples", [1, 30, 3000])
def test_locate_agrees_with_its_twin(model, flux, n_samples, rng):
    finder = zero_finder(replace(noise_of(model), parallel=0.3))
    bins = finder.bins
    signal = simulate_frames(np.full((1, n_samples), float(flux)), model, 60, rng=rng).data[:, 0]
    # The peaks lie all over the bins, and beyond both ends.
    signal = signal - model.bias + np.linspace(-45, 45, 60)[:, None] * finder.sigma
    index = np.rint((signal - bins.first) / bins.width).clip(0, bins.size - 1).astype(int)
    histograms = np.array([np.bincount(row, minlength=bins.size) for row in index], float)
    histograms[30] = 0
    found = _locate(histograms, finder.psi, finder.first_tap, finder.dark_slope)
    assert np.isfinite(found[1]).any() or flux == 8
    expected = twins.locate(histograms, finder.psi, finder.first_tap, finder.dark_slope)
    np.testing.assert_allclose(found, expected, rtol=1e-9)
