"""The choice of a guide, and following it: on HCIPy's speckles and a plain camera."""

import numpy as np
import pytest
from scipy import ndimage, signal

from emccdproc import lucky_stack, select_frames
from emccdproc.camera.model import noise_of
from emccdproc.camera.noise import given_photons
from emccdproc.lucky.expected import ExpectedPhotons
from tests.lucky.truth import field_of, moved_sum, sharpness
from tests.plain_camera import HIGH, LOW, Camera, smear_of
from tests.scenes import assert_same_image, speckles, star

slow = pytest.mark.statistical
FOUR = [(-20, -15, 80), (18, -22, 80), (-14, 24, 80), (21, 19, 80)]


def cluster(n_stars, faintest, brightest, reach=40):
    rng = np.random.default_rng(n_stars + faintest)
    fluxes = np.exp(rng.uniform(np.log(faintest), np.log(brightest), n_stars))
    return np.column_stack([rng.uniform(-reach, reach, (n_stars, 2)), fluxes])


@pytest.mark.parametrize("camera", [HIGH, LOW])
@pytest.mark.parametrize("mean", [0.1, 1, 5])
def test_expected_photons_are_the_posterior_mean(camera, mean):
    noise = noise_of(camera.model.replace(p_parallel=0, p_serial=0))
    x, chances = given_photons(noise, 120)
    n = np.arange(121)
    joint = (chances * (mean / (1 + mean)) ** n[:, None])[
        :, seen := (x > -2 * noise.sigma) & (x < 8 * noise.gain)
    ]
    found = ExpectedPhotons.of(noise, 0, mean)(x[seen] / noise.gain)
    # It is given above the mean of the sky.
    excess = found - n @ joint / joint.sum(axis=0)
    assert np.ptp(excess) < 0.03
    assert found[
        : (empty := chances[0, x > -2 * noise.sigma][: len(found)]).size
    ] @ empty == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(
    ("offset", "ratio", "photons"),
    [((3.2, -3.9), 0.8, 1000), *(pytest.param(*case, marks=slow) for case in [
        ((0, 3), 1, 300), ((-2.4, 2.1), 0.5, 3000), ((7, 3.5), 1, 300), ((-11, -15.5), 0.7, 300),
    ])],
)  # fmt: skip
def test_a_double_leaves_no_ghost(offset, ratio, photons):
    images = speckles(300)
    light = field_of(images, (64, 64), [(0, 0, photons), (*offset, photons * ratio)])
    table = select_frames(HIGH.expose(light), HIGH.model)
    one = moved_sum(images, table)
    middle, across = np.unravel_index(one.argmax(), one.shape), [offset[1], -offset[0]]
    places = middle + np.array([offset, np.negative(offset), across, np.negative(across)])
    ahead, behind, *beside = ndimage.map_coordinates(one, places.T)
    assert table.meta["EMALIGN"] == "pair"
    assert max(ahead, behind) - np.mean(beside) < 0.15 * one.max()
    assert sharpness(images, table) > 0.7
    if ratio < 1:
        # The guide's place is the brighter star's.
        assert np.hypot(*np.subtract(middle, (np.mean(table["y"]), np.mean(table["x"])))) < 1.5


def test_the_whole_field_guides_and_its_table_can_be_retraced(tmp_path):
    images = speckles(300)
    frames = HIGH.expose(field_of(images, (80, 80), FOUR))
    table = select_frames(frames, HIGH.model, threads=1)
    assert table.meta["EMALIGN"] == "field"
    assert sharpness(images, table) > 0.7
    table.write(tmp_path / "t.csv")
    image = lucky_stack(frames, HIGH.model, threads=2)
    assert image.meta["EMCORE"] > 0
    assert_same_image(lucky_stack(frames, HIGH.model, table=tmp_path / "t.csv"), image)


@slow
@pytest.mark.parametrize(
    ("stars", "least"),
    [(cluster(100, 5, 50), 0.9), (cluster(100, 2, 10), 0.8), (cluster(3, 300, 400, 6), 0.9)],
    ids=["cluster", "faint cluster", "triple"],
)
def test_clusters(stars, least, record_property):
    images = speckles(4000)[:1000]
    table = select_frames(HIGH.expose(field_of(images, (128, 128), stars)), HIGH.model)
    record_property("figures", f"{sharpness(images, table):.2f} of the perfect peak")
    assert table.meta["EMALIGN"] == "field"
    assert sharpness(images, table) > least


@slow
@pytest.mark.filterwarnings("ignore:The guide in")
@pytest.mark.parametrize(("photons", "least"), [(20, 0.44), (50, 0.62), (100, 0.7), (1000, 0.92)])
def test_faint_guides(photons, least, record_property):
    images = speckles(4000)
    table = select_frames(HIGH.expose(photons * images + 0.01), HIGH.model)
    record_property("figures", f"{sharpness(images, table):.2f} of the perfect peak")
    assert table.meta["EMALIGN"] == "star"
    assert sharpness(images, table) > least


@pytest.mark.parametrize("guide", [None, (20, 24)])
@pytest.mark.parametrize("moves", ["drift", "jump"])
def test_the_guide_keeps_its_identity_while_the_field_moves(guide, moves):
    frame = np.arange(200)
    x = 20 + (50 * frame / 200 if moves == "drift" else 44.0 * (frame > 110))
    # The second star comes to lie where the guide began, and the first leaves the frame.
    light = 0.01 + sum(
        flux * star((48, 96), 24, x + dx) for dx, flux in [(0, 400), (-45, 200), (48, 250)]
    )
    table = select_frames(HIGH.expose(light), HIGH.model, guide=guide, keep=1, align="star")
    assert table["kept"].all()
    np.testing.assert_allclose(table["x"], x, atol=0.7)


@pytest.mark.parametrize(("gap", "shared"), [(18, False), (26, False), (18, True)])
def test_a_named_guide_beside_a_brighter_star(gap, shared):
    named = speckles(300)
    other = named if shared else named[::-1]
    light = field_of(named, (64, 96), [(0, -16, 300)])
    light += field_of(other, (64, 96), [(0, gap - 16, 1000)], sky=0)
    table = select_frames(HIGH.expose(light), HIGH.model, guide=(32, 32))
    assert np.median(table["x"]) == pytest.approx(32, abs=2.5)
    assert sharpness(named, table) > (0.75 if shared else 0.5)


def test_a_rough_position_names_the_star_that_is_near_it(rng):
    x = 30 + rng.normal(0, 1, 60)
    frames = HIGH.expose(0.01 + 500 * star((64, 64), 32, x))
    np.testing.assert_allclose(select_frames(frames, HIGH.model, guide=(39, 27))["x"], x, atol=0.5)


@pytest.mark.parametrize(("radius", "photons", "most"), [(8, 20, 0.2), (18, 20, 0.2), (18, 1, 0.6)])
def test_a_planet_is_no_star(radius, photons, most, rng):
    (y, x), places = np.indices((64, 64)), 32 + rng.normal(0, 1.5, (60, 2))
    discs = [
        (np.hypot(x - x0, y - y0) < radius) * (1 + 0.3 * np.sin((y - y0) / 2)) for y0, x0 in places
    ]
    light = [0.02 + photons * ndimage.gaussian_filter(disc, rng.uniform(1, 3)) for disc in discs]
    table = select_frames(HIGH.expose(np.array(light)), HIGH.model, keep=0.5)
    assert table.meta["EMALIGN"] == "correlation"
    assert (np.c_[table["dy"], table["dx"]] + places)[table["kept"]].std(axis=0).max() < most


@pytest.mark.parametrize("n_frames", [2, 5])
@pytest.mark.parametrize("align", ["auto", "star", "field", "correlation"])
def test_a_few_frames(n_frames, align):
    x = 20.0 + 2 * np.arange(n_frames)
    frames = HIGH.expose(0.01 + 3000 * star((40, 48), 20, x))
    table = select_frames(frames, HIGH.model, align=align, keep=1)
    np.testing.assert_allclose(table["dx"], x.mean() - x, atol=0.5)


def test_one_frame():
    table = select_frames(HIGH.expose(0.01 + 3000 * star((40, 48), [20], [30.5])), HIGH.model)
    assert (table["y"][0], table["x"][0]) == pytest.approx((20, 30.5), abs=0.2)


@pytest.mark.parametrize("finer", [0.5, 2, pytest.param(4, marks=slow)])
def test_other_samplings(finer):
    images = speckles(300)[:, 16:48, 16:48]
    if finer < 1:
        images = images.reshape(-1, 16, 2, 16, 2).sum(axis=(2, 4))
    else:
        images = signal.resample(signal.resample(images, 32 * finer, axis=1), 32 * finer, axis=2)
        images = images.clip(0) / finer**2
    frames = HIGH.expose(0.01 + 400 * images)
    table = select_frames(frames, HIGH.model, core_fwhm=1.3 if finer < 1 else None)
    assert table.meta["EMALIGN"] == "star"
    assert sharpness(images, table) > 0.7


@pytest.mark.parametrize("left", [0, 0.1, 0.3])
@pytest.mark.parametrize("clear", [np.s_[:120], np.s_[180:]], ids=["first", "last"])
def test_the_clear_frames_win_even_if_they_are_the_fewer(clear, left):
    share = np.full(300, float(left))
    share[clear] = 1
    light = 1000 * share[:, None, None] * speckles(300)[:, 12:52, 12:52] + 0.01
    table = select_frames(HIGH.expose(light), HIGH.model)
    assert table["kept"][clear].sum() == 30
    assert left > 0.25 or np.mean(table["reason"][share < 1] == "lost") > 0.95


def test_a_guide_that_fades_slowly_is_lost():
    share = np.linspace(1.6, -0.6, 300).clip(0, 1)
    light = 1000 * share[:, None, None] * speckles(300)[:, 12:52, 12:52] + 0.01
    table = select_frames(HIGH.expose(light), HIGH.model, keep=1)
    assert table["kept"][share > 0.35].all()
    assert set(table["reason"][share < 0.15]) == {"lost"}


def test_a_named_guide_after_a_dark_start():
    light = 400 * star((64, 96), 32, 25) + 800 * star((64, 96), 42, 70)
    frames = HIGH.expose(0.01 + light * (np.arange(160) >= 40)[:, None, None])
    table = select_frames(frames, HIGH.model, guide=(25, 32), keep=1)
    assert table["kept"].tolist() == [False] * 40 + [True] * 120
    np.testing.assert_allclose(table["x"][40:], 25, atol=0.5)


def test_a_dim_start_does_not_make_cosmic_rays_of_large_frames_stars():
    share, x = np.where(np.arange(40) < 10, 0.03, 1), 120 + np.arange(40) % 3
    frames = HIGH.expose(0.01 + 5000 * share[:, None, None] * star((240, 240), 100, x))
    table = select_frames(frames, HIGH.model, align="field", keep=1)
    np.testing.assert_allclose(np.diff(table["dx"][15:]), -np.diff(x[15:]), atol=0.3)


@slow
@pytest.mark.parametrize("axis", [0, 1])
def test_a_pair_is_found_under_read_noise_that_a_trail_has_coloured(axis):
    camera, images = Camera(16.0, 12.0, 0.01), speckles(4000)[:1000]
    light = field_of(images, (64, 64), [(0, 0, 200), (-5.5, -9, 160)])
    table = select_frames(camera.expose(light, smear=smear_of([0.24], axis)), camera.model)
    assert table.meta["EMALIGN"] == "pair"
    assert sharpness(images, table) > 0.75
