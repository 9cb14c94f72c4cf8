import numpy as np
import pytest
from photutils.aperture import CircularAperture
from scipy import ndimage

from emccdproc import EMCCDWarning, select_frames, simulate_frames
from tests.scenes import PAPER, disc, speckle_field, speckles, star

SHAPE = (96, 96)
MOTION = np.random.default_rng(0).normal(0, 3, (100, 2))
WIDTHS = np.random.default_rng(1).permutation(np.linspace(1.1, 2.5, 100))


def moving(y=48, x=48, flux=2000, motion=MOTION):
    return flux * star(SHAPE, y + motion[:, 0], x + motion[:, 1], WIDTHS[:, None, None])


def taken(light):
    return simulate_frames(light + 0.01, PAPER, len(light), rng=1).data


def misses(table, motion=MOTION):
    errors = np.column_stack([table["dy"], table["dx"]]) + motion
    return np.hypot(*(errors - np.median(errors, axis=0)).T)


@pytest.mark.parametrize("model", [PAPER, None])
def test_position_and_ranking(model):
    table = select_frames(taken(moving()), model, keep=0.2)
    assert table.colnames[:6] == ["frame", "quality", "dy", "dx", "kept", "reason"]
    assert table.meta["EMALIGN"] == "star"
    assert set(table["reason"][~table["kept"]]) <= {"quality", "odd_flux"}
    assert not any(table["reason"][table["kept"]])
    np.testing.assert_allclose(np.c_[table["y"], table["x"]], 48 + MOTION, atol=1)
    assert np.sqrt(np.mean(misses(table) ** 2)) < 0.3
    assert np.mean(table["dy"]) == pytest.approx(0, abs=1e-9)
    assert table["kept"].sum() == 20
    assert WIDTHS[table["kept"]].max() < 1.5


@pytest.mark.parametrize(
    "quality", ["brightest_pixel", "sharpness", "gradient", "laplacian", np.max]
)
def test_other_measures_rank_alike(quality):
    table = select_frames(taken(moving()), PAPER, quality=quality)
    assert WIDTHS[table["kept"]].mean() < 1.3


@pytest.mark.parametrize(
    "guide", [(75, 20), "[60:90,5:35]", np.s_[5:35, 60:90], CircularAperture((75, 20), 14)]
)
def test_the_given_guide_is_followed(guide):
    frames = taken(moving(70, 25, 5000, -MOTION) + moving(20, 75, 1000))
    assert misses(select_frames(frames, PAPER, guide=guide)).max() < 1.5


def test_a_star_that_drifts_far_is_followed():
    motion = MOTION / 3 + np.linspace(0, 65, 100)[:, None]
    frames = taken(np.repeat(moving(15, 15, motion=motion), 10, axis=0))
    assert misses(select_frames(frames, PAPER), np.repeat(motion, 10, axis=0)).max() < 1.5


@pytest.mark.parametrize("model", [PAPER, None])
@pytest.mark.parametrize(
    "damage", ["pixel", "blob", "weak blob", "tail", "hot", "nan", "edge", "cloud"]
)
def test_damage_neither_wins_nor_captures(damage, model):
    poor, motion = np.argsort(WIDTHS)[-30:-20], MOTION.copy()
    if damage == "edge":
        motion[poor] = 0, 47.5
    light = moving(motion=motion)
    light[poor] *= damage != "cloud"
    frames = taken(light).astype(float)
    where, value = {
        "pixel": (np.s_[poor, 40, 55], 65535),
        "blob": (np.s_[poor, 38:40, 55:57], 65535),
        "weak blob": (np.s_[poor, 36:38, 58:60], 20000),
        "tail": (
            np.s_[poor[:, None], np.arange(10, 40).reshape(10, 3), 10:],
            500 + 65000 * np.exp(-np.arange(86) / 40),
        ),
        "hot": (np.s_[:, 10, 80], 60000),
        "nan": (np.s_[poor, :, :46], np.nan),
    }.get(damage, (np.s_[:0], 0))
    frames[where] = value
    table = select_frames(frames, model, **({"skip": "saturation"} if model else {}))
    assert not table["kept"][poor].any()
    if word := {"cloud": "lost", "weak blob": "cosmic_ray"}.get(damage):
        assert set(table["reason"][poor]) == {word}
    usable = np.isfinite(table["quality"])
    if damage == "nan":
        usable[poor] = False
    assert usable.sum() >= 90
    assert misses(table, motion)[usable].max() < 2.5


@pytest.mark.parametrize("ratio", [1, 0.9, 0.6])
@pytest.mark.parametrize("offset", [(2, 4), (-9, 5), (3, 19), (-25, 14)])
def test_a_double_star_does_not_flip(ratio, offset):
    images = speckles(300)
    stars = [(48, 48, 1000), (48 + offset[0], 48 + offset[1], 1000 * ratio)]
    table = select_frames(taken(speckle_field(images, SHAPE, stars)), PAPER, keep=0.2)
    kept = table[table["kept"]]
    moved = sum(
        ndimage.shift(images[row["frame"]], (row["dy"], row["dx"]), order=0) for row in kept
    )
    # Half of the frames on the wrong star would halve this.
    assert moved.max() > 0.7 * np.sort(images.max(axis=(1, 2)))[-60:].sum()


@pytest.mark.parametrize("align", ["auto", "correlation"])
@pytest.mark.parametrize("radius", [28, 200])
def test_extended_objects_are_correlated(align, radius, rng):
    surface = np.exp(2 * ndimage.gaussian_filter(rng.normal(size=(136, 136)), 2))
    planet = 20 * surface * disc((136, 136), 68, 68, radius)
    light = [
        ndimage.shift(ndimage.gaussian_filter(planet, width), motion, order=1)[20:-20, 20:-20]
        for width, motion in zip(WIDTHS, MOTION, strict=True)
    ]
    table = select_frames(taken(np.array(light)), PAPER, align=align)
    assert table.meta["EMALIGN"] == "correlation"
    assert np.sqrt(np.mean(misses(table) ** 2)) < 0.5
    assert WIDTHS[table["kept"]].mean() < 1.4


@pytest.mark.parametrize("flux", [0, 20])
def test_a_faint_guide_warns(flux):
    with pytest.warns(EMCCDWarning, match="too faint to follow"):
        select_frames(taken(speckle_field(speckles(300), SHAPE, [(48, 48, flux)])), PAPER)


@pytest.mark.parametrize(
    "options",
    [
        {"keep": 0},
        {"keep": 10},
        {"guide": (500, 3)},
        {"align": "x"},
        {"quality": "x"},
        {"core_fwhm": 0},
    ],
)
def test_bad_options_are_named(options, frames):
    with pytest.raises(ValueError, match=next(iter(options))):
        select_frames(frames, PAPER, **options)
