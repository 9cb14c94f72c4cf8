import numpy as np
import pytest

from emccdproc import EMCCDModel, EMCCDWarning, emccd_dark_fit, simulate_frames
from tests.scenes import LOW_GAIN, PAPER, assert_unit_normal, even, star

NAMES = ("adu_per_photon", "read_noise", "bias", "p_parallel", "p_serial")


def pulls(model, truth):
    return [(getattr(model, name) - getattr(truth, name)) / model.errors[name] for name in NAMES]


def darks(model, n_frames=40, side=256, **options):
    return simulate_frames(even(0, side), model, n_frames, **{"rng": 1, **options})


def test_twenty_darks_give_the_gain_to_one_and_a_half_percent():
    model = emccd_dark_fit(darks(PAPER, 20, 512))
    assert model.errors["adu_per_photon"] < 0.015 * PAPER.adu_per_photon
    assert np.abs(pulls(model, PAPER)).max() < 4
    assert 0.8 < model.reduced_deviance < 1.2
    np.testing.assert_allclose(np.diag(model.covariance), np.square(list(model.errors.values())))


def test_a_clean_camera_gets_no_corrections():
    model = emccd_dark_fit(darks(PAPER))
    assert (model.trail, model.column_bias, model.row_bias, model.hot_pixels) == ((), *[None] * 3)


@pytest.mark.statistical
@pytest.mark.parametrize("camera", [PAPER, LOW_GAIN.replace(p_parallel=0.02)])
def test_errors_match_the_scatter(camera):
    found = np.array([pulls(emccd_dark_fit(darks(camera, 30, rng=n)), camera) for n in range(60)])
    for column in found.T:
        assert_unit_normal(column)


def test_a_camera_whose_cic_is_mostly_serial():
    camera = PAPER.replace(p_serial=2e-4)
    assert np.abs(pulls(emccd_dark_fit(darks(camera, 80)), camera)).max() < 4


def test_read_noise_that_the_adc_barely_resolves():
    camera = EMCCDModel(10, 1.2, 100, 0.005, 2e-5)
    assert np.abs(pulls(emccd_dark_fit(darks(camera)), camera)).max() < 4


def test_conversion_gives_the_em_gain():
    model = emccd_dark_fit(darks(PAPER), electrons_per_adu=11.9)
    assert abs(model.em_gain - 1000) < 4 * model.errors["em_gain"]
    assert model.read_noise_electrons == pytest.approx(46.2, rel=0.003)


@pytest.mark.parametrize("camera", [EMCCDModel(84, 3.9, 500), EMCCDModel(0.5, 4, 500, 0.01)])
def test_no_tail_means_em_gain_is_off(camera):
    with pytest.raises(ValueError, match="EM gain seems to be off"):
        emccd_dark_fit(darks(camera, 10))


def test_too_few_darks_warn():
    with pytest.warns(EMCCDWarning, match="few events"):
        emccd_dark_fit(darks(PAPER, 5, 16))


def test_cosmic_rays_are_no_tail():
    with pytest.raises(ValueError, match="EM gain seems to be off"):
        emccd_dark_fit(darks(EMCCDModel(0.5, 4, 500), 20, cosmic_rate=2))


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.quick_cases("-1")
def test_every_defect_is_measured_at_once(direction, rng):
    camera = PAPER.replace(
        trail=0.18,
        readout_direction=direction,
        column_bias=7 * np.exp(-np.arange(256) / 60) - 1.6,
        row_bias=rng.normal(0, 1, 256),
        hot_pixels=rng.random((256, 256)) < 3e-4,
    )
    frames = darks(
        camera, 60, level_offsets=rng.normal(0, 2, 60), cosmic_rate=0.5, code_scatter=0.1
    )
    model = emccd_dark_fit(frames)
    assert abs(model.adu_per_photon - 84.03) < 4 * model.errors["adu_per_photon"] < 7
    assert model.read_noise == pytest.approx(3.88, rel=0.02)
    assert (model.trail[0], model.readout_direction) == (pytest.approx(0.18, abs=0.015), direction)
    assert np.std(model.column_bias - camera.column_bias) < 0.06
    assert np.std(model.row_bias - camera.row_bias) < 0.06
    assert model.fit.level_scatter == pytest.approx(2, rel=0.3)
    np.testing.assert_array_equal(model.hot_pixels, camera.hot_pixels)


@pytest.mark.parametrize("trail", [0.15, 0.3])
@pytest.mark.quick_cases("0.3")
def test_a_trail_that_spoils_the_first_fit_is_still_found(trail):
    camera = PAPER.replace(p_parallel=0.01, trail=trail, column_bias=np.linspace(-3, 3, 256))
    model = emccd_dark_fit(darks(camera))
    assert model.trail[0] == pytest.approx(trail, abs=0.01)
    assert abs(pulls(model, camera)[0]) < 4


def test_each_measurement_can_be_skipped(rng):
    camera = PAPER.replace(trail=0.03, row_bias=rng.normal(0, 0.3, 256))
    model = emccd_dark_fit(darks(camera), skip=["trail", "bias_structure"])
    assert (model.trail, model.row_bias) == ((), None)


def test_two_exposures_give_the_dark_current():
    camera = PAPER.replace(dark_current=0.02)
    model = emccd_dark_fit([darks(camera, 30, exposure=t, rng=n) for n, t in enumerate((0.1, 2))])
    assert abs(model.dark_current - 0.02) < 4 * model.errors["dark_current"] < 0.002
    assert np.abs(pulls(model, camera)).max() < 4


def test_the_users_dark_current_comes_out_of_the_cic():
    model = emccd_dark_fit(darks(PAPER.replace(dark_current=0.02), exposure=1), dark_current=0.02)
    assert abs(model.p_parallel - 3.9e-3) < 4 * model.errors["p_parallel"]


def test_science_frames_calibrate_on_their_sky():
    frames = simulate_frames(0.2 + 800 * star((128, 128), 60, 70, 4), PAPER, 20, rng=1)
    with pytest.warns(EMCCDWarning, match="CIC.* will count as sky"):
        model = emccd_dark_fit(frames)
    assert model.adu_per_photon == pytest.approx(84.03, rel=0.03)
    assert model.p_parallel == 0
