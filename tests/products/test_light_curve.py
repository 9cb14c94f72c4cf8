import astropy.units as u
import numpy as np
import pytest
from astropy.time import Time
from astropy.timeseries import TimeSeries
from photutils.aperture import CircularAnnulus, CircularAperture, aperture_photometry

from emccdproc import EMCCDWarning, count_in_bins, light_curve, simulate_frames
from tests.scenes import PAPER, assert_unit_normal, star


def test_light_curve_is_photutils_on_the_bins(frames):
    frames.meta.update({"DATE-OBS": "2024-03-01T02:00:00", "KCT": 0.125})
    apertures = CircularAperture([(24, 20), (10.3, 9)], 4.2)
    curve = light_curve(frames, PAPER, apertures, 10)
    cube = count_in_bins(frames, PAPER, 10)
    assert isinstance(curve, TimeSeries)
    for row, plane in zip(curve, cube.data, strict=True):
        np.testing.assert_allclose(
            row["flux"].value, aperture_photometry(plane, apertures)["aperture_sum"]
        )
    seconds = (curve.time - Time("2024-03-01T02:00:00")).sec
    np.testing.assert_allclose(seconds, (10 * np.arange(4) + 4.5) * 0.125 + 0.05, atol=1e-6)


def test_an_eclipse_is_recovered_with_true_errors(tmp_path):
    flux = np.repeat(np.where(np.arange(200) // 40 == 2, 3.0, 8.0), 20)
    frames = simulate_frames(
        0.05 + flux[:, None, None] * star((32, 32), 16, 16), PAPER, 4000, rng=1
    )
    curve = light_curve(
        iter(frames.data), PAPER, CircularAperture((16, 16), 6), 20,
        background=CircularAnnulus((16, 16), 9, 15), start="2024-03-01", cycle=50 * u.ms,
    )  # fmt: skip
    assert_unit_normal((curve["flux"].value - 20 * flux[::20]) / curve["flux_err"].value)
    curve.write(tmp_path / "curve.ecsv")
    assert TimeSeries.read(tmp_path / "curve.ecsv", time_column="time").meta["EMFORMAT"] == 1


def test_missing_times_are_asked_for(frames):
    aperture = CircularAperture((24, 20), 4)
    with pytest.raises(ValueError, match="cycle="):
        light_curve(frames.data, PAPER, aperture, 10)
    with pytest.warns(EMCCDWarning, match="start="):
        light_curve(frames, PAPER, aperture, 10)
