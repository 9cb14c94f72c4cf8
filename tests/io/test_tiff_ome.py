import numpy as np
import pytest
import tifffile

from emccdproc.io.formats import ome_xml as parser
from tests.io.reading import assert_damage_is_named, middles, noise, parts, pixels
from tests.io.tiff_writers import described, ome_image, ome_xml

CUBE = noise(6, 5, 6)
DATE = "2026-03-01T02:00:00"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "f.ome.tif"


def written(path, plane=None, **metadata):
    metadata = {"axes": "TCYX", "AcquisitionDate": DATE, "Plane": plane or {}, **metadata}
    tifffile.imwrite(path, CUBE.reshape(3, 2, 5, 6), metadata=metadata)
    return parts(path)


@pytest.mark.parametrize(("unit", "factor"), [("s", 1), ("ms", 1e3), ("µs", 1e6), ("min", 1 / 60)])
def test_stamps_and_exposures_of_each_channel(path, unit, factor):
    starts, exposures = np.array([0, 0.3, 1, 1.3, 5, 5.3]), np.array([0.2, 0.4] * 3)
    plane = {"DeltaT": (starts * factor).tolist(), "ExposureTime": (exposures * factor).tolist()}
    plane |= {"DeltaTUnit": [unit] * 6, "ExposureTimeUnit": [unit] * 6}
    found = written(path, plane, Channel={"Name": ["g", "r"]}, TimeIncrement=0.5)
    for c, part in enumerate(found):
        np.testing.assert_allclose(middles(part), (starts + exposures / 2)[c::2])
        assert (part.channel_name, part.header["EXPTIME"]) == ("gr"[c], exposures[c])
        assert not part.clock.zone_known


def test_a_stamp_that_may_mark_any_moment_stays_as_it_is(path):
    found = written(path, {"DeltaT": [1, 2, 3, 4, 5, 6], "ExposureTime": [0.5] * 6})
    np.testing.assert_allclose(middles(found[1]), [2, 4, 6])


def test_without_stamps_the_increment_serves(path):
    part = written(path, {"DeltaT": [0] * 6}, TimeIncrement=50, TimeIncrementUnit="ms")[0]
    np.testing.assert_allclose(middles(part), [0, 0.05, 0.1])


def test_measured_exposures_give_one_setting(path):
    first, second = written(path, {"ExposureTime": [0.02001, 1, 0.01998, 1, 0.02003, 2]})
    assert (first.header["EXPTIME"], first.clock.exposures) == (0.02, None)
    assert second.clock.exposures.tolist() == [1, 1, 2]


@pytest.mark.parametrize("second", [(0, 1, 2), (60.2, 61.2, 62.2)], ids=["anew", "running on"])
def test_positions(path, second):
    with tifffile.TiffWriter(path) as file:
        for cube, date, stamps in (
            (CUBE[:3], DATE, (0, 1, 2)),
            (CUBE[3:], DATE[:-4] + "1:00", second),
        ):
            metadata = {"axes": "TYX", "AcquisitionDate": date, "Plane": {"DeltaT": stamps}}
            file.write(cube, photometric="minisblack", metadata=metadata)
    found = parts(path)
    assert [part.view for part in found] == [{"POSITION": 0}, {"POSITION": 1}]
    np.testing.assert_array_equal(pixels(found[1]), CUBE[3:])
    np.testing.assert_allclose(middles(found[1]), [60, 61, 62], atol=0.21)


def test_frames_that_tifffile_got_one_at_a_time(path):
    with tifffile.TiffWriter(path) as file:
        for frame in (cube := noise(9, 5, 6)):
            file.write(frame)
    (part,) = parts(path)
    np.testing.assert_array_equal(pixels(part), cube)


def test_a_missing_plane_is_not_counted_twice(path):
    """The first frame of channel 1 and the last of both were never taken."""
    claims = [(1, 0, 2), (0, 0, 0), (0, 1, 1), (1, 1, 2), (0, 2, 1), (1, 2, 2)]
    inside = "".join(f'<TiffData FirstC="{c}" FirstT="{t}" IFD="{n}"/>' for c, t, n in claims)
    inside += "".join(f'<Plane TheC="{c}" TheT="{t}" DeltaT="{t}"/>' for c, t, _ in claims[1:4])
    first, second = parts(described(path, CUBE[:3], ome_xml(ome_image(inside, c=2, t=3))))
    np.testing.assert_array_equal(pixels(first), CUBE[:2])
    np.testing.assert_array_equal(pixels(second), CUBE[2:3])
    assert second.clock.middles.tolist() == [1]


def a_set(folder, master):
    """A file for each of two channels, of which the second may only point to the XML."""
    inside = "".join(
        f'<TiffData FirstC="{c}" FirstT="{t}" IFD="{t}"><UUID FileName="{c}.tif">u{c}</UUID>'
        f'</TiffData><Plane TheC="{c}" TheT="{t}" TheZ="0" DeltaT="{10 * t + c}"/>'
        for c in range(2) for t in range(3)
    )  # fmt: skip
    image, pointer = ome_image(inside, c=2, t=3), f'<BinaryOnly MetadataFile="{master}" UUID="u"/>'
    (folder / "all.companion.ome").write_text(ome_xml(image))
    described(folder / "0.tif", CUBE[:3], ome_xml(image, "u0"))
    return described(folder / "1.tif", CUBE[3:], ome_xml(pointer if master else image, "u1"))


@pytest.mark.parametrize("master", [None, "0.tif", "all.companion.ome", "../elsewhere/0.tif"])
def test_a_set_of_files_even_if_renamed(tmp_path, master):
    (part,) = parts(a_set(tmp_path, master).rename(tmp_path / "renamed.tif"))
    assert (part.view, part.clock.middles.tolist()) == ({"channel": 1}, [1, 11, 21])
    np.testing.assert_array_equal(pixels(part), CUBE[3:])
    assert parts(tmp_path / "0.tif")[0].view == {"channel": 0}


def test_the_xml_of_a_set_is_parsed_once(tmp_path):
    a_set(tmp_path, None)
    parser._document.cache_clear()
    parts(tmp_path / "0.tif"), parts(tmp_path / "1.tif")
    assert parser._document.cache_info().misses == 1


def test_a_pointer_to_a_file_that_is_gone(tmp_path):
    with pytest.raises(OSError, match=r"1\.tif' keeps its OME metadata in 'gone\.tif'"):
        parts(a_set(tmp_path, "gone.tif"))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda xml: xml[:-20],
        lambda xml: xml.replace("<OME", '<!DOCTYPE OME [<!ENTITY a "b">]><OME'),
    ],
    ids=["cut", "entities"],
)
def test_bad_xml_is_refused_only_if_pages_could_be_mixed(path, spoil):
    (part,) = parts(described(path, CUBE, spoil(ome_xml(ome_image("<TiffData/>", t=6)))))
    np.testing.assert_array_equal(pixels(part), CUBE)
    with pytest.raises(OSError, match=r"f\.ome\.tif' has OME metadata that is damaged"):
        parts(described(path, CUBE, spoil(ome_xml(ome_image("<TiffData/>", c=2, t=3)))))


def test_a_file_that_has_lost_its_xml(path):
    written(path)
    path.write_bytes(path.read_bytes().partition(b"<?xml")[0])
    with pytest.raises(OSError, match=r"f\.ome\.tif' is cut short, and has lost its description"):
        parts(path)


def test_xml_that_claims_too_much(path):
    image = ome_image('<TiffData IFD="0" PlaneCount="2000000000"/>', c=2, t=10**9)
    assert [(p.n_frames, p.promised) for p in parts(described(path, CUBE, ome_xml(image)))] == [
        (3, 10**9)
    ] * 2


def test_damage(path):
    written(path, {"DeltaT": [0, 1, 2, 3, 4, 5], "ExposureTime": [0.5] * 6})
    content = path.read_bytes()
    digits = np.flatnonzero(np.isin(np.frombuffer(content, "u1"), list(b"0123456789")))
    for seed in range(120):
        path.write_bytes(content)
        assert_damage_is_named(path, seed, digits if seed % 2 else None)
