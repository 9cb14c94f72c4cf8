"""`fit_binary` and `contrast_curve` against stars that were put into the frames."""

import math
import pickle
import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from emccdproc import EMCCDWarning, contrast_curve, emccd_dark_fit, fit_binary, lucky_stack
from emccdproc.lucky.orientation import Orientation
from tests.lucky.doubles import CAMERA, MODEL, assert_pair, frames_of, light_of, line, pair
from tests.plain_camera import Camera, smear_of

TRUTH = 5.3, -7.1, 0.3
ONE = [(0, 0, 2000)]


@pytest.fixture(scope="module")
def double():
    return frames_of(pair(*TRUTH))


@pytest.fixture(scope="module")
def single():
    return frames_of(ONE)


@pytest.fixture(scope="module")
def fit(double):
    return fit_binary(double, MODEL)


def test_the_values_agree_with_each_other(fit):
    assert_pair(fit, *TRUTH)
    assert fit.delta_mag == pytest.approx(-2.5 * math.log10(fit.flux_ratio))
    assert fit.separation.to_value(u.pix) == pytest.approx(math.hypot(fit.dx, fit.dy))
    # North is up and east is left.
    assert fit.position_angle.to_value(u.deg) == pytest.approx(53.3, abs=0.6)
    assert not fit.north_from_wcs
    assert "north is taken to be +y" in repr(fit)
    across = (fit.errors["position_angle"].to_value(u.rad) * fit.separation).value
    assert math.hypot(across, fit.errors["separation"].value) == pytest.approx(
        math.hypot(fit.errors["dx"], fit.errors["dy"])
    )
    row = pickle.loads(pickle.dumps(fit)).to_table()
    assert (row["dx"][0], row["dx_err"][0]) == (fit.dx, fit.errors["dx"])
    assert row["position_angle"].unit == u.deg


@pytest.mark.parametrize("truth", [(-2.1, -2.2, 0.5), (0, 12, 0.7), (-19, 4.5, 0.05)])
def test_pairs_from_close_to_wide(truth):
    assert_pair(fit_binary(frames_of(pair(*truth)), None), *truth)


def test_equal_stars_leave_the_quadrant_open():
    fit = fit_binary(frames_of(pair(4, 6, 1)), None)
    assert (abs(fit.dy), abs(fit.dx)) == pytest.approx((4, 6), abs=0.1)
    assert not fit.quadrant_settled
    assert "not settled" in repr(fit)
    assert "NOT SETTLED" in fit.plot().get_suptitle()
    assert 0 <= 1 - fit.flux_ratio < 3 * fit.errors["flux_ratio"] < 1


@pytest.mark.parametrize(
    ("offset", "centre", "wraps"),
    [((0, 25), (0, 0), False), ((0, 25), (0, 0), True), ((-5, 40), (3, -20), False)],
    ids=["cut by the edge", "wrapped round", "over half the frame apart"],
)
def test_a_companion_near_the_edge(offset, centre, wraps):
    frames = frames_of(pair(*offset, 0.6, centre=centre), wraps=wraps)
    assert_pair(fit_binary(frames, None), *offset, 0.6)


@pytest.mark.parametrize("offset", [(12.6, 3.8), (-2, 11), (14, -14)])
def test_nearly_equal_stars_are_not_made_unequal_by_the_edge(offset):
    fit = fit_binary(frames_of(pair(*offset, 0.95), 100), None)
    assert abs(fit.flux_ratio - 0.95) < 4 * fit.errors["flux_ratio"]


def test_the_window_follows_a_drift_and_takes_in_a_far_companion():
    light = light_of(pair(10, 45, 0.2, centre=(-10, -50)), 160, shape=(96, 192))
    frames = CAMERA.expose(np.array([np.roll(each, n // 4, 1) for n, each in enumerate(light)]))
    assert_pair(fit_binary(frames, None), 10, 45, 0.2)
    assert not fit_binary(frames, None, guide=(46, 38)).detected
    assert_pair(fit_binary(frames, None, guide=(46, 38), max_separation=50), 10, 45, 0.2)


def test_a_named_pair_beside_a_brighter_star():
    frames = frames_of([(0, -40, 4000), *pair(*TRUTH, centre=(0, 35))], 100, shape=(64, 160))
    assert_pair(fit_binary(frames, None, guide=np.s_[:, 90:]), *TRUTH)


def test_a_single_star(single):
    fit = fit_binary(single, MODEL)
    assert not fit.detected
    assert not fit.quadrant_settled
    assert all(np.isnan(getattr(fit, name)) and np.isnan(e) for name, e in fit.errors.items())
    assert repr(fit).startswith("No companion between 2.5 and 32 pix")
    assert len(fit.plot().axes) >= 6


@pytest.mark.parametrize("length", [3.5, np.linspace(0, 8, 200)], ids=["dispersion", "wind"])
def test_a_smear_is_no_companion_and_hides_none(length):
    smear = line(length, 0.7)
    assert not fit_binary(frames_of(ONE, smear=smear), None).detected
    assert_pair(fit_binary(frames_of(pair(*TRUTH), smear=smear), None), *TRUTH)


def test_faults_of_the_detector_make_no_companion(single, rng):
    frames = single + rng.normal(0, 8, (200, 64, 1)) + rng.normal(0, 8, (200, 1, 64))
    frames += np.linspace(0, 60, 64)
    frames[:, [20, 26], [20, 31]] += 3000
    frames[rng.random(frames.shape) < 1e-3] = np.nan
    for n in range(5, 200, 20):
        frames[n, [30, 36], [12, 20]] += 30_000
    fit = fit_binary(frames, None)
    assert not fit.detected
    assert fit.n_frames == 190


def test_the_contrast_curve_parts_what_is_found_from_what_is_not(single):
    curve = contrast_curve(single, None, pixel_scale=20 * u.mas)
    assert (curve["separation"].unit, curve["delta_mag"].unit) == (u.arcsec, u.mag)
    assert curve["separation"][0] == pytest.approx(0.05)
    limit = np.interp(0.2, curve["separation"], curve["delta_mag"])
    for fainter, found in ((-0.75, True), (1.25, False)):
        frames = frames_of(pair(6, 8, 10 ** (-0.4 * (limit + fainter))))
        assert fit_binary(frames, None).detected == found


def wcs_of(turn, handedness, types=("RA---TAN", "DEC--TAN")):
    wcs, (cosine, sine) = WCS(naxis=2), (math.cos(turn), math.sin(turn))
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = types, (250, 70), (10, 50)
    wcs.wcs.cd = np.array([[cosine, -sine], [sine, cosine]]) * [handedness * 0.03, 0.02] / 3600
    return wcs


@pytest.mark.parametrize("types", [("RA---TAN", "DEC--TAN"), ("GLON-TAN", "GLAT-TAN")])
@pytest.mark.parametrize("handedness", [-1, 1])
@pytest.mark.parametrize("turn", [0, 2.1, 4.4])
def test_angles_run_from_north_through_east(turn, handedness, types):
    wcs = wcs_of(turn, handedness, types)
    star = SkyCoord(wcs.pixel_to_world(30, 20).icrs)
    x, y = wcs.world_to_pixel(star.directional_offset_by(305 * u.deg, 0.3 * u.arcsec))
    found = Orientation.at(np.array([20, 30]), wcs, None).polar(np.array([y - 20, x - 30]))
    assert found == pytest.approx((0.3, 305), rel=1e-4)


def test_a_files_wcs_gives_the_angles(double, tmp_path):
    # East is to the right here, so the angle is the mirror image of that without a WCS.
    fits.writeto(path := tmp_path / "a.fits", double, wcs_of(0, 1).to_header())
    fit = fit_binary(path, None)
    assert fit.north_from_wcs
    north, east = 5.3 * 0.02, -7.1 * 0.03
    assert fit.separation.to_value(u.arcsec) == pytest.approx(math.hypot(north, east), rel=0.01)
    assert fit.position_angle.value == pytest.approx(
        360 + math.degrees(math.atan2(east, north)), abs=0.5
    )


def test_every_way_of_running_gives_the_same(double, monkeypatch):
    array = pytest.importorskip("dask.array")
    monkeypatch.setattr("emccdproc.accumulate.runner._MOST_FRAMES", 64)
    first = fit_binary(double, None, threads=1)
    for frames in (double, array.from_array(double, (50, 64, 64)), iter(double)):
        other = fit_binary(frames, None, threads=2)
        assert (other.dx, other.flux_ratio) == pytest.approx((first.dx, first.flux_ratio), 1e-6)
        assert other.errors["dx"] == pytest.approx(first.errors["dx"], 1e-4)


def test_the_plot_takes_a_lucky_stack(double, fit):
    figure = fit.plot(lucky_stack(double, None, method="proportional"))
    assert "lucky stack" in [ax.get_title() for ax in figure.axes]


def test_coarse_pixels_are_warned_of():
    light = light_of(pair(*TRUTH)).reshape(-1, 32, 2, 32, 2).sum(axis=(2, 4))
    with pytest.warns(EMCCDWarning, match="too coarse"):
        fit_binary(CAMERA.expose(light), None)


def test_fine_pixels_are_not():
    light = light_of(pair(*TRUTH, photons=500))[:, 8:-8, 8:-8]
    spectra = np.fft.fftshift(np.fft.fft2(light), (1, 2))
    finer = np.fft.ifft2(np.fft.ifftshift(np.pad(spectra, [(0, 0), (24, 24), (24, 24)]), (1, 2)))
    assert_pair(fit_binary(CAMERA.expose(4 * np.abs(finer)), None), 10.6, -14.2, 0.3)


@pytest.mark.parametrize(
    ("stars", "message"),
    [([*pair(*TRUTH), (-9, -3, 300)], "third star"), (pair(5, -9, 0.3, centre=(0, 30)), "edge")],
)
def test_scenes_that_are_warned_of(stars, message):
    with pytest.warns(EMCCDWarning, match=message):
        fit_binary(frames_of(stars), None)


def test_saturated_and_masked_stars_are_warned_of(double):
    with pytest.warns(EMCCDWarning, match="saturated"):
        fit_binary(np.minimum(double, 2500), MODEL, saturation=2500)
    frames = double.astype(float)
    frames[:, :, 31] = np.nan
    with pytest.warns(EMCCDWarning, match="masked"):
        fit_binary(frames, None)


@pytest.mark.parametrize(
    ("part", "options", "message"),
    [
        (np.s_[:3], {}, "too few good frames"),
        (np.s_[:, :16], {}, "too small"),
        (np.s_[:], {"pixel_scale": -1}, "pixel_scale"),
        (np.s_[:], {"pixel_scale": 3 * u.m}, "pixel_scale"),
        (np.s_[:], {"max_separation": 0}, "max_separation"),
        (np.s_[:], {"guide": (70, 3)}, "outside"),
        (np.s_[:], {"raw": True}, "without a model"),
    ],
)
def test_refusals(double, part, options, message):
    with pytest.raises(ValueError, match=message):
        fit_binary(double[part], None, **options)


@pytest.mark.parametrize("steady", [0, 1], ids=["no star", "long exposures"])
def test_frames_without_speckles_give_no_limits(steady):
    light = 0.05 + steady * light_of(ONE).mean(axis=0)
    with pytest.raises(ValueError, match="no speckles"):
        contrast_curve(CAMERA.expose(light, 100), None)


def test_a_real_pair(real):
    # The fringes of these five frames can be counted by eye, about 14 to a cycle per pixel.
    fit = fit_binary(fits.getdata(real / "speckle/ads15182.fits")[:, 90:346, 120:376], None)
    assert fit.separation.value == pytest.approx(14, abs=1)


@pytest.mark.parametrize(
    ("shares", "axis"),
    [
        ((0.15, 0.06), 0),
        pytest.param((0.15, 0.06), 1, marks=pytest.mark.statistical),
        pytest.param(0.02 * 0.9 ** np.arange(40), 1, marks=pytest.mark.statistical),
    ],
)
def test_undoing_a_trail_colours_the_read_noise(shares, axis):
    camera = Camera(20.0, 12.0, 4e-3)
    frames = camera.expose(light_of(pair(5, -6, 0.4, 1500), 400), smear=smear_of(shares, axis))
    assert_pair(fit_binary(frames, camera.model), 5, -6, 0.4)


@pytest.mark.statistical
def test_a_real_pair_with_a_model_that_has_a_long_trail(real):
    path = real / "speckle/ads15182.fits"
    with warnings.catch_warnings(action="ignore"):
        model = emccd_dark_fit(path, lit=True)
    counted, plain = (fit_binary(path, each, max_separation=20) for each in (model, None))
    assert counted.separation.value == pytest.approx(plain.separation.value, abs=0.1)
    assert counted.flux_ratio == pytest.approx(plain.flux_ratio, abs=0.05)
