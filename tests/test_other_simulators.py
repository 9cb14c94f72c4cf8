"""Frames from simulators that others wrote."""

import numpy as np
import pytest

from emccdproc import bayes_photon_count, emccd_dark_fit

FLUXES = np.array([0.02, 0.1, 0.5, 2])


def bands(side):
    return np.repeat(FLUXES, side // 4)[:, None] * np.ones(side)


def check(image, model):
    """Allow 1%, and three times the errors of the count and of the fitted gain."""
    n_frames = image.meta["NCOMBINE"]
    values = np.ma.array(image.data, mask=image.mask).reshape(4, -1) / n_frames
    shared = image.meta["EMADUERR"] / model.adu_per_photon * FLUXES
    error = np.hypot(values.std(axis=1) / np.sqrt(values.shape[1]), shared)
    np.testing.assert_array_less(np.abs(values.mean(axis=1) - FLUXES), 0.01 * FLUXES + 3 * error)
    reported = np.sqrt((image.uncertainty.array.reshape(4, -1) ** 2).mean(axis=1)) / n_frames
    np.testing.assert_allclose(values.std(axis=1), reported, rtol=0.1)


def test_getframes():
    getframes = pytest.importorskip("getframes")
    config = getframes.CameraConfig(
        name="test", sensor_type="EMCCD", resolution=(128, 128), pixel_size_um=16,
        quantum_efficiency=1, full_well_e=1e5, output_full_well_e=7e5, bit_depth=16,
        gain_e_per_adu=11.9, bias_offset_adu=500, read_noise_e=46.2, dark_current_e_per_s=0,
        em_gain=1000, clock_induced_charge_e=0.02,
    )  # fmt: skip

    def frames(light, seed):
        return (f.data for f in getframes.Camera(config).expose_series(light, 1.0, 100, seed=seed))

    model = emccd_dark_fit(frames(0 * bands(128), 1), electrons_per_adu=11.9)
    assert abs(model.em_gain - 1000) < 4 * model.errors["em_gain"] < 50
    assert model.read_noise_electrons == pytest.approx(46.2, rel=0.01)
    check(bayes_photon_count(frames(bands(128), 2), model), model)


def roman_frames(light, n_frames, seed, **changes):
    # It needs a newer SciPy than we do.
    detect = pytest.importorskip("emccd_detect.emccd_detect", exc_type=ImportError)
    settings = {
        "em_gain": 1000.0, "full_well_image": 60000.0, "full_well_serial": 700000.0,
        "dark_current": 0.0, "cic": 0.02, "read_noise": 46.2, "bias": 5950.0, "qe": 1.0,
        "cr_rate": 0.0, "eperdn": 11.9, "nbits": 16, "fpn_path": None, "row_read_time": 0,
        "fast_gain_mode": True, "gain_CIC_Q": 0, "bias_sigma_row": 0, "bias_sigma_col": 0,
    }  # fmt: skip
    camera = detect.EMCCDDetect(**{**settings, **changes})
    np.random.seed(seed)  # noqa: NPY002 - it has no other seed.
    return np.array([camera.sim_sub_frame(light, 1.0) for _ in range(n_frames)])


@pytest.mark.parametrize("method", ["unbiased", "bayes_threshold"])
@pytest.mark.quick_cases("unbiased")
def test_emccd_detect(method):
    model = emccd_dark_fit(roman_frames(0 * bands(128), 60, 1))
    assert abs(model.adu_per_photon - 84.03) < 4 * model.errors["adu_per_photon"]
    # Its ADC truncates.
    assert model.bias == pytest.approx(499.5, abs=0.03)
    check(bayes_photon_count(roman_frames(bands(64), 200, 2), model, method=method), model)


@pytest.mark.statistical
def test_a_register_simulated_stage_by_stage(record_property):
    register = {"fast_gain_mode": False, "gain_CIC_Q": 4e-5}
    register["cic"] = 0.04
    model = emccd_dark_fit(roman_frames(0 * bands(64), 50, 1, **register))
    frames = roman_frames(bands(64), 60, 2, **register)
    image, plain = (
        bayes_photon_count(frames, model, method=m) for m in ("unbiased", "proportional")
    )
    record_property(
        "figures", np.round(image.data.reshape(4, -1).mean(axis=1) / 60 / FLUXES, 3).tolist()
    )
    check(image, model)
    assert (
        image.data[:32].reshape(2, -1).var(axis=1).sum()
        < 0.7 * plain.data[:32].reshape(2, -1).var(axis=1).sum()
    )


@pytest.mark.statistical
def test_cosmic_rays_with_long_tails():
    model = emccd_dark_fit(roman_frames(0 * bands(128), 60, 1, cr_rate=20))
    assert abs(model.adu_per_photon - 84.03) < 4 * model.errors["adu_per_photon"]
    image = bayes_photon_count(roman_frames(bands(128), 200, 2, cr_rate=20), model)
    assert image.meta["EMCOSMIC"] > 1000
    check(image, model)
