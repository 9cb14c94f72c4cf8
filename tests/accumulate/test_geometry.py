import numpy as np
import pytest
from astropy.nddata import CCDData
from astropy.wcs import WCS
from photutils.aperture import CircularAperture, aperture_photometry
from photutils.centroids import centroid_com
from scipy import ndimage

from emccdproc import bayes_photon_count, simulate_frames
from tests.scenes import PAPER, assert_unit_normal, even, star


@pytest.mark.parametrize("upsample", [1, 2, 3])
def test_samples_land_as_scipy_moves_them(frames, upsample, rng):
    shifts = rng.normal(0, 4, (40, 2))
    image = bayes_photon_count(
        frames, PAPER, method="proportional", shifts=shifts, upsample=upsample
    )
    photons = np.kron(
        (frames.data - 500.0 - PAPER.dark_mean) / 84.03, np.ones((upsample, upsample))
    )
    moved = [
        ndimage.shift(frame, np.rint(shift * upsample), order=0, cval=np.nan)
        for frame, shift in zip(photons, shifts, strict=True)
    ]
    expected = np.nanmean(moved, axis=0) * 40 / upsample**2
    # A sample that begins off the image is dropped whole.
    inner = np.s_[upsample - 1 :, upsample - 1 :]
    np.testing.assert_allclose(image.data[inner], expected[inner], atol=1e-9)


@pytest.mark.parametrize("method", ["unbiased", "bayes_threshold", "full_posterior", "basden"])
def test_one_shift_for_all_just_moves_the_image(frames, method):
    still = bayes_photon_count(frames, PAPER, method=method)
    image = bayes_photon_count(frames, PAPER, method=method, shifts=np.tile([3, -5], (40, 1)))
    np.testing.assert_allclose(image.data[3:, :-5], still.data[:-3, 5:], atol=1e-5)
    assert image.mask[:3].all()
    assert image.mask[:, -5:].all()


def test_what_is_fixed_to_the_detector_moves_with_it(rng):
    flat = rng.uniform(0.7, 1.3, (64, 64))
    flat[:, 30:34] = 0.3
    model = PAPER.replace(column_bias=rng.normal(0, 3, 64), hot_pixels=np.eye(64, dtype=bool))
    frames = simulate_frames(0.3 * flat / flat.mean(), model, 400, rng=rng)
    image = bayes_photon_count(frames, model, shifts=rng.normal(0, 3, (400, 2)), flat=flat)
    assert not image.mask.any()
    assert_unit_normal((image.data - 120) / image.uncertainty.array, slack=0.05)
    assert image.uncertainty.array[0].mean() > 1.2 * image.uncertainty.array[32].mean()


@pytest.mark.parametrize("upsample", [2, 4])
def test_upsampled_errors_hold_in_an_aperture(upsample, rng):
    frames = simulate_frames(even(0.2, 240), PAPER, 40, rng=rng)
    image = bayes_photon_count(frames, PAPER, shifts=rng.uniform(-1, 1, (40, 2)), upsample=upsample)
    centres = np.stack(np.meshgrid(*[np.arange(12, 236, 12)] * 2), -1).reshape(-1, 2)
    apertures = CircularAperture(centres * upsample, 5 * upsample)
    table = aperture_photometry(image, apertures)
    pulls = (table["aperture_sum"].value - 8 * 25 * np.pi) / table["aperture_sum_err"].value
    assert_unit_normal(pulls)


@pytest.mark.parametrize("upsample", [1, 3])
def test_a_star_keeps_its_place_on_the_sky(upsample):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [30, 40]
    wcs.wcs.crpix, wcs.wcs.cd = [5, 9], [[-1e-4, 2e-5], [2e-5, 1e-4]]
    cube = simulate_frames(300 * star((40, 40), 18, 22), PAPER, 40, rng=1)
    frames = [CCDData(frame, unit="adu", wcs=wcs) for frame in cube.data]
    image = bayes_photon_count(frames, PAPER, shifts=np.tile([2, -3], (40, 1)), upsample=upsample)
    found = image.wcs.pixel_to_world(*centroid_com(np.maximum(image.data - 5, 0)))
    assert found.separation(wcs.pixel_to_world(22, 18)).deg < 0.05e-4


@pytest.mark.parametrize("missing", ["masked", "masked with a trail", "hot"])
def test_the_flat_leaves_out_the_samples_that_are_not_counted(missing):
    flat, bad = np.ones((32, 32)), np.indices((32, 32))[1] == 20
    flat[:, 20], flat[:, 21] = 0.02, 0.5
    camera = PAPER.replace(trail=0.1 * ("trail" in missing), hot_pixels=bad & (missing == "hot"))
    frames = simulate_frames(0.3 * flat / flat.mean(), camera, 1000, rng=1).data
    frames = np.ma.array(frames, mask=np.broadcast_to(bad & (missing != "hot"), frames.shape))
    shifts = np.repeat([[0, 0], [0, 9]], 500, axis=0)
    image = bayes_photon_count(frames, camera, flat=flat, shifts=shifts)
    # Half of column 21 is at half the flux, which counting would take for flicker.
    plain = bayes_photon_count(frames, camera, flat=flat, shifts=shifts, method="proportional")
    assert image.data[:, [20, 29]].mean(axis=0) == pytest.approx([300, 300], rel=0.08)
    assert plain.data[:, [20, 21, 29, 30]].mean(axis=0) == pytest.approx([300] * 4, rel=0.08)
