from pathlib import Path

import ccdproc
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS
from photutils.aperture import CircularAperture, aperture_photometry

import emccdproc
from emccdproc import background_plane_subtract, bayes_photon_count, emccd_dark_fit, simulate_frames
from emccdproc.io.provenance import CARDS, RENAMED
from tests.scenes import PAPER, star


def test_a_whole_reduction(tmp_path):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [150, 2]
    wcs.wcs.crpix, wcs.wcs.cdelt = [64, 64], [-1e-4, 1e-4]
    response = np.tile(np.linspace(0.7, 1.3, 128), (128, 1))
    light = 30 * star((128, 128), 70, 90) * response
    for seed, (kind, flux) in enumerate((("dark", 0 * light), ("light", light))):
        for n, frame in enumerate(simulate_frames(flux, PAPER, 60, rng=seed, overscan=32).data):
            header = wcs.to_header()
            header.update(IMAGETYP=kind, EXPTIME=0.5, OBJECT="M 67", GAIN=11.9, RDNOISE=46.2)
            fits.writeto(tmp_path / f"{kind}{n}.fits", frame, header, checksum=True)
    files = ccdproc.ImageFileCollection(tmp_path)

    def prepared(kind):
        for ccd in files.ccds(imagetyp=kind, ccd_kwargs={"unit": "adu"}):
            ccd = ccdproc.subtract_overscan(ccd, fits_section="[129:160,:]", model=None)
            ccd = ccdproc.trim_image(ccd, fits_section="[5:128,3:128]")
            ccd.mask = np.indices(ccd.shape)[1] == 40
            yield ccd

    model = emccd_dark_fit(prepared("dark"))
    image = bayes_photon_count((background_plane_subtract(ccd) for ccd in prepared("light")), model)
    flat = CCDData(response[2:, 4:], unit="adu")
    ccdproc.flat_correct(image, flat, norm_value=1).write(tmp_path / "result.fits")
    result = CCDData.read(tmp_path / "result.fits")

    place = result.wcs.world_to_pixel(wcs.pixel_to_world(90, 70))
    np.testing.assert_allclose(place, (86, 68), atol=1e-6)
    (row,) = aperture_photometry(result, CircularAperture(np.array(place), 6))
    assert row["aperture_sum"].unit == "electron"
    assert np.sqrt(1800 / 1.2) < row["aperture_sum_err"].value < np.sqrt(2 * 1800)
    shared = 1800 * result.meta["EMADUERR"] / result.meta["EMADUPH"]
    assert abs(row["aperture_sum"].value - 1800) < 3 * np.hypot(
        row["aperture_sum_err"].value, shared
    )
    np.testing.assert_array_equal(result.mask, np.indices(result.shape)[1] == 40)
    header = result.meta
    assert (header["NCOMBINE"], header["EXPTIME"], header["OBJECT"]) == (60, 30, "M 67")
    assert (header["EMVERS"], header["ORIGGAIN"]) == (emccdproc.__version__, 11.9)
    assert {"SUBOSCAN", "TRIMIM", "BKGPLANE", "PHOTCNT", "FLATCOR"} <= set(header)
    assert not {"GAIN", "RDNOISE", "CHECKSUM"} & set(header)
    assert "bayes_photon_count" in str(header["HISTORY"])


def test_any_meta_can_be_written(frames, tmp_path):
    frames.meta = {"a rather long key": 3, "nan": np.nan, "who": "Zoë\n", "list": [1, 2]}
    bayes_photon_count(frames, PAPER).write(tmp_path / "out.fits")
    header = fits.getheader(tmp_path / "out.fits")
    assert (header["a rather long key"], header["WHO"]) == (3, "Zo\\xeb\\n")


@pytest.mark.parametrize("card", [*CARDS, *RENAMED.values()])
def test_every_card_is_documented(card):
    assert card in (Path(__file__).parents[1] / "docs" / "headers.rst").read_text()
