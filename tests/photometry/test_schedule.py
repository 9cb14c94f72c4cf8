"""Bins, and their times and exposures."""

from fractions import Fraction

import numpy as np
import pytest

from emccdproc.io.dialects import HeaderInfo
from emccdproc.io.parts import Part
from emccdproc.io.stack import Stack
from emccdproc.photometry.schedule import Schedule

ORIGIN = 1_700_000_000_123_456_789


def part(seconds, exposure=None, exposures=None):
    times = ORIGIN + np.rint(np.asarray(seconds) * 1e9).astype(np.int64)
    info = HeaderInfo(exposure=exposure)
    return Part("a", len(times), (4, 4), info=info, times=times, exposures=exposures)


def schedule(parts, bin_frames=50, exposure=None):
    return Schedule.of(Stack(parts), bin_frames, exposure)


@pytest.mark.parametrize(
    ("start", "exposure", "sizes"),
    [
        (7.5, 0.09, [50, 50, 50]),
        (7.6, 0.09, [50, 25, 50, 25]),
        (3.0, 0.09, [50, 25, 50, 25]),
        (7.5, 0.08, [50, 25, 50, 25]),
        (7.5, 0.09001, [50, 50, 50]),
    ],
)
def test_bins_restart_at_gaps_steps_back_and_new_exposures(start, exposure, sizes):
    cube = 0.1 * np.arange(75)
    assert (
        np.diff(schedule([part(cube, 0.09), part(start + cube, exposure)]).edges).tolist() == sizes
    )


def test_noise_in_the_exposures_is_no_change():
    exposures = np.repeat([0.5, 0.9], [120, 80]) * np.random.default_rng(0).normal(1, 0.01, 200)
    edges = schedule([part(np.arange(200), exposures=exposures)]).edges
    assert edges.tolist() == [0, 50, 100, 120, 170, 200]


@pytest.mark.parametrize(
    ("stated", "models", "expected"),
    [(0.05, 0.07, 0.05), (None, 0.07, 0.07), (None, None, 0.1), (3, None, 0.1), (None, 3, 0.1)],
)
def test_where_the_exposure_comes_from(stated, models, expected):
    cubes = [part(start + 0.1 * np.arange(20), stated) for start in (0, 60)]
    for parts in cubes, [part([0.1 * n], stated) for n in range(20)]:
        made = schedule(parts, exposure=models)
        assert made.exposures == pytest.approx(expected)
        assert set(np.diff(made.edges)) == {20}


def test_one_frame_that_states_nothing():
    middles, exposure = schedule([part([0])], 10**30).of_bins(np.zeros(1, bool))
    assert middles.tolist() == [ORIGIN]
    assert np.isnan(exposure).all()


def test_middles_are_exact_without_the_dropped_frames():
    random = np.random.default_rng(1)
    times = ORIGIN + np.cumsum(random.integers(10**9, 10**11, 300))
    exposures, dropped = random.uniform(0.5, 1, 300), random.random(300) < 0.6
    middles, exposure = Schedule(times, exposures, np.arange(0, 301, 3)).of_bins(dropped)
    assert (exposure == 0).any()
    for k, frames in enumerate(np.arange(300).reshape(-1, 3)):
        kept = {n: Fraction(exposures[n]) for n in frames if not dropped[n]}
        weights = kept or dict.fromkeys(frames, Fraction(1))
        mean = sum(int(times[n]) * w for n, w in weights.items()) / sum(weights.values())
        assert abs(int(middles[k]) - mean) < 0.51
        assert exposure[k] == pytest.approx(float(sum(kept.values())))
