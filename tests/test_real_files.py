"""Public camera files. None has a published gain, so ranges come from independent fits."""

import numpy as np
import pytest
from astropy.io import fits
from photutils.aperture import CircularAperture
from scipy import ndimage

from emccdproc import (
    EMCCDWarning,
    bayes_photon_count,
    count_in_bins,
    emccd_dark_fit,
    light_curve,
    lucky_stack,
    read_frames,
)
from emccdproc.io.dialects import header_info
from tests.scenes import PAPER


def test_ixon_darks_and_glow(real):
    model = emccd_dark_fit(real / "ixon/darks.fits")
    assert 25 < model.adu_per_photon < 31
    assert (model.bias, model.read_noise) == (
        pytest.approx(191, abs=1),
        pytest.approx(11.6, abs=0.4),
    )
    assert model.trail[0] == pytest.approx(0.18, abs=0.02)
    image = bayes_photon_count(real / "ixon/glow.fits", model)
    assert image.data.mean() / 10 == pytest.approx(0.4, abs=0.06)


def test_the_ion_in_blocks_of_fifty(real, record_property):
    model = emccd_dark_fit(real / "ixon/ion_darks.fits")
    counted, plain = (
        count_in_bins(real / "ixon/ion.fits", model, 50, method=method).data / 50
        for method in ("unbiased", "proportional")
    )
    faint = plain.mean(axis=0) < 0.15
    fluxes = [counted[:, where].mean() / plain[:, where].mean() for where in (faint, ~faint)]
    variance = counted[:, faint].var(axis=0).sum() / plain[:, faint].var(axis=0).sum()
    record_property("figures", f"fluxes {np.round(fluxes, 3)}, variance {variance:.3f}")
    assert fluxes == pytest.approx([1, 1], abs=0.03)
    assert variance < 0.7


def test_the_ion_at_one_point_per_frame(real, record_property):
    model, clock = emccd_dark_fit(real / "ixon/ion_darks.fits"), {"start": "2020-01-01", "cycle": 1}
    curve, plain = (
        light_curve(
            real / "ixon/ion.fits", model, CircularAperture((3, 3), 3), 1, method=m, **clock
        )
        for m in ("unbiased", "proportional")
    )
    counted, plain, good = curve["flux"].value, plain["flux"].value, curve["flag"] == ""
    stated = np.mean(curve["flux_err"].value ** 2)
    record_property(
        "figures", f"means {counted.mean():.2f} and {plain.mean():.2f}, variances "
        f"{counted.var():.1f} and {plain.var():.1f}, stated {stated:.1f}, from point to point "
        f"{np.diff(counted).var() / 2:.1f}; {np.sum(~good)} lost, at {counted[~good].mean():.1f}",
    )  # fmt: skip
    assert counted.mean() == pytest.approx(plain.mean(), rel=0.015)
    assert counted.var() < 0.9 * plain.var()
    assert np.diff(counted).var() / 2 == pytest.approx(stated, rel=0.1)
    # The ion goes dark now and then.
    assert counted[~good].mean() < 0.3 * counted[good].mean()


@pytest.mark.statistical
def test_one_block_of_the_ion_at_a_time(real):
    model = emccd_dark_fit(real / "ixon/ion_darks.fits")
    blocks = fits.getdata(real / "ixon/ion.fits").reshape(-1, 50, 7, 7)[::4]
    counted, plain = (
        np.array([bayes_photon_count(block, model, method=method).data for block in blocks])
        for method in ("unbiased", "proportional")
    )
    faint = plain.mean(axis=0) < 0.15 * 50
    assert counted[:, faint].mean() == pytest.approx(plain[:, faint].mean(), rel=0.03)
    assert counted[:, faint].var(axis=0).sum() < 0.7 * plain[:, faint].var(axis=0).sum()


def test_the_ion_turned_by_a_right_angle(real):
    darks, frames = (fits.getdata(real / f"ixon/{name}.fits") for name in ("ion_darks", "ion"))
    upright = bayes_photon_count(frames, emccd_dark_fit(darks))
    turned = bayes_photon_count(frames.swapaxes(1, 2), emccd_dark_fit(darks.swapaxes(1, 2)))
    assert (upright.meta["EMTRLAX"], turned.meta["EMTRLAX"]) == ("x", "y")
    np.testing.assert_allclose(turned.data.T, upright.data, rtol=0.02)
    assert upright.data.min() > 0


def test_a_trail_from_few_darks(real):
    model = emccd_dark_fit(real / "ixon/ion_small_darks.fits")
    image = bayes_photon_count(real / "ixon/ion_small.fits", model)
    assert image.meta["EMTRAIL"] == pytest.approx(0.18, abs=0.04)


@pytest.mark.parametrize(("name", "gain"), [("ixon888_faint", 42.5), ("ixon897_tirf_full", 18)])
def test_cameras_whose_frames_show_no_peak(real, name, gain):
    model = emccd_dark_fit(real / f"microscope/{name}.fits", lit=True)
    assert model.adu_per_photon == pytest.approx(gain, rel=0.05)


def test_a_dip_after_each_event_is_undone(real):
    frames = fits.getdata(real / "microscope/ixon888_half_lit.fits")
    model = emccd_dark_fit(frames, lit=True)
    image, (dip,) = bayes_photon_count(frames, model), model.trail
    assert dip == pytest.approx(-0.165, abs=0.01)
    assert np.abs(np.diff(model.row_bias)).max() < 0.1 * model.adu_per_photon
    # The variance gives the flux too, and needs no zero. What rows share is light that varies.
    steps = np.diff(frames[:, 10:115, 10:].astype(float), axis=0)
    variance = np.mean(steps[:, 1:] * np.diff(steps, axis=1)) / 2 - model.read_noise**2
    flux = variance / (2 * model.adu_per_photon**2 * (1 + dip**2))
    assert image.data[10:115, 10:].mean() / len(frames) == pytest.approx(flux, rel=0.06)


def test_speckles_without_darks(real):
    path = real / "speckle/ads15182.fits"
    with pytest.warns(EMCCDWarning, match="count as sky"):
        model = emccd_dark_fit(path)
    assert model.adu_per_photon == pytest.approx(53, abs=2)
    counted = bayes_photon_count(path, model)
    assert counted.data.sum() == pytest.approx(
        bayes_photon_count(path, model, method="proportional").data.sum(), rel=0.01
    )
    assert counted.meta["EMCOSMIC"] == 0
    assert lucky_stack(path, model, keep=0.6).meta["NCOMBINE"] == 3


def test_processed_speckles_align_but_do_not_count(real):
    path = real / "speckle/a258_processed.fits"
    with pytest.raises(ValueError, match="clipped"):
        emccd_dark_fit(path)
    lucky = lucky_stack(path, None, method="proportional", keep=1).data / 12
    mean = fits.getdata(path).mean(axis=0)
    assert ndimage.gaussian_filter(lucky, 1).max() > 1.1 * ndimage.gaussian_filter(mean, 1).max()


@pytest.mark.parametrize(
    ("name", "shape", "median"),
    [("ixon888_series.sif", (10, 51, 121), 495), ("ixon897_single.sif", (1, 256, 256), 1742),
     ("stack_v2.spe", (5, 128, 128), 198),
     ("proem_bias_v3.spe", (5, 127, 162), None), ("sparc4_bias_gain2.fits", (1, 1024, 1024), None)],
)  # fmt: skip
def test_vendors_files_open_and_none_can_be_counted(real, name, shape, median):
    cube = read_frames(real / "formats" / name)
    assert cube.shape == shape
    assert median in (None, np.median(cube.data))
    with pytest.raises(ValueError, match="EM gain seems to be off"):
        emccd_dark_fit(cube)
    with pytest.raises((ValueError, EMCCDWarning)):
        bayes_photon_count(cube, PAPER.replace(adu_per_photon=27, read_noise=11.7, bias=191))


def test_a_bright_series_gives_its_gain_without_darks(real):
    cube = read_frames(real / "formats/bright_5000_pages.tif")
    assert cube.shape == (5000, 3, 3)
    left = cube.data - cube.data.mean(axis=0)
    model = emccd_dark_fit(cube, lit=True)
    assert model.adu_per_photon == pytest.approx(np.mean(left**3) / 3 / left.var(), rel=0.06)


def test_files_equal_their_other_exports(real):
    spe = read_frames(real / "formats/proem_bias_v3.spe").data
    np.testing.assert_array_equal(
        spe[0], read_frames(real / "formats/proem_bias_frame1.fits").data[0]
    )
    assert np.abs(np.diff(spe.astype(float), axis=0)).max() < 500
    text = read_frames(real / "formats/ion_first_1000_frames.asc").data
    np.testing.assert_array_equal(text, fits.getdata(real / "ixon/ion.fits")[:1000])


@pytest.mark.parametrize(
    "name", ["alopeke", "zorro", "andor_sdk", "andor_solis_kinetic", "opd_ixon", "sparc4"]
)
def test_header_dialects(real, name):
    lines = (real / "headers" / f"{name}.txt").read_text().splitlines()
    info = header_info(
        fits.Header.fromstring("\n".join(line for line in lines if "=" in line[:9]), sep="\n")
    )
    assert info.exposure >= 0
    assert {"EM gain", "preamplifier"} <= dict(info.settings).keys()
    # That camera had its spurious noise filter on.
    assert (info.processing is not None) == (name == "andor_solis_kinetic")


def test_a_real_first_frame_with_a_ramp_is_left_out(real):
    # Its bias falls by 50 ADU along y. The others are lit, ever more brightly.
    with pytest.warns(EMCCDWarning, match=r"Counted from 0: 0 \(a ramp"):
        model = emccd_dark_fit(real / "ixon/darks_gain300.fits", lit=True)
    # The same camera's darks at a higher gain give this read noise.
    assert model.read_noise == pytest.approx(11.3, abs=0.2)
