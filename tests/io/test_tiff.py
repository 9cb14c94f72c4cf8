"""Pages and pixels, the grids of ImageJ and tifffile, and Solis's tags."""

import struct

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from emccdproc.io.formats.tiff_directories import Directories
from tests.io import tiff_writers
from tests.io.reading import assert_damage_is_named, noise, parts, pixels

CUBE = noise(12, 5, 6)
GREY = {"photometric": "minisblack"}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tiff") / "f.tif"


def assert_one_series(path, cube):
    (part,) = parts(path)
    assert (part.view, part.promised) == ({}, None)
    np.testing.assert_array_equal(pixels(part), cube)
    return part


def in_blocks(path, blocks, **options):
    for n, block in enumerate(blocks):
        tifffile.imwrite(path, block, append=n > 0, **GREY, **options)


@given(
    st.sets(st.integers(1, 11)).map(sorted),
    st.sampled_from(
        [{}, {"bigtiff": True}, {"byteorder": ">"}, {"compression": "zlib"}, {"metadata": None},
         {"truncate": True}, {"rowsperstrip": 2}, {"tile": (16, 16)}, {"description": "a note"}]
    ),
)  # fmt: skip
def test_blocks(path, edges, options):
    in_blocks(path, np.split(CUBE, edges), **options)
    assert_one_series(path, CUBE)


def test_blocks_that_are_stored_in_different_ways(path):
    tifffile.imwrite(path, CUBE[:5])
    tifffile.imwrite(path, CUBE[5:7], append=True, compression="zlib")
    tifffile.imwrite(path, CUBE[7:].astype("f4"), append=True)
    assert_one_series(path, CUBE)


def test_blocks_that_are_cut_anywhere_never_pass_for_whole(path):
    in_blocks(path, np.split(CUBE, 2))
    content = path.read_bytes()
    with tifffile.TiffFile(path) as file:
        second, last = file.pages[6].offset, file.pages[11].offset
    for end in range(second, last, 23):
        path.write_bytes(content[:end])
        (part,) = parts(path)
        assert part.promised > part.n_frames >= 6
        np.testing.assert_array_equal(pixels(part), CUBE[: part.n_frames])


def test_pages_that_run_in_a_circle(path):
    tifffile.imwrite(path, noise(120, 2, 2), metadata=None)
    with tifffile.TiffFile(path) as file:
        pointer, target = file.pages.next_page_offset, file.pages[110].offset
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, pointer, target)
    path.write_bytes(content)
    assert (parts(path)[0].n_frames, parts(path)[0].promised) == (120, 121)


@pytest.mark.parametrize(("options", "most"), [({}, 10), ({"compression": "zlib"}, 300)])
def test_no_directory_is_read_twice(path, monkeypatch, options, most):
    tifffile.imwrite(path, cube := noise(300, 2, 2), **options)
    calls, at = [], Directories.at
    monkeypatch.setattr(Directories, "at", lambda *given: calls.append(1) or at(*given))
    (part,) = parts(path)
    with part.open() as read:
        monkeypatch.setattr(tifffile.TiffPages, "_seek", None)
        np.testing.assert_array_equal(read(298, 300), cube[298:])
    assert len(calls) <= most


@given(
    st.sampled_from(["u1", "u2", "i2", "u4", "i4"]),
    st.sampled_from("<>"),
    st.booleans(),
    st.sampled_from([{}, {"rowsperstrip": 7}, {"tile": (16, 16)}]),
)
def test_lzw(path, dtype, order, predictor, pieces):
    cube = np.random.default_rng(0).integers(-(2**31), 2**31, (2, 20, 37)).astype(dtype)
    tiff_writers.lzw(path, cube, byteorder=order, predictor=predictor, **pieces)
    assert_one_series(path, cube)


@pytest.mark.parametrize(("dtype", "predictor"), [("u2", 1), ("u2", 2), ("f4", 1), ("f4", 3)])
def test_lzw_as_libtiff_writes_it(path, dtype, predictor):
    cube = (noise(3, 200, 190) * 3.7).astype(dtype)
    first, *rest = map(Image.fromarray, cube)
    options = {"compression": "tiff_lzw", "tiffinfo": {317: predictor}}
    first.save(path, save_all=True, append_images=rest, **options)
    assert_one_series(path, cube)


def test_a_codec_that_is_missing_names_its_package(path):
    if 50001 in tifffile.TIFF.DECOMPRESSORS:
        pytest.skip("imagecodecs is installed")
    tifffile.imwrite(path, CUBE[0])
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages[0].tags[259].overwrite(50001)
    with pytest.raises(OSError, match=r"f\.tif'.*pip install imagecodecs"):
        pixels(parts(path)[0])


@pytest.mark.parametrize(
    ("kind", "axes"),
    [("imagej", "TCYX"), ("imagej", "TZYX"), ("imagej", "TZCYX"), ("ome", "TZCYX"),
     ("ome", "CTYX"), ("ome", "ZCTYX"), ("shaped", "CTYX"), ("shaped", "RTZCYX")],
)  # fmt: skip
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_each_view_is_a_part(path, kind, axes, compression):
    keys = {"C": "channel", "Z": "SLICE", "R": "POSITION"}
    array = noise(*({"T": 4, "C": 2, "Z": 3, "R": 2, "Y": 5, "X": 6}[axis] for axis in axes))
    tifffile.imwrite(path, array, metadata={"axes": axes}, compression=compression, **GREY,
                     **{kind: True})  # fmt: skip
    found = parts(path)
    assert len({tuple(part.view.values()) for part in found}) == array.size // (4 * 5 * 6)
    for part in found:
        index = tuple(part.view[keys[axis]] if axis in keys else slice(None) for axis in axes)
        np.testing.assert_array_equal(pixels(part), array[index])
        assert part.channel == part.view.get("channel", 0)
        assert part.header == {k: v for k, v in part.view.items() if k != "channel"}


def test_channels_in_blocks(path):
    array = noise(6, 2, 5, 6)
    for blocks, axes in (np.split(array, 3), "TCYX"), (array, "CYX"), (np.split(array, 3), "QQYX"):
        in_blocks(path, blocks, metadata={"axes": axes})
        np.testing.assert_array_equal([pixels(part) for part in parts(path)], array.swapaxes(0, 1))


@pytest.mark.parametrize("kind", ["imagej", "ome", "shaped"])
@pytest.mark.parametrize("metadata", [{}, {"axes": "ZYX"}, {"axes": "TYX"}])
def test_a_plain_stack_is_one_series_whatever_its_axis_is_called(path, kind, metadata):
    tifffile.imwrite(path, CUBE, metadata=metadata, **{kind: True})
    assert_one_series(path, CUBE)


@pytest.mark.parametrize(
    ("count", "options"),
    [
        (2, {"imagej": True}),
        (2, {"ome": True}),
        (12, {"imagej": True, "metadata": {"mode": "composite"}}),
        (12, {"ome": True, "metadata": {"Channel": {"Name": list("abcdefghijkl")}}}),
        (12, {"metadata": {"axes": "CYX"}}),
    ],
)
def test_channels_that_may_be_real_stay_apart(path, count, options):
    tifffile.imwrite(path, CUBE[:count], **options)
    assert [part.channel for part in parts(path)] == list(range(count))


def test_every_channel_of_a_cut_file_is_cut(path):
    tifffile.imwrite(path, array := noise(4, 2, 20, 20), imagej=True, metadata={"axes": "TCYX"})
    with tifffile.TiffFile(path) as file:
        end = file.pages[5].dataoffsets[0] + 10
    path.write_bytes(path.read_bytes()[:end])
    assert [(part.n_frames, part.promised) for part in parts(path)] == [(3, 4), (2, 4)]
    np.testing.assert_array_equal(pixels(parts(path)[1]), array[:2, 1])


@pytest.mark.parametrize(
    ("metadata", "cycle"),
    [({"finterval": 0.25}, 0.25), ({"finterval": 30, "tunit": "ms"}, 0.03), ({"fps": 7}, None),
     ({"finterval": 5, "tunit": "\\u00B5s"}, 5e-6), ({"finterval": 2, "tunit": "frame"}, None),
     ({"finterval": "nan"}, None)],
)  # fmt: skip
def test_imagejs_interval(path, metadata, cycle):
    tifffile.imwrite(path, CUBE, imagej=True, metadata={"axes": "TYX", **metadata})
    clock = assert_one_series(path, CUBE).clock
    assert (clock and clock.cycle) == pytest.approx(cycle)


@pytest.mark.parametrize(("mode", "counted"), [(0, {}), (1, {}), (9, {"PCNTENLD": True})])
def test_solis_tags(path, mode, counted):
    tags = {
        4876: ("f", 0.02),
        4878: ("f", 0.03),
        4879: ("I", 4),
        4881: ("f", 0.12),
        4884: ("I", mode),
    }
    extra = [(code, kind, 1, value, True) for code, (kind, value) in tags.items()]
    tifffile.imwrite(path, CUBE, extratags=extra, metadata=None)
    assert parts(path)[0].header == {"EXPTIME": 0.02, "KCT": 0.12, "NUMACC": 4, **counted}


def test_a_real_imagej_file(real):
    path = real / "formats/bright_5000_pages.tif"
    assert assert_one_series(path, tifffile.imread(path)).clock is None


@pytest.mark.parametrize(
    "write",
    [
        lambda path: in_blocks(path, np.split(CUBE[:4], 2)),
        lambda path: in_blocks(path, CUBE[:2], bigtiff=True, compression="zlib"),
        lambda path: tiff_writers.lzw(path, CUBE[:2], predictor=True, rowsperstrip=2),
        lambda path: tifffile.imwrite(path, noise(2, 2, 5, 6), imagej=True),
    ],
    ids=["blocks", "deflate", "lzw", "imagej"],
)
def test_damage(path, write):
    write(path)
    content = path.read_bytes()
    for seed in range(80):
        path.write_bytes(content)
        assert_damage_is_named(path, seed)


def test_axes_that_do_not_fit_are_refused_only_if_pages_could_be_mixed(path):
    assert_one_series(tiff_writers.described(path, CUBE, "ImageJ=1.54\nimages=12\nframes=7"), CUBE)
    assert_one_series(tiff_writers.described(path, CUBE, '{"shape": [12, 5,'), CUBE)
    with pytest.raises(OSError, match=r"f\.tif' has a description that is damaged"):
        parts(tiff_writers.described(path, CUBE, "ImageJ=1.54\nimages=12\nchannels=5"))
