from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from emccdproc import simulate_frames
from emccdproc._utils.arrays import dither, read_only
from emccdproc.bias.baseline import Baseline, BiasPattern, _subtract
from emccdproc.bias.peak import _locate, zero_finder
from emccdproc.bias.probe import _COPIES, Probe, _bin_signal, _gather
from emccdproc.bias.trail import _SCREEN_DECAYS, KERNEL_TAPS, Trail, lopsided_lines, trail_filter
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
    _subtract(samples, zeros, pattern, np.zeros(shape[2] + 2 * KERNEL_TAPS, np.float32), cleaned)
    expected = twins.subtract(samples, zeros, pattern)
    np.testing.assert_allclose(cleaned, expected, atol=1e-3)
    along_rows = Baseline(0, pattern.offsets, Trail(trail, direction))
    np.testing.assert_allclose(along_rows.subtract(samples, zeros), expected, atol=1e-3)
    along_columns = Baseline(0, pattern.offsets.T.copy(), Trail(trail, direction, axis=0))
    turned = along_columns.subtract(read_only(samples.swapaxes(1, 2).copy()), zeros)
    np.testing.assert_allclose(turned.swapaxes(1, 2), expected, atol=1e-3)


@each_dtype
@each_direction
@given(shapes, trails)
def test_gather_agrees_with_its_twin(dtype, direction, shape, trail):
    rng = np.random.default_rng(shape)
    samples, pattern = raw_frames(shape, dtype, trail, direction, rng)
    index = rng.permutation(samples[0].size)[: samples[0].size // 2 + 1]
    probe = Probe(*np.divmod(index, shape[2]), dither(index.size))
    zeros, signal = (
        rng.normal(500, 1, shape[0]).astype("f4"),
        np.empty((shape[0], probe.size), "f4"),
    )
    raw = np.empty(probe.size, dtype)
    _gather(samples.reshape(shape[0], -1), *probe.reader(pattern)[:-1], zeros, raw, signal)
    np.testing.assert_allclose(signal, twins.gather(samples, zeros, pattern, probe), atol=1e-3)


@given(st.integers(1, 12), widths, st.integers(1, 3))
def test_bin_signal_agrees_with_its_twin(n_frames, size, width):
    rng = np.random.default_rng([n_frames, size])
    signal = rng.normal(10, 30, (n_frames, size)).astype("f4")
    signal[rng.random(signal.shape) < 0.05] = np.nan
    labels, noise = np.r_[2, rng.integers(-1, 3, n_frames - 1)], dither(size)
    # So few bins that samples fall beyond both ends.
    bins, copies = Bins(-6.0, width, 40), np.zeros((3, 41 * _COPIES), np.uint32)
    starts = np.full(n_frames, 0.5 - bins.first / width, "f4")
    _bin_signal(signal, noise, np.float32(1 / width), starts, labels, np.empty(size, "u4"), copies)
    counts = copies.reshape(3, 41, _COPIES).sum(axis=2, dtype=float)[:, :-1]
    # Rounding may put a sample at the very edge of a bin on either side.
    least, most = (
        twins.bin_signal(signal + noise + nudge, labels, bins).cumsum(axis=1)
        for nudge in (1e-3, -1e-3)
    )
    np.testing.assert_array_equal(counts.cumsum(axis=1).clip(least, most), counts.cumsum(axis=1))


@pytest.mark.parametrize("axis", [0, 1])
@given(st.integers(1, 3), widths, widths)
def test_lopsided_lines_agrees_with_its_twin(axis, n_frames, height, width):
    rng = np.random.default_rng([n_frames, height, width])
    pixels, levels = rng.random((height, width)) > 0.2, rng.random(n_frames)
    residuals, responses = (rng.normal(size=(2, n_frames, height, width)) * pixels).astype("f4")
    found = lopsided_lines(residuals, responses, pixels, levels, axis)
    expected = twins.lopsided_lines(residuals, responses, pixels, levels, axis, _SCREEN_DECAYS)
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("shape", [(1, 9), (5, 5), (7, 40), (100, 130), (512, 512)])
def test_a_probe_takes_each_pixel_once_and_walks_from_neighbour_to_neighbour(shape, rng):
    pixels = rng.random(shape) > 0.01
    probe = Probe.over(pixels, noise_of(PAPER))
    places = np.column_stack([probe.rows, probe.columns])
    assert pixels[probe.rows, probe.columns].all()
    assert len(np.unique(places, axis=0)) == probe.size >= min(pixels.sum(), 30_000)
    assert np.mean(np.abs(np.diff(places, axis=0)).sum(axis=1) == 1) > 0.75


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
