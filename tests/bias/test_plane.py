import ccdproc
import numpy as np
import pytest
from astropy.nddata import CCDData, StdDevUncertainty, VarianceUncertainty

from emccdproc import EMCCDWarning, background_plane_subtract, simulate_frames
from tests.scenes import LOW_GAIN, PAPER, even, star

Y, X = np.indices((64, 80))
PLANE = 500 + 0.1 * X - 0.2 * Y


def test_fit_is_least_squares_on_the_regions(rng):
    data = PLANE + rng.normal(0, 4, (3, 64, 80))
    inside = (X < 10) | (X >= 70)
    result = background_plane_subtract(CCDData(data, unit="adu"), inside)
    basis = np.stack([X * 0 + 1, X, Y], axis=-1)
    for frame, found in zip(data, result.data, strict=True):
        plane = basis @ np.linalg.lstsq(basis[inside], frame[inside])[0]
        np.testing.assert_allclose(found, frame - plane, atol=1e-8)
    for regions in (["[1:10,1:64]", "[71:80,:]"], [np.s_[:, :10], np.s_[:, 70:]]):
        same = background_plane_subtract(CCDData(data, unit="adu"), regions)
        np.testing.assert_array_equal(same.data, result.data)


@pytest.mark.parametrize("model", [PAPER, LOW_GAIN])
def test_unsigned_darks_come_out_at_zero_and_unchanged(model):
    frames = simulate_frames(even(0, 128), model, 100, rng=1)
    before = frames.data.copy()
    result = background_plane_subtract(frames)
    assert result.dtype.kind == "f"
    assert abs(result.data.mean()) < 4 * np.sqrt(model.dark_variance / (100 * 1024))
    assert result.meta["BKGLEVEL"] == pytest.approx(model.bias + model.dark_mean, abs=0.15)
    np.testing.assert_array_equal(frames.data, before)
    assert "BKGLEVEL" not in frames.meta


def test_a_cosmic_ray_in_a_corner_is_ignored():
    frame = simulate_frames(even(0, 128), PAPER, 1, rng=1).data[0]
    hit = frame.copy()
    hit[3, 2:14] += (40000 * np.exp(-np.arange(12) / 2)).astype(np.uint16)
    clean, found = (background_plane_subtract(CCDData(f, unit="adu")) for f in (frame, hit))
    assert found.shape == (128, 128)
    assert np.abs(found.data - clean.data)[10:].max() < 0.3


def test_masks_are_skipped_and_kept():
    mask = (X < 4) & (Y < 4)
    result = background_plane_subtract(CCDData(PLANE + 30 * mask, unit="adu", mask=mask))
    assert np.abs(result.data[~mask]).max() < 1e-8
    np.testing.assert_array_equal(result.mask, mask)


@pytest.mark.parametrize(
    "uncertainty", [StdDevUncertainty(X * 0 + 4.0), VarianceUncertainty(X * 0 + 16.0)]
)
def test_the_planes_error_is_added(uncertainty, rng):
    ccd = CCDData(PLANE + rng.normal(0, 4, X.shape), unit="adu", uncertainty=uncertainty)
    added = background_plane_subtract(ccd).uncertainty.array ** 2 - 16
    assert added[32, 40] == pytest.approx(16 / 256, rel=0.3)


@pytest.mark.parametrize(
    "light", [even(0.4, 128), even(20, 128), 3000 * star((128, 128), 0, 0, 12)]
)
def test_lit_regions_warn(light):
    with pytest.warns(EMCCDWarning, match="look lit"):
        result = background_plane_subtract(simulate_frames(light, PAPER, 5, rng=1))
    assert result.meta["BKGLIT"]


@pytest.mark.parametrize(
    "regions", ["[1:900,1:4]", "corners", np.s_[:1, :], np.zeros((3, 3), bool)]
)
def test_bad_regions_are_refused(regions):
    with pytest.raises(ValueError, match="regions"):
        background_plane_subtract(CCDData(PLANE, unit="adu"), regions)


def test_add_keyword_works_as_in_ccdproc():
    def header(add_keyword):
        return background_plane_subtract(CCDData(PLANE, unit="adu"), add_keyword=add_keyword).meta

    assert header(True)["BACKGROUND_PLANE_SUBTRACT"] == "bkgplane"
    assert "BKGPLANE" not in header(False)
    assert "MINE" in header("mine")
    assert header({"mine": 3})["MINE"] == 3
    assert header(ccdproc.Keyword("mine", value="yes"))["MINE"] == "yes"
