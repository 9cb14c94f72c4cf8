import numpy as np
import pytest

from emccdproc import EMCCDModel, bayes_photon_count, emccd_dark_fit, simulate_frames
from emccdproc.bias.trail import Trail, _evidence, _lopsidedness, _may_trail
from tests.plain_camera import HIGH, LOW, smear_of
from tests.scenes import PAPER, assert_same_image, even, star

LONG = tuple(0.002 * np.exp(-np.arange(60) / 15))


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("shares", [(0.1,), (0.1, 0.02), (-0.1,), LONG])
def test_undoing_inverts_a_filter(shares, axis, direction, rng):
    charge = rng.exponential(size=(2, 70, 80)).astype(np.float32)
    trailed = smear_of(shares, axis, direction)(charge).astype(np.float32)
    np.testing.assert_allclose(Trail(shares, direction, axis).undo(trailed), charge, atol=5e-3)


@pytest.mark.parametrize(
    ("camera", "share", "axis", "direction"),
    [(HIGH, 0.05, 0, 1), (HIGH, -0.15, 1, 1), (LOW, 0.2, 0, -1), (LOW, 0.1, 1, -1)],
)
def test_the_frames_show_a_trail_that_the_model_lacks(camera, share, axis, direction):
    light = 0.3 + 100 * star((64, 64), 30, 34)
    frames = camera.expose(light, 150, smear=smear_of([share], axis, direction))
    image = bayes_photon_count(frames, camera.model)
    assert image.meta["EMTRLSUM"] == pytest.approx(share, abs=0.015)
    assert (image.meta["EMTRLAX"], np.sign(image.meta["EMTRAIL"] * share)) == (
        "yx"[axis],
        direction,
    )
    assert image.data.sum() == pytest.approx(150 * light.sum(), rel=0.02)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.quick_cases("0")
def test_a_long_faint_trail_is_measured_undone_and_stored(axis, tmp_path):
    smear = smear_of(LONG, axis)
    model = emccd_dark_fit(HIGH.expose(even(0, 96), 200, smear=smear))
    assert (sum(model.trail), model.trail_axis) == (pytest.approx(sum(LONG), abs=0.01), axis)
    model.write(tmp_path / "model.fits")
    assert EMCCDModel.read(tmp_path / "model.fits") == model
    light = 0.05 + 500 * star((96, 96), 20, 20)
    image = bayes_photon_count(HIGH.expose(light, 100, seed=2, smear=smear), model)
    assert image.data.sum() == pytest.approx(100 * light.sum(), rel=0.015)


def test_frames_that_are_turned_give_the_turned_image():
    model = PAPER.replace(trail=(0.15, 0.02))
    light = 0.1 + 20 * star((40, 40), 15, 25)
    frames = simulate_frames(light, model, 40, rng=1).data
    frames[7, 30, 5] = 30000
    upright = bayes_photon_count(frames, model, skip="cosmic_rays")
    turned = bayes_photon_count(
        frames.swapaxes(1, 2), model.replace(trail_axis=0), skip="cosmic_rays"
    )
    np.testing.assert_allclose(turned.data.T, upright.data, atol=1e-3)


def test_a_cosmic_ray_comes_out_of_a_slow_trail_exactly():
    model = PAPER.replace(trail=0.15, trail_axis=0)
    frames = simulate_frames(even(0.1, 32), model, 40, rng=1).data
    frames[7, 20:22, 5] += np.array([20000, 3000], np.uint16)
    image = bayes_photon_count(frames, model)
    assert image.meta["EMCOSMIC"] > 0
    assert image.data.max() < 20
    assert_same_image(image, bayes_photon_count(iter(frames), model))


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("length", [0.3, 2.8, 11, 23])
def test_the_quick_search_passes_on_every_trail_that_the_full_one_finds(length, axis):
    """The trails grow through the least that can be found."""
    rng, verdicts = np.random.default_rng(axis), []
    for size in np.geomspace(0.001, 0.2, 20):
        shares = size * np.exp(-np.arange(40) / length) / np.sqrt(1 + length)
        charge = smear_of(shares, axis)(rng.standard_gamma(rng.poisson(0.5, (24, 48, 56))))
        cube = (charge - charge.mean(axis=0)).astype(np.float32)
        found = _evidence(_lopsidedness(cube, cube, axis)[0]) >= 1
        verdicts.append((found, _may_trail(cube, cube)))
    assert {(False, False), (True, True)} <= set(verdicts)
    assert (True, False) not in verdicts


def test_seeing_is_no_trail(rng):
    y, x = rng.normal(0, 1, (2, 600))
    light = 0.1 + 300 * star((48, 48), 10 + y, 12 + x) + 60 * star((48, 48), 10 + y, 36 + x)
    assert bayes_photon_count(HIGH.expose(light), HIGH.model).meta["EMTRAIL"] == 0


@pytest.mark.parametrize("cropped", [False, True])
def test_the_first_pixels_of_a_window(cropped):
    light = np.repeat([0.2, 10], [64, 32])[:, None] * np.ones(49)
    frames = HIGH.expose(light, 60, smear=smear_of([0.2]))[..., int(cropped) :]
    image = bayes_photon_count(frames, HIGH.model.replace(trail=0.2))
    assert image.data[64:, 0].mean() == pytest.approx(600, rel=0.05)


@pytest.mark.parametrize(("axis", "direction"), [(1, 1), (1, -1), (0, 1), (0, -1)])
@pytest.mark.parametrize("shares", [(0.25,), (0.2, 0.07)])
@pytest.mark.quick_cases("shares0-0-1", "shares1-1--1")
def test_a_bright_star_that_appears_late_leaves_no_ghost(shares, axis, direction):
    model = PAPER.replace(trail=shares, trail_axis=axis, readout_direction=direction)
    light = 0.03 + 1500 * star((32, 32), 16, 16, 0.9)
    before = simulate_frames(np.full((32, 32), 0.03), model, 2500, rng=2).data
    after = simulate_frames(light, model, 1500, rng=1).data
    image = bayes_photon_count(np.concatenate([before, after]), model)
    pulls = (image.data - 1500 * light - 2500 * 0.03) / image.uncertainty.array
    assert np.abs(pulls).max() < 5
    assert image.meta["EMSTRUCT"] == 0
