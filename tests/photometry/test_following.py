"""Tracking, against fields whose motion is known."""

import functools

import numpy as np
import pytest
from astropy.io import fits

from emccdproc.calibration.calibrate import calibrate_stack
from emccdproc.calibration.options import count_options
from emccdproc.io.parser import open_stack
from emccdproc.photometry import following, guiding, search
from tests.plain_camera import HIGH, LOW
from tests.scenes import disc, star

SHAPE, N = (36, 36), 300
FRAME, STILL = np.arange(N), np.zeros((N, 2))
TARGET, OTHER = np.array([14.3, 15.6]), np.array([28.0, 6.0])
DRIFT = np.outer(FRAME / N, [3, -4])
ECLIPSE = (FRAME < 100) | (FRAME >= 190)


@functools.cache
def calibration_of(camera, shape):
    darks = open_stack(camera.expose(np.zeros(shape), 200_000 // np.prod(shape) + 5))
    return calibrate_stack(darks, count_options(camera.model, None, None, None, None, ()))


def shining(photons, place=TARGET, moves=STILL, sigma=1.5, shape=SHAPE):
    sigma = np.reshape(sigma, (-1, 1, 1))
    return np.reshape(photons, (-1, 1, 1)) * star(shape, *(place + moves).T, sigma)


def follow(frames, stars=(TARGET,), camera=HIGH, always=False, shifts=None):
    stack, done = open_stack(frames).shifted(shifts), []
    calibration, radii = calibration_of(camera, stack.shape), np.full(len(stars), 4.0)
    track = following.follow(stack, calibration, np.array(stars), radii, always, done.append)
    assert done == sorted(done)
    assert done[-1] == stack.n_frames
    return track


def seen(light, *args, camera=HIGH, sky=0.05, **options):
    return follow(camera.expose(light + sky), *args, camera=camera, **options)


def miss(track, moves):
    return np.hypot(*(track.offsets - moves)[~track.lost].T)


def assert_still(track):
    assert not track.followed
    assert not track.offsets.any()


@pytest.mark.parametrize(
    ("camera", "photons", "sigma", "sky", "error"),
    [
        (HIGH, 3, 1.2, 0.003, 0.6),
        (HIGH, 40, 0.65, 0.05, 0.1),
        (LOW, 40, 1.5, 0.05, 0.15),
        (LOW, 300, 2, 5, 0.15),
        (HIGH, 1e4, 3.4, 0.5, 0.05),
    ],
)
def test_a_drift_is_followed(camera, photons, sigma, sky, error):
    track = seen(shining(photons, moves=DRIFT, sigma=sigma), camera=camera, sky=sky)
    assert track.followed
    assert not track.lost.any()
    assert miss(track, DRIFT).mean() < error


def test_positions_from_the_middle_of_a_drift_hold_there():
    track = seen(shining(100, moves=DRIFT), [TARGET + DRIFT[N // 2]])
    assert miss(track, DRIFT - DRIFT[N // 2]).max() < 0.15


@pytest.mark.parametrize(("photons", "jitter"), [(100, 1.5), (2000, 0.3), (2000, 2)])
def test_jitter_is_followed_about_its_centre(photons, jitter):
    moves = np.random.default_rng(0).normal(0, jitter, (N, 2))
    track = seen(shining(photons, moves=moves))
    assert track.lost.sum() < 3
    assert miss(track, moves - moves.mean(axis=0)).mean() < 4 / np.sqrt(photons)


@pytest.mark.parametrize("photons", [6, 40, 2000])
@pytest.mark.parametrize("jump", [(3, 2), (13, -9)])
def test_a_jump_is_placed_at_its_frame(photons, jump):
    moves = np.outer(FRAME >= 137, jump)
    track = seen(shining(photons, moves=moves))
    assert track.lost.sum() <= 60 / photons
    assert np.count_nonzero(miss(track, moves) > 1) <= 12 / photons


def test_a_jump_that_brings_a_neighbour_into_the_aperture():
    moves = np.outer(FRAME >= 137, (-2, -6.5))
    light = shining(200, moves=moves) + shining(150, TARGET + np.array([0, 9]), moves)
    assert miss(seen(light), moves).max() < 0.3


def pair(photons, moves=STILL, share=0.6):
    """Two stars, of which either lands near the edge if it is taken for the other."""
    return shining(photons, (8, 8), moves) + shining(photons * share, (24, 9), moves)


PAIR = [(8, 8), (24, 9)]


@pytest.mark.parametrize("jump", [(0, 0), (4.6, 1.9), (7, -2)])
def test_cloud_does_not_make_one_star_pass_for_another(jump):
    moves = np.outer(FRAME >= 137, jump)
    track = seen(pair(np.where(abs(FRAME - 170) <= 33, 30, 60), moves), PAIR, sky=0.8)
    assert track.followed == moves.any()
    assert track.lost.sum() < 5
    assert np.count_nonzero(miss(track, moves) > 1) < 3


def test_a_jump_that_either_star_could_have_made_stays_lost():
    after = (FRAME >= 137)[:, None, None]
    track = seen(np.where(after, shining(100, (16, 24)), pair(100, share=1)), PAIR)
    assert_still(track)
    assert np.array_equal(track.lost, FRAME >= 137)


def test_a_jump_to_the_wrong_star_heals(monkeypatch):
    errors = [np.array([16, 1])]

    def mistaken(*args):
        found = search.match(*args)
        if errors and found and np.hypot(*found[0]) > 5:
            return found[0] + errors.pop(), found[1]
        return found

    monkeypatch.setattr(guiding, "match", mistaken)
    moves = np.outer(FRAME >= 137, (3, 12))
    track = seen(pair(100, moves), PAIR)
    assert not errors
    assert not track.lost.any()
    assert miss(track, moves).max() < 0.3


def test_bumps_of_the_flat_are_no_landmarks():
    moves, (y, x) = np.outer(FRAME >= 100, (5, 3)), np.indices(SHAPE)
    light = shining(np.where(abs(FRAME - 160) < 20, 20, 150), moves=moves, sigma=2.2) + 4
    track = seen(light * (1 + 0.12 * np.sin(y / 3) * np.sin(x / 3)))
    assert np.count_nonzero(miss(track, moves) > 1.5) < 3
    assert track.lost.sum() < 45


@pytest.mark.parametrize("phase", [3, 4.5])
def test_a_bump_of_the_flat_is_not_the_guide_under_cloud(phase):
    (y, x), cloud = np.indices(SHAPE), abs(FRAME - 160) < 100
    flat = 1 + 0.12 * (np.sin(y / 4 + phase) + np.sin(x / 4 + phase))
    track = seen((shining(60 * ~cloud, sigma=0.9) + 5) * flat)
    assert_still(track)
    assert np.count_nonzero(track.lost != cloud) < 8


def test_a_faint_guide_is_not_lost_beside_a_bright_star_adopted_later():
    track = seen(shining(4 * (FRAME < 150)) + shining(1000, OTHER))
    assert not track.lost.any()


def test_frames_before_the_first_sighting_are_measured():
    photons = np.where(np.arange(700) < 512, 0.6, 2)
    track = seen(shining(photons, (9, 9), np.zeros((700, 2)), shape=(19, 19)), [(9, 9)], sky=0.1)
    assert track.guided
    assert not track.lost.any()


@pytest.mark.parametrize(("photons", "jump"), [(300, (2.4, 3.2)), (12, (7, 10)), (12, (4.2, 5.6))])
def test_a_jump_in_the_first_frames(photons, jump):
    moves = np.outer(FRAME >= 8, jump)
    track = seen(shining(photons, moves=moves))
    assert np.count_nonzero(miss(track, moves) > 1) + track.lost.sum() <= 8


def test_a_pool_of_frames_does_not_hide_a_cloud():
    photons = np.where(abs(FRAME - 120) < 20, 0, 100)
    photons[100:103] = 14
    assert seen(shining(photons)).lost[104:140].all()


def test_wild_jitter_does_not_swap_the_stars():
    moves = np.random.default_rng(2).normal(0, 3, (N, 2))
    track = seen(pair(40, moves + 2, share=0.35), np.add(PAIR, 2))
    assert np.median(miss(track, moves)) < 1.2
    assert track.lost.mean() < 0.2


STEADY = {
    "cloud": lambda: shining(60 * (1.2 + np.cos(FRAME / 15))),
    "seeing": lambda: shining(500, sigma=1.6 + 0.5 * np.sin(FRAME / 30)),
    "flare": lambda: shining(10 + 500 * (FRAME >= 90) * np.exp(-np.abs(FRAME - 90) / 9)),
    "off centre": lambda: shining(300, TARGET + 1.7),
    "blend": lambda: shining(np.where(ECLIPSE, 300, 100)) + shining(300, TARGET + 4.5),
    "hot pixel": lambda: shining(5) + 20 * disc(SHAPE, 15, 18, 0.5),
    "disc": lambda: shining(0) + 5 * disc(SHAPE, 14, 15, 9),
    "slit": lambda: shining(0) + 5 * (np.abs(np.arange(36) - 15) < 2),
    "tremor": lambda: shining(3000, moves=DRIFT / 40),
}


@pytest.mark.parametrize("name", STEADY)
def test_a_steady_field_is_left_alone(name):
    track = seen(STEADY[name]())
    assert_still(track)
    assert not track.lost.any()


def test_cosmic_rays_move_nothing_and_blank_frames_are_lost():
    frames, rng = HIGH.expose(shining(60) + 0.05), np.random.default_rng(0)
    for n, y, x in rng.integers((0, 9, 9), (N, 20, 20), (20, 3)):
        frames[n, y : y + 2, x : x + 4] += 9000
    frames[[50, 200]] = 0
    track = follow(frames)
    assert_still(track)
    assert np.flatnonzero(track.lost).tolist() == [50, 200]


def test_wide_faint_rays_do_not_outshine_a_faint_guide():
    frames, rng = HIGH.expose(shining(6) + 0.05), np.random.default_rng(0)
    for n, y, x in rng.integers((0, 9, 9), (N, 20, 20), (25, 3)):
        frames[n, y : y + 3, x : x + 3] += 700
    track = follow(frames)
    assert_still(track)
    assert not track.lost.any()


def test_always_follows_even_a_tremor():
    track = seen(STEADY["tremor"](), always=True)
    assert track.followed
    assert miss(track, DRIFT / 40).max() < 0.03


@pytest.mark.parametrize("sky", [0.003, 5])
def test_an_empty_aperture_does_not_catch_a_passing_star(sky):
    moves = np.outer(FRAME / N, [0, 14])
    track = seen(shining(300, TARGET - (0, 9), moves), sky=sky, always=True)
    assert_still(track)
    assert not track.guided
    assert not track.lost.any()


@pytest.mark.parametrize("photons", [10, 1000])
@pytest.mark.parametrize("there", [ECLIPSE, FRAME >= 170, FRAME < 100])
def test_frames_without_the_field_are_lost(photons, there):
    track = seen(shining(photons * there))
    assert_still(track)
    assert np.count_nonzero(track.lost == there) <= 40 / photons


@pytest.mark.parametrize("stars", [[TARGET], [TARGET, OTHER + 0.8]])
@pytest.mark.parametrize("moves", [STILL, DRIFT])
def test_other_stars_take_over_in_an_eclipse(stars, moves):
    track = seen(shining(200 * ECLIPSE, moves=moves) + shining(150, OTHER, moves), stars)
    assert track.followed == moves.any()
    assert not track.lost.any()
    assert miss(track, moves).max() < 0.25


def test_the_given_shifts_are_kept_and_added_to():
    given = np.random.default_rng(0).normal(0, 2, (N, 2))
    track = seen(shining(300, moves=given), shifts=-given)
    assert np.array_equal(track.offsets, given.astype(np.float32))
    assert miss(seen(shining(300, moves=given + DRIFT), shifts=-given), given + DRIFT).max() < 0.1


@pytest.mark.parametrize(("shape", "place"), [((7, 7), (2.5, 4)), (SHAPE, (14, 3))])
def test_guides_at_an_edge(shape, place):
    assert_still(seen(shining(200, place, sigma=1, shape=shape), [place]))
    track = seen(shining(200, place, DRIFT * 0.6, 1, shape), [place])
    assert miss(track, DRIFT * 0.6).max() < 0.4


def test_following_noise_does_not_raise_the_flux():
    moves = np.outer(np.arange(3000) / 3000, [2, -2])
    frames = HIGH.expose(shining(3, moves=moves, shape=(24, 24)) + 0.05)
    followed, true = (
        ((frames - HIGH.bias) * star((24, 24), *(TARGET + each).T, 2)).sum()
        for each in (follow(frames).offsets, moves)
    )
    assert followed == pytest.approx(true, rel=0.005)


@pytest.mark.parametrize("n_frames", [1, 2, 5])
def test_very_short_runs(n_frames):
    track = follow(HIGH.expose(shining(300)[:n_frames]))
    assert_still(track)
    assert track.guided


def test_files_arrays_and_block_lengths_give_the_same_track(tmp_path, monkeypatch):
    moves = (DRIFT + np.outer(FRAME >= 137, (20, 90)))[::5]
    frames = HIGH.expose(shining(80, moves=moves, shape=(200, 120)) + 0.05)
    expected = follow(frames).offsets
    assert np.hypot(*(expected - moves).T).max() < 0.5
    monkeypatch.setattr(following, "block_length", lambda shape: 7)
    for name in "plain.fits", "packed.fits.gz":
        fits.PrimaryHDU(frames).writeto(tmp_path / name)
        assert np.array_equal(follow(tmp_path / name).offsets, expected)


def test_a_long_run_with_a_late_jump():
    moves = np.outer(np.arange(1000) >= 500, (0, 3))
    frames = HIGH.expose(shining(60, (4, 3), moves, 0.8, (9, 9)) + 0.05)
    order = np.append(np.arange(33_000) % 500, np.arange(500, 1000))
    assert miss(follow(frames[order], [(4, 3)]), moves[order]).max() < 0.5
