import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.io.reading import START, assert_damage_is_named, middles, noise, origin, parts, pixels

SECOND, HOUR = 10**7, 3600 * 10**7
#: The year 1 began at MJD -678575.
TICKS = round((START.mjd + 678575) * 86400) * SECOND
SECONDS = np.array([0.25, 0.3500001, 0.45, 3.0, 3.1, 3.2])
STAMPS = TICKS + np.rint(SECONDS * SECOND).astype(int)
CUBE = noise(6, 4, 5)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("ser") / "f.ser"


def written(path, stamps=STAMPS, local=TICKS, utc=TICKS, cube=CUBE, count=None, lost=0):
    numbers = (0, 0, 0, cube.shape[2], cube.shape[1], 16, len(cube) if count is None else count)
    header = struct.pack("<14s7i120s2q", b"LUCAM-RECORDER", *numbers, b"", local, utc)
    content = header + cube.tobytes() + np.array(stamps, "<i8").tobytes()
    path.write_bytes(content[: len(content) - lost])
    return parts(path)[0]


@pytest.mark.parametrize("zone", [0, -8 * HOUR, HOUR * 23 // 4])
@pytest.mark.parametrize("are_local", [False, True])
def test_stamps_become_utc_to_the_last_tick(path, zone, are_local):
    part = written(path, STAMPS + zone * are_local, local=TICKS + zone + 17)
    np.testing.assert_allclose(middles(part), SECONDS, rtol=0, atol=1e-9)
    assert part.clock.zone_known


def test_stamps_that_match_only_a_local_start_are_of_unknown_zone(path):
    assert not written(path, utc=0).clock.zone_known
    assert written(path, local=TICKS + HOUR, utc=0).clock.zone_known


def test_the_two_highest_bits_are_no_time(path):
    np.testing.assert_allclose(middles(written(path, STAMPS | 2**62)), SECONDS)


def test_missing_and_damaged_stamps_and_those_out_of_order(path):
    stamps = np.array([0, STAMPS[2], STAMPS[1], STAMPS[3] + 2**50, STAMPS[4], STAMPS[5]])
    expected = [np.nan, SECONDS[2], SECONDS[1], np.nan, SECONDS[4]]
    np.testing.assert_allclose(middles(written(path, stamps, lost=3)), expected)


@pytest.mark.parametrize("stamps", [[], [0] * 6, [TICKS] * 6, range(1, 7)])
def test_without_stamps_the_header_gives_the_start(path, stamps):
    part = written(path, stamps, local=TICKS + HOUR)
    assert (origin(part), part.clock.middles, part.clock.zone_known) == (0, None, True)
    part = written(path, stamps, local=TICKS + HOUR, utc=0)
    assert (origin(part), part.clock.zone_known) == (3600, False)
    assert written(path, stamps, local=0, utc=0).clock is None


def test_pixels_that_read_as_dates_are_no_stamps(path):
    cube = noise(6, 4, 5) + (TICKS >> 48) - 105
    assert written(path, [], cube=cube, count=5).clock.middles is None
    assert written(path, [], cube=cube, lost=8).clock.middles is None


@given(st.integers(1, 40), st.integers(1, 5), st.integers(0, 40), st.booleans())
def test_a_count_of_zero(path, n_frames, side, n_stamps, zeros):
    cube, stamps = noise(n_frames, side, 4), TICKS + SECOND * np.arange(min(n_stamps, n_frames))
    part = written(path, stamps * (not zeros), cube=cube, count=0)
    np.testing.assert_array_equal(pixels(part), cube)
    assert (part.promised is None) == (n_stamps >= n_frames)
    if n_stamps and not zeros:
        np.testing.assert_allclose(middles(part), np.arange(len(stamps)))


def test_a_recorder_that_stopped_within_a_frame(path):
    part = written(path, [], count=0, lost=7)
    np.testing.assert_array_equal(pixels(part), CUBE[:5])
    assert part.promised == 6


def test_damage(path):
    for seed in range(150):
        written(path, count=seed % 3 and None)
        assert_damage_is_named(path, seed, np.r_[14:42, 162:178, 418:466])
