import numpy as np
import pytest

from emccdproc import EMCCDWarning, bayes_photon_count, emccd_dark_fit, simulate_frames
from tests.scenes import LOW_GAIN, PAPER, assert_same_image, disc, even, star


def mean_flux(image, where=np.s_[:]):
    return np.ma.array(image.data, mask=image.mask)[where].mean() / image.meta["NCOMBINE"]


@pytest.mark.statistical
@pytest.mark.parametrize("drift", [0.85, 1.15])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("clean", [PAPER, LOW_GAIN.replace(p_parallel=0.01)])
def test_all_defects_at_once(clean, direction, drift, rng, record_property):
    camera = clean.replace(
        trail=0.18, readout_direction=direction, dark_current=0.01, saturation=16383,
        column_bias=7 * np.exp(-np.arange(272) / 60), row_bias=rng.normal(0, 1, 256),
        hot_pixels=rng.random((256, 272)) < 3e-4,
    )  # fmt: skip

    def taken(light, model, n_frames, exposure, level):
        return simulate_frames(
            light, model, n_frames, rng=rng, exposure=exposure, cosmic_rate=0.5, overscan=16,
            code_scatter=0.1, level_offsets=rng.normal(level, 2, n_frames),
        )  # fmt: skip

    model = emccd_dark_fit([taken(even(0, 256), camera, 150, t, 0) for t in (0.1, 2)])
    fluxes, light = (0.02, 0.1, 0.5, 2), even(0.02, 256)
    for n, flux in enumerate(fluxes):
        light[128 + 32 * n : 160 + 32 * n] = flux
    night = camera.replace(adu_per_photon=drift * camera.adu_per_photon)
    with pytest.warns(EMCCDWarning, match="gain has drifted"):
        image = bayes_photon_count(taken(light, night, 300, 1, 5), model)
    found = [mean_flux(image, np.s_[128 + 32 * n : 160 + 32 * n]) for n in range(4)]
    record_property("figures", np.round(np.divide(found, fluxes), 4).tolist())
    assert found == pytest.approx(fluxes, rel=0.02, abs=0.001)
    assert image.mask[:, 256:].all()


def test_corrections_cost_a_clean_camera_nothing(frames):
    assert_same_image(
        bayes_photon_count(frames, PAPER), bayes_photon_count(frames, PAPER, skip="all")
    )


@pytest.mark.parametrize(
    ("name", "card", "camera", "options"),
    [
        ("level", "EMZERRMS", {}, {"level_offsets": np.linspace(0, 8, 100)}),
        ("bias_structure", "EMSTRUCT", {"column_bias": 3 * np.sin(np.arange(64))}, {}),
        ("trail", "EMTRAIL", {"trail": 0.2, "readout_direction": -1}, {}),
        ("hot_pixels", "EMHOTPIX", {"hot_pixels": np.eye(64, dtype=bool)}, {}),
        ("cosmic_rays", "EMCOSMIC", {}, {"cosmic_rate": 0.3}),
        ("dark_current", "EMDARK", {"dark_current": 0.02}, {"exposure": 2}),
    ],
)
def test_each_correction_works_is_recorded_and_can_be_skipped(name, card, camera, options, recwarn):
    model = PAPER.replace(**camera)
    frames = simulate_frames(even(0.1), model, 100, rng=1, **options)
    image = bayes_photon_count(frames, model)
    assert not recwarn.list
    skipped = bayes_photon_count(frames, model, skip=name)
    errors = [np.mean((each.data[~each.mask] - 10) ** 2) for each in (image, skipped)]
    assert mean_flux(image) == pytest.approx(0.1, abs=0.002)
    assert errors[0] < 1.1 * np.mean(image.uncertainty.array[~image.mask] ** 2) < 21
    assert errors[0] < errors[1]
    assert (image.meta[card] != 0, skipped.meta[card], skipped.meta["EMSKIP"]) == (True, 0, name)


def test_only_the_spoilt_samples_are_dropped():
    frames = simulate_frames(even(0.1, 128), PAPER, 50, rng=1).data
    hit = frames.copy()
    hit[2, 60, 30:] += (50000 * np.exp(-np.arange(98) / 8)).astype(np.uint16)
    clean, image = (bayes_photon_count(f, PAPER) for f in (frames, hit))
    assert 60 < image.meta["EMCOSMIC"] < 250
    assert not image.mask.any()
    assert abs((image.data - clean.data)[60].mean()) < 0.15
    np.testing.assert_allclose(image.data[:58], clean.data[:58], atol=1e-6)


@pytest.mark.parametrize("kind", ["bright", "jitter", "late"])
def test_stars_are_not_cosmic_rays(kind, rng):
    n_frames = 1500 if kind == "late" else 100
    y, x = rng.normal(32, 4 if kind == "jitter" else 0, (2, n_frames))
    light = 1000 * star((64, 64), y, x, 0.8)
    light[: 1200 * (kind == "late")] = 0
    image = bayes_photon_count(simulate_frames(light + 0.02, PAPER, n_frames, rng=rng), PAPER)
    assert image.data.sum() == pytest.approx(light.sum() + 0.02 * light.size, rel=0.015)


@pytest.mark.parametrize("ceiling", [16383, 30000, 65535])
@pytest.mark.parametrize("method", ["unbiased", "bayes_threshold"])
def test_saturation_is_found_and_masked(ceiling, method):
    light = 0.05 + 30000 * star((64, 64), 32, 32)
    frames = simulate_frames(light, PAPER.replace(saturation=ceiling), 30, rng=1)
    with pytest.warns(EMCCDWarning, match="saturated"):
        image = bayes_photon_count(frames, PAPER, method=method)
    assert image.mask[(frames.data == ceiling).any(axis=0)].all()
    assert not image.mask[~disc((64, 64), 32, 32, 5)].any()
    assert image.meta["EMSATPIX"] == image.mask.sum()


@pytest.mark.parametrize("drift", [0.8, 1.2])
def test_a_drifted_gain_is_measured_and_used(drift):
    frames = simulate_frames(even(0.1, 128), PAPER.replace(adu_per_photon=84.03 * drift), 60, rng=1)
    with pytest.warns(EMCCDWarning, match="gain has drifted"):
        image = bayes_photon_count(frames, PAPER)
    assert image.meta["EMADUSRC"] == "sky"
    assert image.meta["EMADUPH"] == pytest.approx(84.03 * drift, rel=0.02)
    assert mean_flux(image) == pytest.approx(0.1, rel=0.02)
    assert bayes_photon_count(frames, PAPER, skip="gain_drift").meta["EMADUPH"] == 84.03


def test_overscan_gives_the_level_under_bright_light():
    frames = simulate_frames(even(15), PAPER, 50, rng=1, overscan=24, level_offsets=30)
    image = bayes_photon_count(frames, PAPER)
    assert image.meta["EMZERO"] == pytest.approx(530, abs=0.1)
    assert image.mask[:, 64:].all()
    assert mean_flux(image) == pytest.approx(15, rel=0.004)


def test_another_exposure_without_dark_current_warns(frames):
    with pytest.warns(EMCCDWarning, match="dark current differs"):
        bayes_photon_count(frames, PAPER.replace(exposure=1))


def test_maps_of_another_region_are_not_applied(frames):
    with pytest.warns(EMCCDWarning, match="another part of the detector"):
        image = bayes_photon_count(frames, PAPER.replace(column_bias=np.arange(100.0)))
    assert image.meta["EMSTRUCT"] == 0
