"""Barycentric dates, against astropy's."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers

from emccdproc import EMCCDWarning
from emccdproc.io.instants import DAY, from_text, to_time
from emccdproc.photometry.barycentre import bjd_tdb, checked_place

TARGET = SkyCoord(150 * u.deg, -0.5 * u.deg)
SITE = EarthLocation.from_geodetic(-17.88, 28.76, 2300)


def test_it_agrees_with_astropy_through_years_and_a_leap_second(rng):
    instants = from_text("2016-12-31T23:59:60.5") + np.append(0, rng.integers(-DAY, DAY, 30) * 999)
    time = Time(to_time(instants), location=SITE)
    with iers.conf.set_temp("auto_download", False):
        expected = time.tdb + time.light_travel_time(TARGET)
    found = bjd_tdb(instants, checked_place(TARGET, SITE))
    assert (found.scale, found.format) == ("tdb", "jd")
    assert abs((found - expected).sec).max() < 3e-6


def test_far_dates_need_no_tables_and_keep_microseconds(monkeypatch):
    monkeypatch.setattr(iers.earth_orientation_table, "get", None)
    with warnings.catch_warnings(action="error"):
        instants = from_text("2150-03-01T00:04:59.99") + 1000 * np.arange(20_000)
        dates = bjd_tdb(instants, checked_place("150 20", "0,0"))
    # The Earth moves at a ten-thousandth of the speed of light.
    assert (dates[1:] - dates[:-1]).sec == pytest.approx(1e-6, rel=3e-4)


@pytest.mark.parametrize(
    ("coord", "location"),
    [
        ("10:00:00 -00:30:00", "-17.88,28.76,2300"),
        ("10 00 00 -00 30 00", (342.12, 28.76, 2300)),
        ("10h00m00s -0d30m", (-17.88 * u.deg, 28.76 * u.deg, 2.3 * u.km)),
        ("150.0, -0.5", SITE),
        (TARGET.galactic, SITE),
        (SkyCoord(TARGET.ra, TARGET.dec, 3 * u.pc), SITE),
    ],
)
def test_ways_to_give_a_place(coord, location):
    place = checked_place(coord, location)
    assert place.direction == pytest.approx(TARGET.cartesian.xyz.value, abs=1e-12)
    assert place.site == pytest.approx([axis.value for axis in SITE.geocentric], abs=1e-3)


@pytest.mark.parametrize(
    ("coord", "location", "message"),
    [
        (None, SITE, "Pass coord="),
        *((text, SITE, "RA and Dec") for text in ("Vega", "M 31", "", "10 95", "25:00:00 1:00:00")),
        (SkyCoord([1, 2], [1, 2], unit="deg"), SITE, "one SkyCoord"),
        (AltAz(1 * u.deg, 2 * u.deg), SITE, "ICRS"),
        *((TARGET, bad, "latitude") for bad in ("La Palma", "28,117", "1,2,3,4", 5, (1, np.nan))),
    ],
)
def test_bad_places(coord, location, message):
    with pytest.raises(ValueError, match=message):
        checked_place(coord, location)


def test_without_a_location():
    assert checked_place(None, None) is None
    with pytest.warns(EMCCDWarning, match="21 ms"):
        assert not checked_place(TARGET, None).site.any()
