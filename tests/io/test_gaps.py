"""Gaps are found where frames were left out, and nowhere else."""

import numpy as np
import pytest

from emccdproc.io.gaps import find_gaps

FRAME = np.arange(2000)
RANDOM = np.random.default_rng(5)
#: Stamps, the exposure, and how many frames must be missing for that to show.
CLOCKS = {
    "even": (0.1 * FRAME, 0.1, 1),
    "mostly dead time": (1.0 * FRAME, 0.01, 1),
    "no exposure": (0.1 * FRAME, np.nan, 1),
    "slight jitter": (FRAME + RANDOM.normal(0, 0.03, 2000), 0.99, 1),
    "heavy jitter": (np.sort(FRAME + RANDOM.normal(0, 0.2, 2000)), 0.9, 6),
    "bursts": (FRAME // 8 * 8 + 1e-3 * (FRAME % 8), 0.7, 16),
    "whole seconds at 1.4": (np.floor(1.4 * FRAME), 1.0, 2),
    "whole seconds at 1.15": (np.floor(1.15 * FRAME), 1.1, 2),
    "whole seconds at 0.1": (np.floor(0.1 * FRAME + 1e-9), 0.1, 20),
    "readout varies": (np.cumsum(1 + RANDOM.uniform(0.5, 2, 2000)), 1.0, 3),
    "cadence changes": (np.cumsum(np.where(FRAME // 500 % 2, 5.0, 1.0)), 0.9, 1),
}


def found(times, exposure):
    return (np.flatnonzero(find_gaps(np.diff(times), exposure * np.ones(len(times)))) + 1).tolist()


@pytest.mark.parametrize("name", CLOCKS)
def test_only_missing_frames_make_a_gap(name):
    times, exposure, n = CLOCKS[name]
    assert found(times, exposure) == []
    assert found(np.delete(times, np.r_[200 : 200 + n, 800 : 800 + n]), exposure) == [200, 800 - n]


@pytest.mark.parametrize("length", [2, 3])
@pytest.mark.parametrize("cubes", [2, 3, 40])
@pytest.mark.parametrize("exposure", [0.1, np.nan])
def test_short_cubes_with_long_pauses(length, cubes, exposure):
    times = (30 * np.arange(cubes)[:, None] + 0.11 * np.arange(length)).ravel()
    assert found(times, exposure) == list(range(length, length * cubes, length))


def test_a_few_longer_exposures_are_no_gaps():
    exposures = np.where((FRAME > 100) & (FRAME < 106), 3.0, 0.1)
    assert found(np.cumsum(exposures + 1) - exposures / 2, exposures) == []


def test_a_step_back_and_the_shortest_series():
    assert found(np.r_[0:10, 5:15], 1) == [10]
    assert found(np.zeros(1), 1) == found(np.zeros(5), 1) == found(np.array([0, 9]), 1) == []
