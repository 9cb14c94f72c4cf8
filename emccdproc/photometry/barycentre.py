"""
Barycentric Julian dates, from ERFA alone.

Astropy's own route fetches tables of the Earth's rotation, and fails or warns without a network.
"""

from typing import Any, NamedTuple

import astropy.units as u
import erfa
import numpy as np

from emccdproc._utils import Array, check_number, warn
from emccdproc.io.instants import DAY, SECOND

#: The Julian date of the start of 1970, from which instants count.
_JD_1970 = 2440587.5
#: The correction is interpolated between instants so far apart. Its fastest term, 21 ms with a
#: period of a day, is then off by 1.3 microseconds at most.
_GRID = 300 * SECOND
_COORD = "such as '10:00:00 +20:00:00' in hours and degrees, or '150.0 20.0' in degrees"
_LOCATION = "such as '-17.88,28.76,2300' in degrees east, degrees north and metres"


class Place(NamedTuple):
    """Where a telescope points, and where it stands."""

    #: A unit vector in the ICRS.
    direction: Array
    #: Metres from the Earth's centre, in the axes that turn with it.
    site: Array


def checked_place(coord: Any, location: Any) -> Place | None:
    """Return the place for `bjd_tdb`, or None if none is given. Names are never looked up."""
    if coord is None:
        if location is not None:
            raise ValueError(
                "location serves only for barycentric times, which need the target too. Pass "
                "coord= (--coord) as well, or leave location out."
            )
        return None
    direction = _direction(coord)
    if location is not None:
        return Place(direction, _site(location))
    warn(
        "There is no location, so bjd_tdb is for the Earth's centre and may be off by up to 21 ms. "
        "Pass location= (--location)."
    )
    return Place(direction, np.zeros(3))


def _direction(coord: Any) -> Array:
    from astropy.coordinates import BaseCoordinateFrame, ConvertError, SkyCoord
    from astropy.utils import iers

    if isinstance(coord, str):
        return erfa.s2c(*np.radians(_ra_and_dec(coord)))
    if not isinstance(coord, SkyCoord | BaseCoordinateFrame) or not coord.isscalar:
        raise ValueError(f"coord must be one SkyCoord, or text {_COORD}.")
    try:
        # A frame that turns with the Earth makes do with the tables that came with astropy.
        with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
            angles = SkyCoord(coord).icrs.represent_as("unitspherical")
    except (ConvertError, AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"coord cannot be put in the ICRS ({error}). Give RA and Dec.") from None
    if not np.isfinite(radians := [angles.lon.rad, angles.lat.rad]).all():
        raise ValueError("coord is not finite. Give the target's RA and Dec.")
    return erfa.s2c(*radians)


def _ra_and_dec(text: str) -> tuple[float, float]:
    """Return degrees. A right ascension is in hours unless it is one plain number."""
    from astropy.coordinates import Angle

    words = text.replace(",", " ").replace("\N{MINUS SIGN}", "-").split()
    half = len(words) // 2
    try:
        unit = u.deg if half == 1 and words[0].replace(".", "").isdigit() else u.hourangle
        ra, dec = Angle(" ".join(words[:half]), unit).deg, Angle(" ".join(words[half:]), u.deg).deg
    except (ValueError, u.UnitsError):
        ra = dec = np.nan
    if len(words) % 2 or not (0 <= ra <= 360 and abs(dec) <= 90):
        raise ValueError(f"coord must be RA and Dec, {_COORD}; got {text!r}. No name is looked up.")
    return ra, dec


def _site(location: Any) -> Array:
    from astropy.coordinates import EarthLocation

    if isinstance(location, EarthLocation):
        site = np.array([axis.to_value(u.m) for axis in location.geocentric])
        if not (location.isscalar and np.isfinite(site).all()):
            raise ValueError("location must be one finite EarthLocation. Pass the telescope's.")
        return site
    try:
        given = location.split(",") if isinstance(location, str) else list(location)
        lon, lat, height = (
            check_number("location", value, unit=unit)
            for value, unit in zip(
                given + [0] * (len(given) == 2), (u.deg, u.deg, u.m), strict=True
            )
        )
    except (TypeError, ValueError):
        lon = lat = height = np.nan
    if not (abs(lon) <= 360 and abs(lat) <= 90):
        raise ValueError(
            f"location must be an EarthLocation, or longitude, latitude and height, {_LOCATION}; "
            f"got {location!r}. No name is looked up."
        )
    return erfa.gd2gc(erfa.WGS84, np.radians(lon), np.radians(lat), height)


def bjd_tdb(instants: Array, place: Place) -> Any:
    """Return a `~astropy.time.Time` in TDB: when the same light passed the barycentre."""
    from astropy.time import Time

    cells = np.unique(instants // _GRID)
    nodes = np.union1d(cells, cells + 1) * _GRID
    ahead = np.interp(instants - nodes[0], nodes - nodes[0], _ahead_of_tai(nodes, place))
    days, rest = np.divmod(instants, DAY)
    return Time(_JD_1970 + days, (rest + ahead * SECOND) / DAY, format="jd", scale="tdb")


def _ahead_of_tai(instants: Array, place: Place) -> Array:
    """Return the seconds by which the barycentric date is ahead of TAI."""
    # The bare routines do not warn of years past their tables.
    bare, (days, rest) = erfa.ufunc, np.divmod(instants, DAY)
    day, tai, (x, y, z) = _JD_1970 + days, rest / DAY, place.site
    tt = tai + erfa.TTMTAI / erfa.DAYSEC
    # UTC stands in for UT1. In their 0.9 s a site moves by 1.4 light microseconds at most.
    utc = bare.taiutc(day, tai)[:2]
    of_day = (utc[0] - _JD_1970 + utc[1]) % 1
    clocks = bare.dtdb(day, tt, of_day, np.arctan2(y, x), np.hypot(x, y) / 1000, z / 1000)
    earth = bare.epv00(day, tt + clocks / erfa.DAYSEC)[1]["p"] * erfa.DAU
    site = place.site @ bare.c2t00b(day, tt, *utc, 0.0, 0.0)
    return erfa.TTMTAI + clocks + (earth + site) @ place.direction / erfa.CMPS
