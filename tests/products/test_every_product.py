"""Flats, shifts, threads and progress work alike for every product."""

import numpy as np
import pytest
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.table import vstack
from astropy.wcs import WCS
from photutils.aperture import CircularAperture, aperture_photometry
from scipy import ndimage

from emccdproc import (
    Tally,
    bayes_photon_count,
    count_each_frame,
    count_in_bins,
    light_curve,
    region_level,
    simulate_frames,
)
from emccdproc.estimators.methods import METHODS
from tests.scenes import PAPER, assert_same_image, assert_unit_normal, even, star

RNG = np.random.default_rng(0)
SHAPE, N_FRAMES = (40, 48), 90
SHIFTS = RNG.normal(0, 3, (N_FRAMES, 2))
RESPONSE = RNG.uniform(0.7, 1.3, SHAPE)
RESPONSE /= RESPONSE.mean()
FLAT = CCDData(RESPONSE, StdDevUncertainty(0.01 * RESPONSE), RESPONSE < 0.71, unit="adu")
LIGHT = 0.05 + 8 * star(SHAPE, 20 - SHIFTS[:, 0], 24 - SHIFTS[:, 1])
CUBE = simulate_frames(LIGHT * RESPONSE, PAPER, N_FRAMES, rng=1).data
# What is learnt from the frames would differ between a stack and a part of it.
FIXED = {"skip": "all", "flat": FLAT}
CLOCK = {"start": "2026-03-01", "cycle": 0.1}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr("emccdproc.accumulate.runner._SAMPLES_PER_CHUNK", 16 * CUBE[0].size)


@pytest.mark.parametrize("method", ["unbiased", "full_posterior", "basden"])
@pytest.mark.parametrize(("bin_frames", "upsample"), [(5, 1), (30, 2)])
def test_each_bin_is_the_image_of_its_frames(method, bin_frames, upsample):
    options = {"method": method, "upsample": upsample, **FIXED}
    cube = count_in_bins(CUBE, PAPER, bin_frames, shifts=SHIFTS, threads=3, **options)
    for n, frames in enumerate(np.arange(N_FRAMES).reshape(-1, bin_frames)):
        image = bayes_photon_count(CUBE[frames], PAPER, shifts=SHIFTS[frames], **options)
        assert_same_image(cube[n], image)
    assert (cube.meta["EMFLAT"], cube.meta["EMUPSAMP"]) == (True, upsample)
    assert cube.meta["EMSHIFT"] == pytest.approx(np.abs(SHIFTS).max())


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"unbiased", "proportional"}))
@pytest.mark.filterwarnings("ignore:Eq. B1")
def test_a_light_curve_is_photometry_on_those_bins(method):
    options = {"method": method, "shifts": np.rint(SHIFTS), **FIXED}
    aperture = CircularAperture((24, 20), 5)
    curve = light_curve(CUBE, PAPER, aperture, 20, threads=3, **CLOCK, **options)
    cube = count_in_bins(CUBE, PAPER, 20, threads=1, **options)
    expected = vstack([aperture_photometry(cube[n], aperture) for n in range(5)])
    # Where a pixel is masked in a few frames, the two make up for it in different ways.
    np.testing.assert_allclose(curve["flux"], expected["aperture_sum"], rtol=0.02)
    np.testing.assert_allclose(curve["flux_err"], expected["aperture_sum_err"], rtol=0.15)


def test_a_star_that_drifts_over_a_flat_has_a_steady_curve(rng):
    x, response = np.linspace(12, 36, 2000), np.tile(1 + 0.3 * np.sin(np.arange(48) / 3), (40, 1))
    light = 30 * star(SHAPE, 20 + 0 * x, x) * response / response.mean()
    shifts = np.column_stack([0 * x, 24 - x])
    curve = light_curve(
        simulate_frames(light, PAPER, 2000, rng=rng), PAPER, CircularAperture((24, 20), 7), 10,
        shifts=shifts, flat=response, **CLOCK,
    )  # fmt: skip
    assert_unit_normal((curve["flux"].value - 300) / curve["flux_err"].value)


def test_single_frames_are_flat_fielded_and_then_moved():
    cube = count_each_frame(CUBE, PAPER, method="proportional", shifts=SHIFTS, threads=3, **FIXED)
    response = np.where(FLAT.mask, np.nan, RESPONSE / RESPONSE[~FLAT.mask].mean())
    photons = (CUBE - 500.0 - PAPER.dark_mean) / PAPER.adu_per_photon / response
    expected = [
        ndimage.shift(frame, np.rint(shift), order=0, cval=np.nan)
        for frame, shift in zip(photons, SHIFTS, strict=True)
    ]
    np.testing.assert_allclose(np.where(cube.mask, np.nan, cube.data), expected, atol=1e-5)


def test_cosmic_rays_in_single_frames_move_with_them():
    frames = CUBE.copy()
    frames[7, 5, 40] = 30000
    cube = count_each_frame(frames, PAPER, shifts=np.tile([2, -3], (N_FRAMES, 1)))
    assert cube.mask[7, 7, 37]
    assert cube.mask[:, 2:, :-3].sum() == cube.meta["EMCOSMIC"]


@pytest.mark.parametrize("method", ["unbiased", "bayes_threshold", "full_posterior"])
def test_a_regions_level_is_flat_fielded(method, rng):
    response = np.where(np.arange(128) < 64, 0.6, 1.4) * even(1, 128)
    frames = simulate_frames(0.1 * response, PAPER, 50, rng=rng)
    options = {"flat": response, "shifts": rng.uniform(-3, 3, (50, 2)), "method": method}
    level, error = region_level(frames, PAPER, np.s_[:, :56], **options)
    assert abs(level.value - 0.1) < 4 * error.value
    unflattened = region_level(frames, PAPER, np.s_[:, :56], method=method)[1]
    assert error.value == pytest.approx(unflattened.value / 0.6, rel=0.05)


@pytest.mark.parametrize("piece", [1, 13, N_FRAMES])
def test_a_tally_is_the_image(piece, monkeypatch):
    for module in ("products.tally", "io.stack"):
        monkeypatch.setattr(f"emccdproc.{module}.head_length", lambda shape: 20)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    frames = [CCDData(frame, unit="adu", wcs=wcs) for frame in CUBE]
    tally = Tally(PAPER, flat=FLAT, upsample=2)
    for at in range(0, N_FRAMES, piece):
        tally.add(frames[at : at + piece], shifts=SHIFTS[at : at + piece], threads=2)
    image = bayes_photon_count(frames, PAPER, shifts=SHIFTS, flat=FLAT, upsample=2)
    assert_same_image(tally.image(), image)
    np.testing.assert_allclose(tally.image().wcs.wcs.crpix, image.wcs.wcs.crpix)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(
    "step",
    [
        lambda frames, **options: count_in_bins(frames, PAPER, 7, **options),
        lambda frames, **options: count_each_frame(frames, PAPER, **options),
        lambda frames, **options: region_level(frames, PAPER, **options),
        lambda f, **o: light_curve(f, PAPER, CircularAperture((9, 9), 3), 40, **CLOCK, **o),
        lambda frames, **options: Tally(PAPER).add(frames, **options),
    ],
)
def test_progress_rises_to_the_number_of_frames(step, streamed, threads, monkeypatch):
    monkeypatch.setattr("emccdproc.products.tally.head_length", lambda shape: 20)
    calls = []
    step(iter(CUBE) if streamed else CUBE, threads=threads, progress=lambda *a: calls.append(a))
    done = [done for done, _ in calls]
    first_pass = done[: done.index(N_FRAMES) + 1]
    assert len(first_pass) > 2
    assert first_pass == sorted(set(first_pass))
    assert calls[-1] in [(N_FRAMES, N_FRAMES), *[(N_FRAMES, None)] * streamed]


def test_errors_of_single_frames_hold_where_few_frames_land():
    frames = simulate_frames(even(1), PAPER, 200, rng=1)
    shifts = np.repeat([[0, 0], [0, 32]], [50, 150], axis=0)
    cube = count_each_frame(frames, PAPER, method="proportional", shifts=shifts)
    assert_unit_normal(((cube.data - 1) / cube.uncertainty.array)[:50, :, :32], slack=0.02)
