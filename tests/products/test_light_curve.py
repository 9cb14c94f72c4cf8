"""Light curves against the light that went in, from a camera that is not the package's own."""

import astropy.units as u
import numpy as np
import pytest
from astropy.time import Time
from astropy.timeseries import TimeSeries
from photutils.aperture import (
    CircularAnnulus,
    CircularAperture,
    EllipticalAperture,
    RectangularAperture,
    aperture_photometry,
)

from emccdproc import EMCCDWarning, count_in_bins, light_curve, simulate_frames
from tests.plain_camera import HIGH, LOW
from tests.scenes import PAPER, assert_unit_normal, per_frame, speckles, star

CLOCK = {"start": "2026-03-01", "cycle": 0.1}
SHAPE = 25, 25
STAR = star(SHAPE, 12, 12, 1.3)
SPOT, RING = CircularAperture((12, 12), 5), CircularAnnulus((12, 12), 7, 12)
WIDE = 25, 56
OTHER = CircularAperture((42, 12), 5)


def curve_of(frames, camera=HIGH, bin_frames=1, apertures=SPOT, **options):
    return light_curve(frames, camera.model, apertures, bin_frames, **CLOCK, **options)


def pulls(curve, truth, name="flux"):
    return (np.asarray(curve[name]) - truth) / np.asarray(curve[f"{name}_err"])


def assert_fair_weights(curve, truth, name="flux"):
    weights = np.asarray(curve[f"{name}_err"]) ** -2
    assert abs(weights @ (np.asarray(curve[name]) - truth)) < 4 * np.sqrt(weights.sum())


def pair(target, other, dx=0.0, sigma=1.3):
    return per_frame(np.atleast_1d(target)) * star(WIDE, 12, 12 + dx, sigma) + per_frame(
        np.atleast_1d(other)
    ) * star(WIDE, 12, 42 + dx, sigma)


@pytest.mark.parametrize(
    "apertures",
    [
        CircularAperture([(24, 20), (10.3, 9)], 4.2),
        EllipticalAperture([(24, 20), (1.2, 30.7)], 9, 2, theta=0.5),
        RectangularAperture([(24.5, 20.5), (40, 5)], 21, 3),
    ],
)
def test_the_plain_sum_is_photutils_on_the_bins(frames, apertures):
    frames.meta.update({"DATE-OBS": "2024-03-01T02:00:00", "KCT": 0.125})
    curve = light_curve(frames, PAPER, apertures, 10, method="proportional")
    cube = count_in_bins(frames, PAPER, 10, method="proportional")
    assert isinstance(curve, TimeSeries)
    for row, plane in zip(curve, cube.data, strict=True):
        expected = aperture_photometry(plane, apertures)["aperture_sum"]
        np.testing.assert_allclose(row["flux"].value, expected, rtol=1e-5, atol=1e-4)
    seconds = (curve.time - Time("2024-03-01T02:00:00")).sec
    np.testing.assert_allclose(seconds, (10 * np.arange(4) + 4.5) * 0.125 + 0.05, atol=1e-6)
    np.testing.assert_allclose(curve["exposure"].to_value(u.s), 1)


def test_an_eclipse_is_recovered_with_true_errors(tmp_path):
    flux = np.repeat(np.where(np.arange(200) // 40 == 2, 3.0, 8.0), 20)
    frames = simulate_frames(0.05 + per_frame(flux) * STAR, PAPER, 4000, rng=1)
    curve = light_curve(
        iter(frames.data), PAPER, SPOT, 20, background=RING, start="2024-03-01", cycle=50 * u.ms
    )
    assert_unit_normal(pulls(curve, 20 * flux[::20]))
    curve.write(tmp_path / "curve.ecsv")
    assert TimeSeries.read(tmp_path / "curve.ecsv", time_column="time").meta["EMFORMAT"] == 1


def test_a_start_may_name_its_zone(frames):
    curve = light_curve(frames, PAPER, SPOT, 40, start="2026-03-01T04:00:00+02:00", cycle=0.1)
    assert curve.time[0].isot.startswith("2026-03-01T02:00:02.0")


def test_missing_times_are_asked_for(frames):
    aperture = CircularAperture((24, 20), 4)
    with pytest.raises(ValueError, match="cycle="):
        light_curve(frames.data, PAPER, aperture, 10)
    with pytest.warns(EMCCDWarning, match="start="):
        light_curve(frames, PAPER, aperture, 10)


@pytest.mark.parametrize("camera", [HIGH, LOW])
@pytest.mark.parametrize(("flux", "sky"), [(0, 0), (3, 0.1), (40, 0.02), (1500, 2)])
def test_errors_are_true_and_fair_as_weights(camera, flux, sky):
    frames = camera.expose(sky + flux * STAR, 1500, seed=flux)
    curve = curve_of(frames, camera, background=RING)
    truth = flux * aperture_photometry(STAR, SPOT)["aperture_sum"][0]
    assert_unit_normal(pulls(curve, truth))
    assert_fair_weights(curve, truth)
    assert set(curve["flag"]) == {""}
    assert not np.any([curve["dx"], curve["dy"]])
    assert curve["sky"].value.mean() == pytest.approx(sky, abs=0.004, rel=0.01)


@pytest.mark.parametrize(("camera", "most"), [(HIGH, 0.68), (LOW, 0.8)])
def test_single_frames_keep_the_gain_of_counting(camera, most):
    frames = camera.expose(0.1 + 2 * STAR, 4000)
    counted, plain = (
        curve_of(frames, camera, method=method)["flux"].value
        for method in ("unbiased", "proportional")
    )
    assert counted.var() < most * plain.var()
    assert abs(np.mean(counted - plain)) < 4 * np.std(counted - plain) / np.sqrt(len(plain))
    assert abs(np.corrcoef(counted[1:], counted[:-1])[0, 1]) < 4 / np.sqrt(len(plain))


@pytest.mark.parametrize(("usual", "event"), [(6, 0), (15, 0), (60, 0), (2, 15), (5, 40), (0, 900)])
@pytest.mark.quick_cases("0-900", "6-0")
def test_events_of_one_frame_keep_their_depth_and_their_edges(usual, event):
    flux = np.where(np.arange(4000) % 8 == 4, event, usual)
    frames = HIGH.expose(0.1 + per_frame(flux) * STAR)
    # The plain sum is unbiased in every frame, and shares most of the noise.
    counted, plain = (curve_of(frames, method=name) for name in ("unbiased", "proportional"))
    excess = (counted["flux"] - plain["flux"]).value.reshape(-1, 8)
    noise = 3 * excess.std(axis=0) / np.sqrt(len(excess))
    assert abs(excess[:, 4].mean()) < 0.02 * abs(event - usual) + noise[4]
    assert np.all(np.abs(excess[:, [3, 5]].mean(axis=0)) < 0.01 * usual + noise[[3, 5]])
    pull = pulls(counted, flux + 0.1 * SPOT.area)
    assert pull.std() == pytest.approx(1, abs=0.08)
    assert pull[flux == event].std() == pytest.approx(1, abs=0.35)


def test_speckles_are_not_counted_low():
    light = 60 * np.tile(speckles(200)[:, 16:48, 16:48], (8, 1, 1))
    aperture = CircularAperture((16, 16), 11)
    curve = curve_of(HIGH.expose(0.02 + light), apertures=aperture, track=False)
    truth = aperture_photometry(0.02 + light.mean(axis=0), aperture)["aperture_sum"][0]
    assert curve["flux"].value.mean() == pytest.approx(truth, rel=0.015)
    assert set(curve["flag"]) == {""}


@pytest.mark.parametrize("weights", ["aperture", "optimal"])
@pytest.mark.parametrize("bin_frames", [1, 8])
def test_relative_flux_through_cloud_and_drift_over_a_flat(weights, bin_frames):
    frame = np.arange(1200)
    cloud, eclipse = 0.7 + 0.3 * np.cos(frame / 80), np.where(abs(frame - 599.5) < 200, 0.3, 1)
    flat = 1 + 0.2 * np.sin(np.arange(WIDE[1]) / 4) * np.ones(WIDE)
    light = 0.05 + pair(20 * cloud * eclipse, 200 * cloud, frame / 400)
    curve = curve_of(
        HIGH.expose(light * flat), HIGH, bin_frames, background=RING, comparison=OTHER, flat=flat,
        weights=weights,
    )  # fmt: skip
    truth = 0.1 * eclipse[::bin_frames]
    assert_unit_normal(pulls(curve, truth, "relative_flux"), slack=0.03)
    assert_fair_weights(curve, truth, "relative_flux")
    bright = curve[curve["comparison_flux"].value > 1400]
    np.testing.assert_allclose(bright["relative_flux"], bright["flux"] / bright["comparison_flux"])
    assert curve["dx"].value[-1] == pytest.approx(3, abs=0.2)
    assert (curve.meta["EMTRACK"], curve.meta["EMWEIGHT"]) == ("followed", weights)


@pytest.mark.parametrize("other", [10, 40])
def test_a_faint_comparison_star_does_not_raise_the_ratio(other):
    curve = curve_of(
        HIGH.expose(0.05 + pair(40, other)[0], 2000), background=RING, comparison=OTHER
    )
    ratio = np.asarray(curve["relative_flux"])
    assert ratio.mean() == pytest.approx(40 / other, abs=4 * ratio.std() / np.sqrt(len(ratio)))
    assert_unit_normal(pulls(curve, 40 / other, "relative_flux"))


def test_a_comparison_on_empty_sky_gives_no_ratio():
    with pytest.warns(EMCCDWarning, match="fainter than their noise"):
        curve = curve_of(HIGH.expose(0.05 + pair(40, 0)[0], 200), background=RING, comparison=OTHER)
    assert np.isnan(curve["relative_flux"]).all()
    assert set(curve["flag"]) == {"comparison_faint"}


@pytest.mark.parametrize(
    "options",
    [
        {"comparison": CircularAperture((14, 13), 5)},
        {"background": CircularAnnulus((12, 12), 2, 7)},
    ],
)
def test_apertures_that_overlap_get_a_warning(options):
    with pytest.warns(EMCCDWarning, match="overlaps"):
        curve_of(HIGH.expose(50 * STAR, 10), **options)


def test_positions_from_the_middle_of_a_long_drift():
    frames = HIGH.expose(0.05 + pair(30, 200, np.linspace(-8, 8, 1200)))
    curve = curve_of(frames, HIGH, 20, background=RING, comparison=OTHER)
    assert_unit_normal(pulls(curve, 600))
    with pytest.warns(EMCCDWarning, match="drifts into an aperture"):
        curve_of(frames, HIGH, 20, background=RING)


def test_a_bump_of_the_flat_is_no_guide():
    flat = 1 + 0.2 * np.cos(np.hypot(*(np.indices(SHAPE) - 12)) / 1.5)
    light = 5 + per_frame(np.where(np.arange(400) < 200, 150, 0)) * STAR
    curve = curve_of(HIGH.expose(light * flat), HIGH, 20, background=RING, flat=flat)
    assert curve["flag"].tolist() == [""] * 10 + ["lost"] * 10


def test_a_sky_that_all_stars_share_is_in_the_errors_once():
    frames, patch = HIGH.expose(1 + pair(60, 60), 1500), CircularAperture((27, 12), 3)
    curve = curve_of(frames, HIGH, 5, background=patch, comparison=OTHER)
    assert_unit_normal(pulls(curve, 300))
    # Two equal stars lose the same sky, so its error leaves their ratio nearly alone.
    assert_unit_normal(pulls(curve, 1, "relative_flux"), slack=0.05)


def test_optimal_weights_follow_the_seeing_on_a_profile_with_wings():
    sigma = per_frame(np.linspace(1.1, 1.7, 1500))
    shape = 0.7 * pair(3, 400, sigma=sigma) + 0.3 * pair(3, 400, sigma=2 * sigma)
    frames = HIGH.expose(0.3 + shape)
    whole, best = (
        curve_of(frames, HIGH, 10, background=RING, comparison=OTHER, weights=weights)
        for weights in ("aperture", "optimal")
    )
    inside, ring = (mask.to_mask().to_image(WIDE) for mask in (SPOT, RING))
    truth = np.tensordot(shape, inside - ring * inside.sum() / ring.sum()).reshape(-1, 10).sum(1)
    assert_unit_normal(pulls(best, truth))
    assert np.std(best["flux"].value - truth) < 0.8 * np.std(whole["flux"].value - truth)


@pytest.mark.parametrize("sigma", [0.8, 1.3, 2.2])
def test_the_width_follows_the_seeing(sigma):
    sigmas = sigma * np.linspace(0.9, 1.2, 300)
    fine = star((125, 125), 62, 62, 5 * per_frame(sigmas[::10]))
    light = np.repeat(fine.reshape(-1, 25, 5, 25, 5).sum(axis=(2, 4)), 10, axis=0)
    curve = curve_of(HIGH.expose(0.05 + 500 * light), HIGH, 10, background=RING)
    np.testing.assert_allclose(curve["fwhm"].value, 2.355 * sigmas[::10], rtol=0.04)


def test_optimal_weights_are_not_thrown_by_a_noisy_sky():
    frames, patch = HIGH.expose(1 + pair(5, 20)[0], 1000), CircularAperture((27, 12), 3)
    curve = curve_of(frames, background=patch, comparison=OTHER, weights="optimal")
    assert_unit_normal(pulls(curve, 5), slack=0.05)


def test_optimal_weights_keep_the_loss_of_the_targets_own_aperture():
    frames, small = (
        HIGH.expose(0.1 + pair(100, 400, sigma=2)[0], 300),
        CircularAperture((42, 12), 2.5),
    )
    curve = curve_of(frames, background=RING, comparison=small, weights="optimal")
    assert curve["flux"].value.mean() == pytest.approx(95, rel=0.025)


def test_optimal_weights_find_a_star_that_shows_only_in_the_whole_night(monkeypatch):
    monkeypatch.setattr("emccdproc.photometry.plan._SEGMENT_FRAMES", 64)
    frames = HIGH.expose(0.1 + pair(1.2, 100)[0], 1600)
    right, beside = (
        curve_of(frames, HIGH, 64, aperture, background=RING, comparison=OTHER, weights="optimal")
        for aperture in (SPOT, CircularAperture((13, 13), 5))
    )
    assert beside["flux"].value.mean() == pytest.approx(right["flux"].value.mean(), rel=0.08)


def test_optimal_weights_need_a_star():
    frames = HIGH.expose(0.1 + 0 * STAR, 100)
    with pytest.warns(EMCCDWarning, match="bright enough to give a profile"):
        curve = curve_of(frames, weights="optimal", background=RING)
    np.testing.assert_array_equal(curve["flux"], curve_of(frames, background=RING)["flux"])
    assert curve.meta["EMWEIGHT"] == "aperture"
    assert np.isnan(curve["fwhm"]).all()


@pytest.mark.parametrize("neighbour", [1, 10, 300])
def test_a_star_in_the_annulus_leaves_the_sky_alone(neighbour):
    light = 0.1 + 5 * STAR + neighbour * star(SHAPE, 19, 20, 1.3)
    curve = curve_of(HIGH.expose(light, 1000), background=RING)
    assert curve["sky"].value.mean() == pytest.approx(0.1, abs=0.003)


@pytest.mark.parametrize("width", [25, 18])
def test_a_sky_that_slopes_is_taken_at_the_star_even_beside_an_edge(width):
    light = 1 + 0.06 * (np.arange(25) - 12) + 5 * STAR
    curve = curve_of(HIGH.expose(light[:, :width], 1000), background=RING)
    assert curve["sky"].value.mean() == pytest.approx(1, abs=0.012)


@pytest.mark.parametrize("flux", [300, 3000])
def test_a_stars_own_wings_are_never_masked(flux):
    squares = np.sum((np.indices(SHAPE) - 12) ** 2, axis=0)
    light = 0.1 + flux * 0.068 * (1 + squares / 7) ** -2.5
    curve = curve_of(HIGH.expose(light, 600), HIGH, 600, background=RING)
    truth = aperture_photometry(light, RING)["aperture_sum"][0] / RING.area
    assert curve["sky"].value[0] == pytest.approx(truth, rel=0.02)


@pytest.mark.filterwarnings("ignore:The gain has drifted")
def test_a_gain_that_drifts_is_followed():
    gain = per_frame(np.linspace(1, 0.8, 1500))
    frames = HIGH.expose(0.2 + 300 * star((48, 48), 12, 12, 1.3), 1500, gain=gain)
    curve = curve_of(frames, HIGH, 300, background=RING)
    np.testing.assert_allclose(curve["flux"].value, 300 * 300, rtol=0.015)


@pytest.mark.parametrize(("side", "background"), [(20, None), (40, None), (25, RING)])
def test_a_zero_that_wanders_is_in_the_errors(side, background, rng):
    frames = LOW.expose(
        0.1 + 5 * star((side, side), 12, 12), 1200, offset=rng.normal(0, 3, (1200, 1, 1))
    )
    curve = curve_of(frames, LOW, background=background)
    assert pulls(curve, curve["flux"].value.mean()).std() == pytest.approx(1, abs=0.1)


def test_a_bin_that_is_longer_than_a_segment_is_one_point():
    curve = curve_of(HIGH.expose(0.05 + 8 * STAR, 2600), HIGH, 2500, background=RING)
    assert curve["n_frames"].tolist() == [2500, 100]
    assert np.all(np.abs(pulls(curve, 8 * 2500)) < 4)
    assert float(curve["flux_err"][1] / curve["flux_err"][0]) == pytest.approx(5, rel=0.05)


class TestFlags:
    @pytest.mark.parametrize("bin_frames", [1, 10])
    @pytest.mark.parametrize("place", [(12, 12), (10, 15), (14, 11)])
    def test_a_cosmic_ray_costs_no_point(self, bin_frames, place):
        frames = HIGH.expose(0.05 + pair(40, 200)[0], 300)
        frames[150, *place] += 30000
        frames[200, 12, 44] += 40000
        frames[250, 22, 12] += 30000
        curve = curve_of(frames, HIGH, bin_frames, background=RING, comparison=OTHER)
        flagged = {n * bin_frames: flag for n, flag in enumerate(curve["flag"]) if flag}
        assert flagged == {150: "cosmic_ray", 200: "comparison_cosmic_ray"}
        assert np.abs(pulls(curve, 40 * bin_frames)).max() < 4.5
        assert np.abs(pulls(curve, 0.2, "relative_flux")).max() < 4.5

    @pytest.mark.parametrize(("flux", "electrons"), [(500, 250), (2000, 500)])
    def test_rays_on_a_bright_star_are_found_by_its_shape(self, flux, electrons):
        light = 0.05 + flux * per_frame(1 + 0.3 * np.sin(np.arange(300) / 20)) * STAR
        truth = np.tensordot(light, SPOT.to_mask().to_image(SHAPE))
        light[50, 12, 14] += electrons
        light[120, 9:12, 10] += electrons / 2
        light[200] += 2 * electrons * star(SHAPE, 14.5, 9, 1)
        curve = curve_of(HIGH.expose(light))
        assert np.flatnonzero(curve["flag"] != "").tolist() == [50, 120, 200]
        assert np.abs(pulls(curve, truth)[[50, 120]]).max() < 3.5

    @pytest.mark.parametrize("sigma", [0.75, 1.3])
    def test_flares_and_jitter_are_no_rays(self, sigma, rng):
        flux = np.where(np.arange(400) % 97 == 50, 1500, 100)
        fine = star((75, 75), *rng.normal(37, 1.5, (2, 400)), 3 * sigma)
        light = per_frame(flux) * fine.reshape(-1, 25, 3, 25, 3).sum(axis=(2, 4))
        curve = curve_of(HIGH.expose(0.05 + light), track=False)
        assert set(curve["flag"]) == {""}

    def test_the_tail_of_a_ray_from_far_away_is_left_out(self):
        frames = HIGH.expose(0.05 + 10 * star((25, 120), 12, 100, 1.3), 200)
        frames[70, 13, 20:] += np.rint(40000 * np.exp(-np.arange(100) / 16)).astype(np.uint16)
        curve = curve_of(frames, apertures=CircularAperture((100, 12), 5))
        assert np.flatnonzero(curve["flag"] != "").tolist() == [70]
        assert abs(pulls(curve, 10 + 0.05 * SPOT.area)[70]) < 3.5

    def test_a_narrow_star_that_drifts_is_no_cosmic_ray(self):
        x = np.linspace(6, 18, 600)
        fine = star((75, 75), 37 + 0 * x, 3 * x + 1, 3 * 0.6).reshape(-1, 25, 3, 25, 3)
        frames = HIGH.expose(0.02 + 400 * fine.sum(axis=(2, 4)))
        curve = curve_of(frames, apertures=CircularAperture((6, 12), 4))
        assert curve["flux"].value.mean() == pytest.approx(401, rel=0.015)
        assert np.count_nonzero(curve["flag"] != "") < 6

    def test_a_narrow_star_in_a_gust_is_no_cosmic_ray(self):
        x = np.where(np.isin(np.arange(200), [90, 150]), 17, 12)
        fine = star((75, 75), 37 + 0 * x, 3 * x + 1, 3 * 0.55).reshape(-1, 25, 3, 25, 3)
        shifts = np.column_stack([0 * x, 12 - x])
        curve = curve_of(HIGH.expose(0.02 + 400 * fine.sum(axis=(2, 4))), shifts=shifts)
        assert set(curve["flag"]) == {""}

    def test_edges_and_masks(self):
        frames = np.ma.array(HIGH.expose(0.1 + 0 * STAR, 40), mask=False)
        frames[10:20, 12, 12] = frames[25, 12, 13] = np.ma.masked
        apertures = CircularAperture([(12, 12), (0, 12), (18, 18)], 3)
        curve = curve_of(frames, HIGH, 10, apertures)
        assert curve["flag"].T.tolist() == [["", "masked", "masked", ""], ["edge"] * 4, [""] * 4]
        outside = np.count_nonzero(apertures[1].to_mask().data[:, :3])
        assert curve["n_masked"].T.tolist() == [[0, 1, 0, 0], [outside] * 4, [0] * 4]

    @pytest.mark.parametrize(("ceiling", "stated"), [(9000, 9000), (9000, None)])
    def test_a_saturated_flare_has_no_flux(self, ceiling, stated):
        flux = np.where(abs(np.arange(4000) - 3799.5) < 20, 4000, 30)
        frames = np.minimum(HIGH.expose(0.05 + per_frame(flux) * STAR), ceiling)
        with pytest.warns(EMCCDWarning, match="saturated"):
            curve = curve_of(frames, HIGH, 20, saturation=stated)
        assert np.flatnonzero(np.isnan(curve["flux"])).tolist() == [189, 190]
        assert np.flatnonzero(curve["flag"] == "saturated").tolist() == [189, 190]
        assert np.flatnonzero(curve["n_masked"]).tolist() == [189, 190]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"track": "yes"}, "track must be"),
        ({"weights": "best"}, "weights"),
        ({"comparison": (3, 4)}, "comparison must be a photutils"),
        ({"comparison": CircularAperture((90, 9), 3)}, r"comparison\[0\] lies outside"),
        ({"background": CircularAperture([(3, 3)] * 3, 2)}, "one for each"),
        ({"location": "1,2"}, "coord="),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        curve_of(HIGH.expose(STAR, 10), **options)
