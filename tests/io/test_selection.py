"""Which frames belong together."""

import bz2
import contextlib
import gzip

import ccdproc
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, VarianceUncertainty
from astropy.table import Table

import emccdproc
from emccdproc import EMCCDWarning, Tally, bayes_photon_count, open_frames, read_frames
from emccdproc.io.formats import fits as fits_format
from tests.io.nights import header_of, noise, save, sky
from tests.plain_camera import HIGH
from tests.scenes import assert_same_image

A, B, C = (noise(3, seed) for seed in range(3))


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def holds(source, *cubes, **options):
    return np.array_equal(read_frames(open_frames(source, **options)).data, np.concatenate(cubes))


def two_files(folder, first, second):
    return [save(folder / "a.fits", A, **first), save(folder / "b.fits", B, **second)]


@pytest.mark.parametrize(
    ("key", "one", "other"),
    [("IMAGETYP", "DARK", "Light Frame"), ("OBSTYPE", "OBJECT", "ZERO"), ("FRAME", "Flat", "Light"),
     ("IMAGETYP", "Dark Flat", "Flat Field"), ("OBJECT", "dark_001", "skyflat"),
     ("OBJECT", "bias_final", "M31")],
)  # fmt: skip
def test_frames_of_two_types_are_refused(tmp_path, key, one, other):
    two_files(tmp_path, {key: one}, {key: other})
    with pytest.raises(ValueError, match=f"select.*{key}"):
        open_frames(tmp_path)
    assert holds(tmp_path, B, select={key.lower(): other.swapcase()})
    assert holds(tmp_path, A, B, select={key: "*"})


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"IMAGETYP": "BIAS", "FILTER": "g"}, {"IMAGETYP": "Dark Frame", "FILTER": "r"}, None),
        ({"IMAGETYP": "LIGHT"}, {"IMAGETYP": "object"}, None),
        ({"IMAGETYP": "LIGHT"}, {}, None),
        ({"IMAGETYP": "LIGHT"}, {"IMAGETYP": "FOCUS"}, "FOCUS"),
        ({"IMAGETYP": "dark"}, {}, "does not say what it is"),
        ({"FILTER": "r"}, {"FILTER": "R"}, "FILTER"),
        ({"OBJECT": "M31_099"}, {"OBJECT": "M31_100"}, None),
        ({"OBJECT": "Vega-001"}, {"OBJECT": "vega-002"}, None),
        ({"OBJECT": "HD 1234"}, {"OBJECT": "hd1234"}, None),
        *[({"OBJECT": f"{name}8"}, {"OBJECT": f"{name}9"}, "OBJECT")
          for name in ("M3", "NGC_700", "NGC 022", "K2-1", "WASP-1", "BD+20 30")],
        ({"OBJECT": "M31-1000"}, {"OBJECT": "M31-1001"}, None),
        ({"OBJECT": "Abell 0085"}, {"OBJECT": "Abell 0426"}, "OBJECT"),
        ({"OBJECT": "Gaia DR3_123"}, {"OBJECT": "Gaia DR3_456"}, "OBJECT"),
        ({"OBJECT": "OGLE-2016-BLG-0263"}, {"OBJECT": "OGLE-2016-BLG-1195"}, "OBJECT"),
        ({"EM_CGAIN": 1000}, {"EM_CGAIN": 3000}, "EM gain"),
        ({"FLIPX": 0}, {"FLIPX": 1}, "orientation"),
    ],
)  # fmt: skip
def test_unlike_files_get_a_warning(tmp_path, first, second, message):
    # A first file that says nothing hides no difference between the others.
    paths = two_files(tmp_path, first, second)
    if "IMAGETYP" not in first:
        paths.insert(0, save(tmp_path / "c.fits", C))
    with pytest.warns(EMCCDWarning, match=message) if message else contextlib.nullcontext():
        open_frames(paths)


def test_large_compressed_files_are_not_unpacked_in_vain(tmp_path, monkeypatch):
    monkeypatch.setattr(fits_format, "_QUICKLY_UNPACKED", 0)
    hdus = [fits.ImageHDU(data, header_of(AMP=name)) for data, name in ((A, "a"), (B, "b"))]
    for kind in "dark", "light":
        fits.HDUList([fits.PrimaryHDU(header=header_of(OBSTYPE=kind)), *hdus]).writeto(
            f"{kind}.fits.gz"
        )
    unpacked, unpack = [], fits_format._unpack_to
    monkeypatch.setattr(
        fits_format, "_unpack_to", lambda *a: unpacked.append(a[0].name) or unpack(*a)
    )
    assert holds(tmp_path, B, select={"obstype": "light", "amp": "b"})
    assert [name.endswith("dark.fits.gz") for name in unpacked] == [True, False, False, False]


def test_a_tally_refuses_darks_after_lights():
    tally = Tally(HIGH.model)
    tally.add(CCDData(A, unit="adu", meta={"imagetyp": "light"}))
    with pytest.raises(ValueError, match="IMAGETYP"):
        tally.add(CCDData(B, unit="adu", meta={"imagetyp": "dark"}))
    assert tally.n_frames == 3


def test_what_select_compares(tmp_path):
    first = {"EXPTIME": 0.0199999996, "DETSEC": "[1:8,1:6]", "COOLED": True}
    two_files(tmp_path, first, {"EXPTIME": "0,5", "FILTER": "g"})
    for select in {"exptime": 0.02}, {"detsec": "[1:8,1:6]"}, {"filter": ""}, {"cooled": "T"}:
        assert holds(tmp_path, A, select=select)
    assert holds(tmp_path, B, select={"EXPTIME": "0.50", "file": "B.*", "naxis1": 8})
    assert holds(tmp_path, A, B, select={"exptime": [0.02, 0.5]})
    with pytest.raises(ValueError, match="FILTER is missing or 'g'"):
        open_frames(tmp_path, select={"filter": "r"})
    with pytest.raises(ValueError, match="must be a dict"):
        open_frames(tmp_path, select="FILTER=g")


@pytest.mark.parametrize("name", ["b.fits", "b.fits.gz"])
def test_a_damaged_file_that_is_not_selected_does_no_harm(tmp_path, name):
    save(tmp_path / "a.fits", A, IMAGETYP="dark")
    path = save(tmp_path / name, noise(900, 1), IMAGETYP="light")
    path.write_bytes(path.read_bytes()[:20_000])
    assert holds(tmp_path, A, select={"imagetyp": "dark"})
    with pytest.raises(OSError, match="cut short"):
        open_frames(tmp_path, select={"imagetyp": "light"})


def test_an_empty_file(tmp_path):
    save(tmp_path / "a.fits", A), (tmp_path / "b.fits").touch()
    with pytest.raises(ValueError, match="holds nothing"):
        open_frames(tmp_path)
    with pytest.warns(EMCCDWarning, match="is empty"):
        assert holds(tmp_path, A, partial=True)
    assert holds(tmp_path, A, select={"file": "a*"})


def test_open_frames_serve_every_step_more_than_once(tmp_path):
    frames = sky(40, 0)
    opened = open_frames(save(tmp_path / "a.fits", frames))
    assert (len(opened), opened.shape) == (40, (40, 32, 32))
    assert_same_image(*(bayes_photon_count(each, HIGH.model) for each in (opened, frames)))
    assert len(emccdproc.frame_log(opened, HIGH.model)) == 40
    assert holds([opened, frames[:2], opened], frames, frames[:2], frames)
    for source in (opened, [opened, opened]):
        with pytest.raises(ValueError, match="open already"):
            open_frames(source, select={"filter": ""})
    stream = open_frames(iter(frames))
    assert stream.shape == (None, 32, 32)
    with pytest.raises(TypeError, match="no length"):
        len(stream)
    assert holds(stream, frames)
    with pytest.raises(ValueError, match="used already"):
        read_frames(stream)


def test_a_files_name_hints_at_its_type(tmp_path):
    for name, frames in ("Darks_01", A), ("m31_01", B), ("bias", C), ("markarian", C):
        save(tmp_path / f"{name}.fits", frames)
    with pytest.warns(EMCCDWarning, match="is named as a dark.*FILE=\\*dark\\*"):
        open_frames(["Darks_01.fits", "m31_01.fits"])
    assert holds(["bias.fits", "Darks_01.fits"], C, A)
    assert holds("m*", B, C)


def test_patterns(tmp_path):
    folder = tmp_path / "night [1]"
    save(folder / "m31_10.fits", B), save(folder / "m31_9.fits", A), save(folder / "dark.fits", C)
    (folder / "m31_notes.txt").write_text("clouds")
    for pattern in ("m31_*.fits", "m31*", "m3[1]_*s"):
        assert holds(folder / pattern, A, B)
    assert holds("**/m31_?.fits", A)
    with pytest.raises(FileNotFoundError, match="no file that matches"):
        open_frames(folder / "m33*")


def test_a_flat_may_be_a_path_but_not_one_of_the_frames(tmp_path):
    frames, flat = sky(20, 0), np.random.default_rng(0).uniform(0.8, 1.2, (32, 32))
    save(tmp_path / "a.fits", frames), save(tmp_path / "response.fits", flat)
    images = (bayes_photon_count(frames, HIGH.model, flat=each) for each in (flat, "response.fits"))
    assert_same_image(*images)
    with pytest.raises(ValueError, match="among the frames"):
        bayes_photon_count(tmp_path, HIGH.model, flat="response.fits")


@pytest.mark.parametrize("name", ["a.fits.gz", "a.fits.bz2", "a.fits.fz", "a.fz"])
def test_a_compressed_copy_counts_once(tmp_path, name):
    def pack(frames):
        if name.endswith("fz"):
            fits.CompImageHDU(frames).writeto(tmp_path / name, overwrite=True)
        else:
            content = save(tmp_path / "plain/a.fits", frames).read_bytes()
            (tmp_path / name).write_bytes((gzip if "gz" in name else bz2).compress(content))

    save(tmp_path / "a.fits", A), pack(A)
    assert holds(tmp_path, A)
    assert holds([name, "a.fits"], A)
    assert holds(tmp_path, A, select={"file": name})
    pack(B)
    assert holds(tmp_path, A, B)


def test_our_own_files_are_passed_over_unless_they_are_all_there_is(tmp_path):
    frames = sky(20, 0)
    save(tmp_path / "a.fits", frames)
    image = bayes_photon_count(frames, HIGH.model)
    image.write("0.fits"), HIGH.model.write("model.fits"), Table({"a": [1]}).write("table.fits")
    for source in (
        tmp_path,
        "*.fits",
        sorted(tmp_path.iterdir()),
        ccdproc.ImageFileCollection("."),
    ):
        assert holds(source, frames)
    assert holds("0.fits", image.data[None])
    with pytest.raises(ValueError, match="is a model"):
        open_frames("model.fits")


def extensions(*images):
    hdus = [fits.ImageHDU(data, header_of(**cards)) for data, cards in images]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("a.fits", overwrite=True)
    return "a.fits"


@pytest.mark.parametrize(
    ("key", "one", "other"),
    [
        ("DETSEC", "[1:8,1:6]", "[9:16,1:6]"),
        ("EXTNAME", "AMP1", "AMP2"),
        ("EXTNAME", "RED", "BLUE"),
    ],
)
def test_amplifiers_are_refused_and_can_be_picked(key, one, other):
    path = extensions((A, {key: one}), (B, {key: other}), (C, {key: one}))
    with fits.open(path) as hdus:
        for source in (path, hdus):
            with pytest.raises(ValueError, match="--channel"):
                open_frames(source)
            assert holds(source, B, channel=2)
            assert holds(source, A, C, select={key: one})
    if key == "EXTNAME":
        assert holds(path, A, C, channel=one.lower())
        assert holds(path, A, B, C, channel="*")
    with pytest.raises(ValueError, match=r"channel is 1.* or 2"):
        open_frames(path, channel=7)


def test_numbered_extensions_are_one_series_and_none_is_lost(tmp_path):
    path = extensions((A, {"EXTNAME": "FRAME1"}), (B, {"EXTNAME": "FRAME2"}))
    assert holds(path, A, B)
    assert holds(ccdproc.ImageFileCollection(".", ext="FRAME2"), B)
    save(tmp_path / "b.fits", C)
    with pytest.raises(ValueError, match=r"b\.fits' has no frames in channel 2"):
        open_frames(tmp_path, channel=2)


@pytest.mark.parametrize("name", ["BPM", "SCI_ERR", "IVAR", "CRMASK", "Weight", "DQ"])
def test_masks_and_errors_are_no_frames(name):
    assert holds(extensions((A, {}), (B, {"EXTNAME": name})), A)


def test_a_mask_and_an_uncertainty_apply_in_a_list_of_hdus():
    cube = CCDData(A, VarianceUncertainty(np.full(A.shape, 4.0)), A > 410, unit="adu")
    found = read_frames(cube.to_hdu())
    np.testing.assert_array_equal(found.mask, cube.mask)
    assert (found.uncertainty.array == 2).all()


def test_each_amplifier_has_the_mask_of_its_version():
    images = [(data, {"EXTNAME": "SCI", "EXTVER": n, "AMP": n}) for n, data in ((1, A), (2, B))]
    masks = [
        ((d > 410).astype("u1"), {"EXTNAME": "MASK", "EXTVER": c["EXTVER"]}) for d, c in images
    ]
    frames = open_frames(extensions(*images, *masks), channel=1)
    np.testing.assert_array_equal(read_frames(frames).mask, A > 410)


def lightfield(path, **settings):
    """Write settings as LightField does, with each value on a card of its own."""
    cards = (
        f"HIERARCH {k}='&'".ljust(80) + f"CONTINUE  '{v}'".ljust(80) for k, v in settings.items()
    )
    hdu = fits.PrimaryHDU(sky(20, len(path)).astype(">i2"))
    text = hdu.header.tostring(endcard=False, padding=False) + "".join(cards) + "END"
    with open(path, "wb") as file:
        file.write(text.ljust(2880).encode() + hdu.data.tobytes())
    return path


@pytest.mark.parametrize(
    ("key", "off", "on"),
    [("PI Experiment OnlineProcessing FrameCombination FramesCombined", 1, 4),
     *[(f"PI Camera Experiment OnlineCorrections {name}Correction Enabled", False, True)
       for name in ("Background", "Flatfield", "Blemish", "CosmicRay")]],
)  # fmt: skip
def test_what_lightfield_has_done_to_frames_is_refused(key, off, on):
    assert bayes_photon_count(lightfield("a.fits", **{key: off}), HIGH.model).meta["NCOMBINE"] == 20
    for source in (path := lightfield("a.fits", **{key: on}), read_frames(path)):
        with pytest.raises(ValueError, match=key[-20:]):
            bayes_photon_count(source, HIGH.model)


def test_lightfields_settings():
    paths = [lightfield(f"{gain}.fits", **{"PI Camera Adc EMGain": gain}) for gain in (1, 100)]
    with pytest.warns(EMCCDWarning, match="EM gain 100 against 1"):
        open_frames(paths)
    # The first release stored the mark of a continued value.
    stored = HIGH.model.replace(settings=[("EM gain", "&"), ("amplifier", "conventional")])
    assert bayes_photon_count(paths[1], stored).meta["NCOMBINE"] == 20
