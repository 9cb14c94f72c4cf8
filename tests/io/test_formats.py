import contextlib
import gzip
import sys

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from emccdproc import EMCCDWarning, bayes_photon_count, read_frames
from emccdproc.io.parser import open_stack
from tests.io import andor_writers, writers
from tests.scenes import PAPER

shapes = st.tuples(st.integers(1, 6), st.integers(2, 9), st.integers(1, 9))
CUBE = np.random.default_rng(0).integers(400, 600, (10, 40, 48)).astype(np.uint16)


def cube_of(shape, dtype="u2"):
    return np.random.default_rng(shape).integers(90, 120, shape).astype(dtype)


def assert_reads_as(path, cube):
    np.testing.assert_array_equal(read_frames(path).data, cube)
    odd = np.arange(len(cube))[::2]
    chunks = [chunk.data for chunk in open_stack(path).chunks(2, odd)]
    np.testing.assert_array_equal(np.concatenate(chunks), cube[odd])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("formats")


@given(
    shapes,
    st.sampled_from(["u1", "i1", "<u2", ">i2", "u4", "i4", "i8", "u8", "<f4", ">f8"]),
    st.sampled_from(["cube", "extension", "extensions", "spare axis", "tiles"]),
    st.sampled_from([".fits", ".FIT", ".fts", ".fits.gz"]),
)
def test_fits(folder, shape, dtype, layout, ending):
    if layout == "tiles":
        dtype, ending = "u2", ".fits.fz"
    cube, empty = cube_of(shape, dtype), fits.PrimaryHDU()
    hdus = {
        "cube": lambda: [fits.PrimaryHDU(cube)],
        "extension": lambda: [empty, fits.ImageHDU(cube)],
        "extensions": lambda: [empty, *map(fits.ImageHDU, cube)],
        "spare axis": lambda: [fits.PrimaryHDU(cube[:, None])],
        "tiles": lambda: [empty, fits.CompImageHDU(cube)],
    }[layout]()
    fits.HDUList(hdus).writeto(folder / f"f{ending}", overwrite=True)
    assert_reads_as(folder / f"f{ending}", cube)


@given(shapes, st.sampled_from(["u2", "i2", "i4", "f4"]), st.integers(0, 40))
def test_spe(folder, shape, dtype, metadata_bytes):
    assert_reads_as(writers.spe_2(folder / "f.spe", cube_of(shape, dtype)), cube_of(shape))
    assert_reads_as(writers.spe_3(folder / "f.SPE", cube_of(shape), metadata_bytes), cube_of(shape))


def test_spe_with_more_frames_than_16_bits_count(folder):
    cube = cube_of((70_000, 2, 2))
    for path in (
        writers.spe_2(folder / "a.spe", cube, 70_000 - 65536),
        writers.spe_3(folder / "b.spe", cube),
    ):
        np.testing.assert_array_equal(read_frames(path).data, cube)


@given(shapes, st.sampled_from([0, 1]), st.sampled_from("<>"))
def test_ser_whatever_its_flag_says(folder, shape, flag, order):
    assert_reads_as(writers.ser(folder / "f.ser", cube_of(shape), flag, order), cube_of(shape))


@pytest.mark.parametrize(
    "options",
    [{}, {"imagej": True}, {"imagej": True, "truncate": True}, {"compression": "zlib"},
     {"byteorder": ">"}, {"bigtiff": True}],
)  # fmt: skip
def test_tiff(folder, options):
    tifffile.imwrite(folder / "f.tif", CUBE, **options)
    assert_reads_as(folder / "f.tif", CUBE)


def test_a_tiff_with_the_tags_of_one_page_only(folder):
    tifffile.imwrite(folder / "f.tif", CUBE, truncate=True)
    assert_reads_as(folder / "f.tif", CUBE)


WRITERS = {
    "f.fits": lambda path: fits.writeto(path, CUBE, overwrite=True),
    "f.fits.gz": lambda path: fits.writeto(path, CUBE, overwrite=True),
    "each.fits": lambda path: fits.HDUList([fits.PrimaryHDU(), *map(fits.ImageHDU, CUBE)]).writeto(
        path, overwrite=True
    ),
    "f.spe": lambda path: writers.spe_2(path, CUBE),
    "f.ser": lambda path: writers.ser(path, CUBE),
    "f.asc": lambda path: andor_writers.lab_text(path, CUBE),
    "f.tif": lambda path: tifffile.imwrite(path, CUBE, imagej=True),
    "pages.tif": lambda path: [tifffile.imwrite(path, f, append=n > 0) for n, f in enumerate(CUBE)],
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0.52, 0.55, 0.58])
def test_a_file_cut_short(tmp_path, name, share):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(OSError, match=rf"{name}' is cut short: [45] whole frames.*partial=True"):
        read_frames(path)
    with pytest.warns(EMCCDWarning, match="cut short"):
        cube = read_frames(path, partial=True).data
    np.testing.assert_array_equal(cube, CUBE[: max(len(cube), 4)])


@pytest.mark.parametrize("name", WRITERS)
@given(seed=st.integers(0, 10_000))
def test_damaged_bytes_give_frames_or_a_clear_error(folder, name, seed):
    path, rng = folder / name, np.random.default_rng(seed)
    WRITERS[name](path)
    content = np.fromfile(path, np.uint8)
    content[rng.integers(0, rng.choice([200, 4100]), 6)] = rng.integers(0, 256, 6)
    path.write_bytes(content.tobytes())
    message = name
    try:
        read_frames(path)
    except (ValueError, OSError) as error:
        message = str(error)
    assert name in message


@pytest.mark.parametrize(("card", "message"), [("NAXIS3", "cut short"), ("NAXIS1", "limit")])
@pytest.mark.parametrize("packed", [False, True])
def test_a_header_that_claims_too_much(tmp_path, card, message, packed):
    hdu = fits.PrimaryHDU(CUBE.astype(">i2"))
    header = hdu.header.copy()
    header[card] = 2**40
    content = header.tostring().encode() + hdu.data.tobytes()
    (tmp_path / "f.fits").write_bytes(gzip.compress(content) if packed else content)
    with pytest.raises((ValueError, OSError), match=message):
        read_frames(tmp_path / "f.fits")


@pytest.mark.parametrize("unit", [None, "Counts", "DN", "ADU", ""])
def test_illegal_cards_and_odd_units_pass_through_to_a_file(tmp_path, frames, unit):
    header = fits.Header({"AAAA": 1, "BBBB": 2, "OBJECT": "{0} %s", "CCCC": "xx"})
    if unit is not None:
        header["BUNIT"] = unit
    fits.writeto(tmp_path / "f.fits", frames.data, header, checksum=True)
    content = (tmp_path / "f.fits").read_bytes().replace(b"AAAA    =", b"a.b c   =")
    content = content.replace(b"BBBB    =    ", b"BBBB    = 1,5").replace(b"'xx", b"'\xe9x")
    (tmp_path / "f.fits").write_bytes(content)
    bayes_photon_count(tmp_path / "f.fits", PAPER).write(tmp_path / "out.fits")
    written = fits.getheader(tmp_path / "out.fits")
    assert (written["OBJECT"], written["BUNIT"]) == ("{0} %s", "electron")
    assert "CHECKSUM" not in written


@pytest.mark.parametrize(
    ("module", "start"), [("tifffile", b"II*\0"), ("sif_parser._sif_open", b"Andor Technology")]
)
def test_a_missing_reader_names_the_extra(tmp_path, monkeypatch, module, start):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "f").write_bytes(start)
    with pytest.raises(OSError, match=r"emccdproc\[all\]"):
        read_frames(tmp_path / "f")


@pytest.mark.parametrize(
    "content", [b"", b"\x89PNG\r\n\x1a\n\0\0", b"the night's log\n", gzip.compress(b"x", mtime=0)]
)
def test_a_file_of_another_kind(tmp_path, content):
    (tmp_path / "f.fits").write_bytes(content)
    with contextlib.chdir(tmp_path), pytest.raises(ValueError, match=r"f\.fits' holds no"):
        read_frames("f.fits")
