import json

import numpy as np
import pytest
import tifffile

from tests.io.reading import assert_damage_is_named, middles, noise, origin, parts, pixels
from tests.io.tiff_writers import micro_manager

CUBE = noise(6, 5, 6)
SUMMARY = {"MicroManagerVersion": "2.0", "StartTime": "2026-03-01 03:00:00.000 +0100", "Frames": 3}
ENDS = np.array([0.2, 0.4, 1.2, 1.4, 7.2, 7.4])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run_MMStack.ome.tif"


def record(t, c, end, wait=0.0, **more):
    return {
        "FrameIndex": t, "ChannelIndex": c, "SliceIndex": 0, "PositionIndex": 2, "Channel": "gr"[c],
        "ElapsedTime-ms": 1000 * end, "Exposure-ms": 100 * (c + 1),
        "ReceivedTime": f"2026-02-28 18:00:{end + wait:06.3f} -0800", **more,
    }  # fmt: skip


RECORDS = [record(n // 2, n % 2, end) for n, end in enumerate(ENDS)]
PLACES = [(n % 2, 0, n // 2, 2) for n in range(6)]


def without(*keys):
    return [{key: value for key, value in r.items() if key not in keys} for r in RECORDS]


def assert_two_channels(found):
    assert len(found) == 2
    for c, part in enumerate(found):
        np.testing.assert_array_equal(pixels(part), CUBE[c::2])
        assert part.view == {"channel": c, "SLICE": 0, "POSITION": 2}


def test_the_writer_writes_what_tifffile_reads(path):
    with tifffile.TiffFile(micro_manager(path, CUBE, RECORDS, SUMMARY, PLACES)) as file:
        assert file.micromanager_metadata["Summary"] == SUMMARY
        assert file.micromanager_metadata["IndexMap"][:6, :4].tolist() == list(map(list, PLACES))


@pytest.mark.parametrize(
    ("records", "summary"),
    [
        (RECORDS, SUMMARY),
        (RECORDS, None),
        (RECORDS, {"StartTime": "2026-03-01 01:59:50.000 +0000"}),
        (without("ElapsedTime-ms"), SUMMARY),
        (without("ReceivedTime"), {"Time": "2026-02-28 Sat 18:00:00 -0800"}),
        (without("ChannelIndex", "FrameIndex", "SliceIndex", "PositionIndex"), SUMMARY),
    ],
)
def test_a_stack(path, records, summary):
    assert_two_channels(found := parts(micro_manager(path, CUBE, records, summary, PLACES)))
    for c, part in enumerate(found):
        np.testing.assert_allclose(middles(part), ENDS[c::2] - 0.05 * (c + 1))
        assert part.header == {"EXPTIME": 0.1 * (c + 1), "SLICE": 0, "POSITION": 2}
        assert (part.channel_name, part.clock.zone_known, part.promised) == ("gr"[c], True, None)
        assert not part.clock.start_doubt


def test_a_later_file_of_a_run_keeps_its_origin(path):
    def later(wait):
        records = [record(50 + n, 0, 20 + n, wait) for n in range(6)]
        return parts(micro_manager(path, CUBE, records, SUMMARY))[0]

    assert (origin(later(0.3)), later(0.3).clock.start_doubt) == (0, None)
    assert later(4).clock.start_doubt


def test_pages_come_in_time_order(path):
    assert_two_channels(parts(micro_manager(path, CUBE[::-1], RECORDS[::-1])))


def test_a_damaged_record(path):
    records = [*RECORDS[:2], b'{"ChannelInd', *RECORDS[3:]]
    assert_two_channels(found := parts(micro_manager(path, CUBE, records, SUMMARY, PLACES)))
    np.testing.assert_allclose(middles(found[0]), [0.15, np.nan, 7.15])
    with pytest.raises(OSError, match=r"ome\.tif' has lost Micro-Manager's record"):
        parts(micro_manager(path, CUBE, records))
    (part,) = parts(micro_manager(path, CUBE[::2], records[::2]))
    np.testing.assert_array_equal(pixels(part), CUBE[::2])


def test_blank_pages_are_no_frames(path):
    cube = np.concatenate([CUBE, 0 * CUBE[:2]])
    assert_two_channels(parts(micro_manager(path, cube, [*RECORDS, b"NULL ", b"NULL "])))


def test_channels_that_have_only_names(path):
    found = parts(micro_manager(path, CUBE, without("ChannelIndex")))
    assert [(part.channel, part.view["channel"]) for part in found] == [(0, "g"), (1, "r")]


def test_axes_of_another_kind_are_refused(path):
    records = [{"Axes": {"time": n // 2, "angle": n % 2}} for n in range(6)]
    with pytest.raises(OSError, match="axes of its own"):
        parts(micro_manager(path, CUBE, records))


def test_slices_without_time_are_a_series(path):
    records = [record(0, 0, end, SliceIndex=z) for z, end in enumerate(ENDS)]
    assert len(parts(micro_manager(path, CUBE, records))) == 1
    assert len(parts(micro_manager(path, CUBE, records, SUMMARY))) == 6


@pytest.mark.parametrize("indexed", [False, True])
def test_a_file_for_each_image(tmp_path, indexed):
    name = "img_000000001_r_000" if indexed else "img_channel001_position002_time000000001_z000"
    info = RECORDS[3] if indexed else without("ChannelIndex", "SliceIndex", "PositionIndex")[3]
    path = tmp_path / f"{name}.tif"
    tifffile.imwrite(path, CUBE[3], imagej=True, metadata={"Info": json.dumps(info)})
    (part,) = parts(path)
    assert part.view == {"channel": 1, "SLICE": 0, "POSITION": 2}
    np.testing.assert_allclose(middles(part), [1.3])


def test_andors_settings(path):
    settings = {"Core-Camera": "A", "A-Output_Amplifier": "Electron Multiplying", "A-Gain": "300"}
    settings |= {"A-SpuriousNoiseFilter": "Median", "A-CountConvert": "Counts"}
    header = parts(micro_manager(path, CUBE[:1], [settings]))[0].header
    assert header == {"EMGAIN": 300, "SPSNFLTR": "Median"}


def test_a_stack_cut_short(path):
    content = micro_manager(path, CUBE, RECORDS, SUMMARY, PLACES).read_bytes()
    path.write_bytes(content[: content.index(CUBE[4].tobytes()) + 9])
    assert [(part.n_frames, part.promised) for part in parts(path)] == [(2, 3), (2, 3)]


def test_damage(path):
    for seed in range(150):
        assert_damage_is_named(micro_manager(path, CUBE, RECORDS, SUMMARY, PLACES), seed)


@pytest.mark.parametrize("once", [False, True])
def test_one_record_for_all_pages_does_not_hide_their_channels(path, once):
    tag = (51123, "s", 0, json.dumps(RECORDS[0]), once)
    tifffile.imwrite(path, CUBE.reshape(3, 2, 5, 6), metadata={"axes": "TCYX"}, extratags=[tag])
    assert_two_channels(parts(path))
