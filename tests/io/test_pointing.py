"""Where frames lie on the sky."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st

import emccdproc
from emccdproc import EMCCDWarning, Tally, bayes_photon_count, read_frames
from emccdproc.io.parser import open_stack
from tests.io.nights import header_of, noise, save, sky
from tests.plain_camera import HIGH
from tests.scenes import assert_same_image, star

MODEL = HIGH.model


def sky_cards(ra, dec, degrees=0.0, form="CD", x=16.0):
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": ra, "CRVAL2": dec}
    cards.update(CRPIX1=x, CRPIX2=12.0)
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    if form == "CROTA":
        return cards | {"CDELT1": -1e-4, "CDELT2": 1e-4, "CROTA2": degrees}
    scale = 1e-4 if form == "CD" else 1
    matrix = scale * np.array([-cosine, -sine, -sine, cosine])
    cards.update(zip([f"{form}{i}_{j}" for i in "12" for j in "12"], matrix, strict=True))
    return cards if form == "CD" else cards | {"CDELT1": 1e-4, "CDELT2": 1e-4}


@given(st.floats(0, 359), st.floats(-89, 89), st.floats(-180, 180), st.integers(0, 999), st.data())
def test_offsets_are_those_of_astropys_wcs(ra, dec, degrees, seed, data):
    rng, forms = np.random.default_rng(seed), st.sampled_from(["CD", "PC", "CROTA"])
    moves = rng.normal(0, 1e-3, (3, 2))
    headers = [
        header_of(**sky_cards(ra + a, dec + d, degrees, data.draw(forms), rng.uniform(-500, 500)))
        for a, d in moves
    ]
    systems = [WCS(header) for header in headers]
    truth = [systems[0].world_to_pixel(wcs.pixel_to_world(3.5, 2.5)) for wcs in systems]
    frames = [CCDData(noise(1, 0), unit="adu", meta=header) for header in headers]
    frames[seed % 3] = CCDData(noise(1, 0), unit="adu", wcs=systems[seed % 3])
    offsets = open_stack(frames).offsets()
    np.testing.assert_allclose(offsets[:, ::-1], np.subtract(truth, [3.5, 2.5]), atol=1e-5)


def dithered(folder, seed):
    """Write three pointings at one star, and return its place on the sky."""
    rng = np.random.default_rng(seed)
    degrees, target = rng.uniform(0, 360), None
    for n, (east, north) in enumerate([(0, 0), *rng.uniform(3e-4, 5e-4, (2, 2)) * [[1], [-1]]]):
        cards = sky_cards(10 + east, 40 + north, degrees)
        wcs = WCS(header_of(**cards))
        target = target or wcs.pixel_to_world(15.3, 16.1)
        light = 0.03 + 30 * star((32, 32), *wcs.world_to_pixel(target)[::-1])
        save(folder / f"{n}.fits", HIGH.expose(light, 100, seed=n), PIXSCALE=0.36, **cards)
    return target


def assert_star_at(image, target, fine=1):
    x, y = map(float, image.wcs.world_to_pixel(target))
    rows, columns = np.indices(image.shape)
    light = (image.data - np.median(image.data)) * (np.hypot(columns - x, rows - y) < 5 * fine)
    assert light.sum() == pytest.approx(30 * image.meta["NCOMBINE"], rel=0.05)
    centre = [np.average(axis, weights=light) for axis in (columns, rows)]
    assert centre == pytest.approx([x, y], abs=0.08 * fine)


@pytest.mark.parametrize("upsample", [1, 2, 3])
def test_dithered_files_are_aligned(tmp_path, upsample):
    target = dithered(tmp_path, upsample)
    for step in (read_frames, lambda frames: bayes_photon_count(frames, MODEL), Tally(MODEL).add):
        with pytest.warns(EMCCDWarning, match="The WCS of .*1.fits"):
            step(tmp_path)
    image = bayes_photon_count(tmp_path, MODEL, shifts="wcs", upsample=upsample)
    assert_star_at(image, target, upsample)
    assert image.meta["PIXSCALE"] == pytest.approx(0.36 / upsample)

    tally = Tally(MODEL, upsample=upsample)
    for path in sorted(tmp_path.iterdir()):
        tally.add(path, shifts="wcs")
    assert_same_image(tally.image(), image)
    assert_star_at(tally.image(), target, upsample)


def test_the_wcs_is_true_whatever_has_aligned_the_files(tmp_path):
    target = dithered(tmp_path, 4)
    paths = sorted(tmp_path.iterdir())
    own = np.rint(open_stack(paths).offsets()) + 2
    assert_star_at(bayes_photon_count(paths, MODEL, shifts=own), target)
    twice = emccdproc.count_each_frame(iter(paths), MODEL, shifts="wcs", method="proportional")
    assert_star_at(CCDData(twice.data.sum(0), unit="adu", meta=twice.meta, wcs=twice.wcs), target)
    assert_star_at(emccdproc.lucky_stack(paths, MODEL, keep=1, upsample=4), target, 4)


def test_a_cube_of_dithered_files_cannot_be_aligned(tmp_path):
    dithered(tmp_path, 0)
    with pytest.warns(EMCCDWarning, match="The WCS of"):
        cube = read_frames(tmp_path)
    with pytest.raises(ValueError, match="pass the files themselves"):
        bayes_photon_count(cube, MODEL, shifts="wcs")


def test_tallies_of_other_pointings(tmp_path):
    dithered(tmp_path, 0)
    tallies = [Tally(MODEL), Tally(MODEL)]
    for tally, name in zip(tallies, ("0.fits", "1.fits"), strict=True):
        tally.add(tmp_path / name)
    with pytest.warns(EMCCDWarning, match="The WCS of"):
        tallies[0] + tallies[1]


def test_what_shifts_cannot_mend(tmp_path):
    first = save(tmp_path / "a.fits", sky(20, 0), **sky_cards(10, 40))
    turned = save(tmp_path / "b.fits", sky(20, 1), **sky_cards(10, 40, degrees=5))
    with pytest.warns(EMCCDWarning, match="turned or scaled"):
        bayes_photon_count([first, turned], MODEL, shifts="wcs")
    with pytest.raises(ValueError, match=r"c\.fits' has none"):
        bayes_photon_count([first, save(tmp_path / "c.fits", sky(20, 1))], MODEL, shifts="wcs")
    for ra in (11, 190):
        far = save(tmp_path / "d.fits", sky(20, 1), **sky_cards(ra, -40 if ra > 180 else 40))
        with pytest.raises(ValueError, match="no part of the first"):
            bayes_photon_count([first, far], MODEL, shifts="wcs")
    with pytest.raises(ValueError, match="'wcs'"):
        bayes_photon_count(first, MODEL, shifts="auto")


def test_a_pointing_that_trembles_and_darks_at_any_pointing_are_silent(tmp_path):
    for n in range(2):
        save(tmp_path / f"light/{n}.fits", sky(20, n), **sky_cards(10, 40 + 2e-5 * n))
        save(tmp_path / f"dark/{n}.fits", sky(200, n, flux=0), IMAGETYP="dark", **sky_cards(10, n))
    assert bayes_photon_count(tmp_path / "light", MODEL).meta["NCOMBINE"] == 40
    assert emccdproc.emccd_dark_fit(tmp_path / "dark").fit.n_frames == 400
    assert len(read_frames(tmp_path / "dark").data) == 400


@pytest.mark.parametrize(
    ("item", "origin"),
    [(np.s_[5:], (0, 0)), (np.s_[2], (0, 0)), (np.s_[:, 4:, 7:], (7, 4)), (np.s_[3:, 4:], (0, 4)),
     (np.s_[..., 7:], (7, 0)), (np.s_[1, 4:, 7:], (7, 4))],
)  # fmt: skip
def test_slices_of_our_cubes_keep_their_place(tmp_path, item, origin):
    path = save(tmp_path / "a.fits", sky(20, 0), **(cards := sky_cards(10, 40, 30)))
    truth = np.array(WCS(header_of(**cards)).pixel_to_world_values(*origin))
    for cube in (read_frames(path), emccdproc.count_in_bins(path, MODEL, 2)):
        assert cube[item].wcs.pixel_to_world_values(0, 0) == pytest.approx(truth, abs=1e-10)


@pytest.mark.parametrize("first", ["DEC--TAN", "no such projection"])
def test_irregular_cards_follow_the_grid(tmp_path, first):
    cards = {"CTYPE1": first, "CTYPE2": "RA--TAN", "CRVAL1": 50.0, "CRVAL2": 200.0, "CRPIX1": 16}
    path = save(tmp_path / "a.fits", sky(20, 0), **cards, CRPIX2=8, CD1_2=2e-5, CD2_1=2e-5)
    bayes_photon_count(path, MODEL, upsample=2).write(tmp_path / "out.fits")
    header = fits.getheader(tmp_path / "out.fits")
    assert (header["CRPIX1"], header["CRPIX2"]) == (31.5, 15.5)
    assert header.get("CD1_2", header.get("PC1_2")) == pytest.approx(1e-5)
    if first == "DEC--TAN":
        assert WCS(header).pixel_to_world(30.5, 14.5).ra.deg == pytest.approx(200)
