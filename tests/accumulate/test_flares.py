"""Starlight is kept however suddenly it comes, and cosmic rays are not."""

import functools

import numpy as np
import pytest
from scipy import signal, special

from emccdproc import EMCCDWarning, bayes_photon_count, count_in_bins
from emccdproc.accumulate.kernel import COUNT
from emccdproc.accumulate.sums import MOST_EVENTS, Events
from tests.accumulate.passes import SIDE, Pass, each, star
from tests.plain_camera import HIGH, LOW


def trailed(charge):
    return signal.lfilter([1, 0.18], 1, charge)


@functools.cache
def on_sky(camera=HIGH, sky=0.05, trail=False):
    return Pass(camera, sky, trailed, trail=0.18) if trail else Pass(camera, sky)


def flashes(rng, n, y=None, x=None):
    """Stars of 2 to 12 pixels, whose peaks have from 10 to 5000 photons."""
    fwhm, peak = 2 * 6 ** rng.random(n) ** 2, 10 * 500 ** rng.random(n)
    y, x = (rng.uniform(*(limits or (19, 21)), n) for limits in (y, x))
    return each(1.13 * fwhm**2 * peak) * star(y, x, fwhm)


def clipped(camera, light, top=65535, smear=None):
    def fill(charge):
        return np.minimum(charge if smear is None else smear(charge), top - 500)

    return camera.expose(light, smear=fill)


def rays(rng, n, kind, tail, charges=(200, 4000)):
    """Rays near the middle of the frame, in photons. A track has a quarter of that per pixel."""
    y, x = rng.uniform(16, 24, (2, n))
    if kind == "track":
        length, angle = rng.uniform(3, 16, n), rng.uniform(0, np.pi, n)
        steps = np.linspace(-0.5, 0.5, 32)[:, None] * length
        shape = star(y + steps * np.sin(angle), x + steps * np.cos(angle), 0.5).mean(axis=0)
        shape *= each(length / 4)
    elif kind == "blob":
        shape = star(np.rint(y) + 0.5, np.rint(x) + 0.5, 0.1)
    else:
        shape = star(y, x, {"point": 0.01, "diffused": 1.0}[kind])
    heads = shape * each(np.exp(rng.uniform(*np.log(charges), n)))
    tails = signal.lfilter([0, tail], [1, -np.exp(-1 / 8)], heads.reshape(n, -1))
    return heads + tails.reshape(heads.shape)


@pytest.mark.parametrize(
    ("camera", "sky", "trail", "top"),
    [(HIGH, 0.05, False, 65535), (LOW, 0.05, True, 65535), (HIGH, 30, False, 65535),
     (HIGH, 0.05, False, 5000)],
)  # fmt: skip
def test_a_flash_of_any_width_and_flux_is_kept(camera, sky, trail, top, rng):
    frames = clipped(camera, sky + flashes(rng, 300), top, trailed if trail else None)
    assert not on_sky(camera, sky, trail).dropped(frames).any()


@pytest.mark.parametrize("x", [None, (-1.5, 2), (SIDE - 3, SIDE + 0.5)])
def test_a_flash_at_an_edge_is_kept(x, rng):
    assert not on_sky().dropped(clipped(HIGH, 0.05 + flashes(rng, 200, (-2, 2), x))).any()


def test_a_flash_is_kept_beside_missing_samples(rng):
    frames = clipped(HIGH, 0.05 + flashes(rng, 200)).astype(np.float32)
    frames[:, :, 21], frames[rng.random(frames.shape) < 0.03] = np.nan, np.nan
    np.testing.assert_array_equal(on_sky().dropped(frames), np.isnan(frames))


def test_the_rings_of_a_telescope_are_kept(rng):
    places = np.arange(SIDE) - rng.uniform(19, 21, (2, 200, 1))
    r = np.hypot(places[0, :, :, None], places[1, :, None]) * np.pi / each(rng.uniform(2.2, 5, 200))
    light = each(10 * 500 ** rng.random(200)) * (2 * special.j1(r) / r) ** 2
    assert not on_sky().dropped(clipped(HIGH, 0.05 + light)).any()


@pytest.mark.parametrize("tail", [0, 0.03])
@pytest.mark.parametrize("kind", ["point", "blob", "diffused", "track"])
@pytest.mark.parametrize(("camera", "flux"), [(HIGH, 0), (LOW, 0), (HIGH, 100)])
def test_rays_go_with_their_tails(camera, flux, kind, tail, rng):
    light = 0.05 + flux * star(20, 20, 3)
    charge = rays(rng, 40, kind, tail, (400, 4000))
    finder = Pass(camera, light) if flux else on_sky(camera)
    dropped = finder.dropped(clipped(camera, light + charge))
    assert np.all((charge * ~dropped).sum(axis=(1, 2)) < 0.1 * charge.sum(axis=(1, 2)))
    assert (charge * ~dropped).sum() < 0.01 * charge.sum()
    assert not dropped[:, :4].any()


@pytest.mark.parametrize(("y", "x"), [(0, 9), (9, 0), (SIDE - 1, SIDE - 2), (1, 1), (0, 0)])
def test_rays_go_at_the_edges(y, x):
    frames = HIGH.expose(np.full((SIDE, SIDE), 0.05), 3)
    frames[1, y, x] += 9000
    assert on_sky().dropped(frames)[:, y, x].tolist() == [False, True, False]


def test_a_track_along_an_edge_goes():
    frames = HIGH.expose(np.full((SIDE, SIDE), 0.05), 1)
    frames[0, 0, 10:24] = 58000
    assert on_sky().dropped(frames)[0, 0, 10:24].all()


@pytest.mark.parametrize(("rise", "gain"), [(30, 1), (60, 1), (0, 3), (5, 2), (0, 0.3)])
def test_the_limits_follow_the_sky_and_the_gain(rise, gain, rng):
    changed = np.arange(60) % 3 > 0
    rises, gains = rise * changed, np.where(changed, gain, 1)
    light = 0.05 + each(rises) + np.zeros((SIDE, SIDE))
    y, x = rng.integers(2, SIDE - 2, (2, 20))
    light[np.arange(20), y, x] += 80 + 6 * rises[:20]
    frames = HIGH.expose(light, smear=lambda charge: charge * each(gains))
    dropped = on_sky().dropped(frames, rises, gains)
    assert dropped[np.arange(20), y, x].all()
    assert not dropped[20:].any()
    assert on_sky().sums(frames, rises, gains).n_rejected == dropped.sum()


@pytest.mark.parametrize("fwhm", [0.8, 1.2, 1.5])
def test_a_flare_of_a_narrow_star_is_kept_and_listed(fwhm):
    flux, image = np.full(30, 60.0), star(20.1, 12.2, fwhm)
    flux[[7, 22]] = 900
    frames = clipped(HIGH, 0.05 + each(flux) * image)
    frames[11, 30, 30] += 9000
    finder = Pass(HIGH, 0.05 + 60 * image)
    assert np.flatnonzero(finder.dropped(frames).any(axis=(1, 2))).tolist() == [11]
    for pieces in 1, 30:
        listed = finder.sums(frames, pieces=pieces).doubtful.listed.tolist()
        # At one and a half pixels, the shape alone may clear a flare.
        assert listed == [[7, 20, 12], [22, 20, 12]] or (fwhm == 1.5 and len(listed) < 2)


def test_a_narrow_star_that_appears_is_kept():
    sums = on_sky().sums(HIGH.expose(0.05 + 300 * star(20, 12, 1), 30))
    np.testing.assert_array_equal(sums.values[COUNT, 0, 15:26, 7:18], 30)


@pytest.mark.parametrize(
    ("widths", "length", "on_stars", "n_rays", "dropped"),
    [([1.7, 1.7, 1.7, 2.5], 1, 0, 9, [1, 1, 1, 1]), ([1.7, 1.7, 1.7, 5], 1, 0, 9, [1, 1, 1, 0]),
     ([2.5] * 4, 1, 0, 9, [0] * 4), ([1.7, 1.7, 2.5, 2.5], 1, 0, 9, [0] * 4),
     ([1.7] * 4, 1, 0, 0, [0] * 4), ([1.7] * 4, 2, 0, 9, [0] * 4), ([1.7] * 4, 1, 1, 9, [0] * 4)],
)  # fmt: skip
def test_lone_flashes_are_rays_only_where_rays_are_seen_to_diffuse(
    widths, length, on_stars, n_rays, dropped
):
    y, x = [5, 5, 5, 18], [5, 19, 33, 33]
    stars = star(np.array(y), np.array(x), np.array(widths))
    steady = 0.05 + 10 * on_stars * stars.sum(axis=0)
    light = np.zeros((60, 1, 1)) + steady
    for n, (image, fwhm) in enumerate(zip(stars, widths, strict=True)):
        light[2 * n : 2 * n + length] += 150 * fwhm**2 * image
    for n in range(n_rays):
        light[10 + n, 16 + 10 * (n // 3), 4 + 10 * (n % 3)] += 200
    sums = Pass(HIGH, steady).sums(HIGH.expose(light))
    np.testing.assert_array_equal(60 - sums.values[COUNT, 0, y, x], dropped)


def test_a_doubtful_event_is_kept_counted_and_named():
    light = np.zeros((60, 1, 1)) + 0.05 + 60 * star(20, 12, 1)
    light[33] += 3000 * star(20, 12, 1)
    with pytest.warns(EMCCDWarning, match="frame 33 at x=12, y=20"):
        image = bayes_photon_count(HIGH.expose(light / 4), HIGH.model)
    assert image.meta["EMNDOUBT"] == 1
    assert image.data[17:24, 9:16].sum() == pytest.approx(light[:, 17:24, 9:16].sum() / 4, rel=0.1)


@pytest.mark.parametrize("bright", [0.5, 2, 10])
def test_the_edge_of_a_bright_band_shields_no_ray(bright, rng):
    steady = np.where(np.arange(SIDE)[:, None] < 20, 0.05, bright) * np.ones(SIDE)
    light = np.zeros((SIDE, 1, 1)) + steady
    light[np.arange(SIDE), rng.integers(19, 22, SIDE), np.arange(SIDE)] += 500
    assert Pass(HIGH, steady).sums(HIGH.expose(light)).doubtful.n == 0


def test_the_list_of_events_is_bounded():
    rows = np.column_stack([np.arange(3 * MOST_EVENTS)] * 3)
    total = sum((Events(len(some), some) for some in np.split(rows, 6)[::-1]), Events())
    assert total.n == len(rows)
    np.testing.assert_array_equal(total.listed, rows[:MOST_EVENTS])


def test_pieces_do_not_change_what_is_found(rng):
    light = 0.05 + flashes(rng, 48, (5, 35), (5, 35))
    light[::12] += rays(rng, 4, "track", 0.03)
    frames = clipped(HIGH, light, 20000)
    whole, *others = (on_sky().sums(frames, pieces=n) for n in (1, 5, 48))
    assert whole.n_rejected > 0
    assert whole.saturated.any()
    for sums in others:
        np.testing.assert_allclose(sums.values, whole.values, rtol=1e-5, atol=0.1)
        np.testing.assert_array_equal(sums.reach, whole.reach)
        np.testing.assert_array_equal(sums.brightest.table, whole.brightest.table)


@pytest.mark.parametrize("bin_frames", [1, 7, 70])
def test_a_flare_and_a_jump_keep_their_light_in_bins_of_any_length(bin_frames):
    flux = np.where(np.arange(70) == 30, 3000, 100)
    light = 0.05 + each(flux) * star(20, 14 + 9 * (np.arange(70) >= 62), 2.5)
    cube = count_in_bins(HIGH.expose(light), HIGH.model, bin_frames)
    assert cube.meta["EMCOSMIC"] == 0
    truth = light.reshape(len(cube.data), -1).sum(axis=1)
    assert np.all(np.abs(cube.data.sum(axis=(1, 2)) - truth) < 4.5 * np.sqrt(2 * truth))
