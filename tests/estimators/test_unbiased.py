"""The default's targets. Every tolerance is the target plus sampling error."""

import warnings

import numpy as np
import pytest
from astropy.table import Table
from photutils.aperture import CircularAperture, aperture_photometry
from photutils.psf import CircularGaussianSigmaPRF, PSFPhotometry

from emccdproc import EMCCDWarning, bayes_photon_count, simulate_frames
from emccdproc.camera.model import noise_of
from emccdproc.camera.planning import variance_floor
from tests.scenes import LOW_GAIN, PAPER, even, star

CELL = 24


@pytest.mark.statistical
@pytest.mark.parametrize("flux", [0.01, 0.03, 0.1, 0.3, 1, 3, 10, 100])
@pytest.mark.parametrize(
    ("model", "n_frames", "side", "limit"),
    [
        (PAPER, 10, 600, None),
        (PAPER, 20, 600, 1.03),
        (PAPER, 200, 256, 1.01),
        (LOW_GAIN, 200, 256, 1.03),
    ],
)
def test_bias_and_variance(model, n_frames, side, limit, flux, record_property):
    image = bayes_photon_count(simulate_frames(even(flux, side), model, n_frames, rng=2), model)
    level = flux * n_frames
    squares = (image.data - level) ** 2 / (n_frames * variance_floor(noise_of(model), flux))
    record_property(
        "figures", f"bias {image.data.mean() - level:+.4f}, {squares.mean():.3f} floors"
    )
    assert abs(image.data.mean() - level) < max(0.005 * level, 0.02) + 3 * image.data.std() / side
    assert limit is None or squares.mean() < limit + 3 * squares.std() / side
    assert not image.meta["EMFLICKR"]


@pytest.mark.parametrize("n_frames", [1, 2, 3, 7])
@pytest.mark.parametrize("flux", [0, 0.2, 5, 400])
def test_any_number_of_frames_is_sensible(n_frames, flux):
    image = bayes_photon_count(simulate_frames(even(flux, 100), PAPER, n_frames, rng=1), PAPER)
    assert not image.mask.any()
    assert (image.uncertainty.array > 0).all()
    error = image.data.std() / 100
    assert image.data.mean() == pytest.approx(
        n_frames * flux, abs=4 * error + 0.02 * n_frames * flux
    )
    assert np.sqrt(np.mean(image.uncertainty.array**2)) == pytest.approx(100 * error, rel=0.25)


def test_neighbours_never_enter_a_pixels_value():
    board = np.where(np.indices((64, 64)).sum(axis=0) % 2, 2.0, 0.02)
    image = bayes_photon_count(simulate_frames(board, PAPER, 100, rng=1), PAPER)
    for flux in (0.02, 2.0):
        values = image.data[board == flux]
        assert abs(values.mean() - 100 * flux) < 4 * values.std() / np.sqrt(values.size)


@pytest.mark.parametrize("model", [PAPER, LOW_GAIN])
@pytest.mark.parametrize("n_frames", [1, 20, 100])
@pytest.mark.parametrize("kind", ["stripes", "random"])
def test_light_that_changes_from_pixel_to_pixel_is_no_higher_gain(kind, n_frames, model, rng):
    light = 4 * (
        np.indices((128, 128))[1] % 2 if kind == "stripes" else 1e-3 ** rng.random((128, 128))
    )
    with warnings.catch_warnings():
        # One frame cannot tell such light from another camera, and may say so.
        warnings.simplefilter("ignore" if n_frames == 1 else "error", EMCCDWarning)
        image = bayes_photon_count(simulate_frames(light + 0.01, model, n_frames, rng=1), model)
    assert image.meta["EMADUPH"] == model.adu_per_photon


def star_grid(flux, n_stars):
    positions = np.stack(np.meshgrid(*[np.arange(n_stars) * CELL + 12.0] * 2), -1).reshape(-1, 2)
    return np.tile(flux * star((CELL, CELL), 12, 12), (n_stars, n_stars)), positions


@pytest.mark.statistical
@pytest.mark.parametrize("sky", [0, 0.05])
@pytest.mark.parametrize("flux", [0, 0.3, 5, 500])
def test_aperture_errors_match_the_scatter(flux, sky, record_property):
    light, positions = star_grid(flux, 30)
    image = bayes_photon_count(simulate_frames(light + sky, PAPER, 40, rng=1), PAPER)
    table = aperture_photometry(image, CircularAperture(positions, 4.5), method="center")
    ratio = float(np.std(table["aperture_sum"]) / np.sqrt(np.mean(table["aperture_sum_err"] ** 2)))
    record_property("figures", f"scatter / error {ratio:.3f}")
    assert ratio == pytest.approx(1, abs=0.1)


@pytest.mark.statistical
@pytest.mark.parametrize("flux", [1, 5, 200])
def test_weighted_psf_photometry_is_unbiased(flux, record_property):
    _, positions = star_grid(flux, 36)
    psf = CircularGaussianSigmaPRF(sigma=1.5, x_0=12, y_0=12)
    light = np.tile(flux * psf(*np.indices((CELL, CELL))), (36, 36))
    image = bayes_photon_count(simulate_frames(light + 0.01, PAPER, 100, rng=1), PAPER)
    image.data -= 1
    psf.x_0.fixed = psf.y_0.fixed = True
    start = Table(positions, names=("x", "y"))
    found = PSFPhotometry(psf, 11, aperture_radius=4)(image, init_params=start)["flux_fit"].value
    record_property("figures", f"flux / true {found.mean() / (100 * flux):.4f}")
    assert found.mean() == pytest.approx(100 * flux, abs=flux + 2 * found.std() / 36)


def varying(kind, flux, contrast, n_stars, n_frames, rng):
    """Stars under cloud, or under seeing that moves each one on its own."""
    if kind == "cloud":
        clear = rng.gamma(contrast**-2, contrast**2, (n_frames, 1, 1))
        return (star_grid(flux, n_stars)[0] * clear + 0.02).astype(np.float32)
    sigmas = 1.5 * rng.lognormal(0, contrast / 2, (n_frames, 1, 1))
    y, x = rng.normal(12, contrast, (2, n_frames))
    cell = (flux * star((CELL, CELL), y, x, sigmas) + 0.02).astype(np.float32)
    return np.tile(cell, (1, n_stars, n_stars))


@pytest.mark.statistical
@pytest.mark.parametrize("kind", ["cloud", "seeing"])
@pytest.mark.parametrize("contrast", [0.2, 0.5])
@pytest.mark.parametrize("flux", [2, 10, 50])
def test_unsteady_light_keeps_its_flux(kind, contrast, flux, rng, record_property):
    light = varying(kind, flux, contrast, 10, 200, rng)
    frames = simulate_frames(light, PAPER, 200, rng=rng)
    apertures = CircularAperture(star_grid(1, 10)[1], 6)
    counted, plain = (
        aperture_photometry(bayes_photon_count(frames, PAPER, method=m), apertures)["aperture_sum"]
        for m in ("unbiased", "proportional")
    )
    # The plain sum is unbiased, and shares most of the noise.
    loss = (counted - plain).value / (200 * flux)
    record_property("figures", f"flux error {loss.mean():+.4f} +- {loss.std() / 10:.4f}")
    assert abs(loss.mean()) < 0.01 + 2 * loss.std() / 10


def test_flicker_is_recorded_and_the_papers_methods_warn(rng):
    light = 0.8 * rng.gamma(4, 0.25, (300, 1, 1)) * even(1, 32)
    frames = simulate_frames(light, PAPER, 300, rng=rng)
    image = bayes_photon_count(frames, PAPER)
    assert image.meta["EMFLICKR"]
    assert image.meta["EMCONTRA"] == pytest.approx(0.5, abs=0.1)
    assert image.data.mean() == pytest.approx(light.sum(axis=0).mean(), rel=0.012)
    unguarded = bayes_photon_count(frames, PAPER, skip="flicker")
    assert unguarded.data.mean() < 0.975 * image.data.mean()
    with pytest.warns(EMCCDWarning, match="not steady"):
        bayes_photon_count(frames, PAPER, method="bayes_threshold")
