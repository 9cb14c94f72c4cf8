"""Each frame reaches the sums of its bin, and only what a product needs is kept."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from photutils.aperture import CircularAperture

from emccdproc import light_curve, simulate_frames
from emccdproc.accumulate import runner
from emccdproc.accumulate.driver import Binning
from emccdproc.accumulate.kernel import SIGNAL
from emccdproc.calibration.options import count_options
from emccdproc.products.job import open_job
from tests.scenes import PAPER, even

CUBE = simulate_frames(even(0.3, 8), PAPER, 150, rng=1).data


@given(st.integers(1, 160), st.integers(1, 60), st.integers(1, 4), st.booleans())
def test_bins_hold_their_own_frames(bin_frames, chunk_frames, threads, streamed):
    options = count_options(PAPER, None, None, None, None, "all")
    frames, where = iter(CUBE) if streamed else CUBE, runner.Runner(threads)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runner, "_SAMPLES_PER_CHUNK", chunk_frames * CUBE[0].size)
        with open_job(frames, options, where, "proportional", False) as job:
            kept, _ = Binning(
                job.counting.accumulator,
                lambda number, sums: [(number, sums.classes[0].values[0, SIGNAL])], bin_frames,
            ).run(job.stack, where)  # fmt: skip
    expected = np.add.reduceat(CUBE - 500.0, np.arange(0, len(CUBE), bin_frames))
    assert sorted(number for number, _ in kept) == list(range(len(expected)))
    for number, signal in kept:
        np.testing.assert_array_equal(signal, expected[number])


@pytest.mark.parametrize(("method", "bin_frames"), [("unbiased", 4), ("full_posterior", 3)])
@pytest.mark.quick_cases("unbiased")
def test_a_light_curve_keeps_only_its_own_pixels(method, bin_frames, monkeypatch):
    # Chunks of five frames, so that bins lie across threads.
    monkeypatch.setattr(runner, "_SAMPLES_PER_CHUNK", 5 * 96**2)
    monkeypatch.setattr("emccdproc.products.light_curve.head_length", lambda shape: 10)
    monkeypatch.setattr("emccdproc.photometry.plan._SEGMENT_FRAMES", 60)
    cube = simulate_frames(even(0.1, 96), PAPER, 100 * bin_frames, rng=1).data
    options = {"start": "2026-03-01", "cycle": 1, "method": method, "threads": 2}

    def peak_bytes(frames):
        tracemalloc.start()
        try:
            light_curve(frames, PAPER, CircularAperture((40, 50), 3), bin_frames, **options)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    _, few, many = map(peak_bytes, (cube, cube[: 20 * bin_frames], cube))
    # Any one image of float64 for each of the 80 further bins would pass this.
    assert many - few < 0.8 * 80 * 96**2 * 8
