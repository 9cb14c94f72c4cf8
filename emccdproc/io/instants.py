"""
Moments in time, as whole nanoseconds of TAI since 1970.

TAI has no leap seconds, so instants subtract as plain numbers, and whole numbers keep every digit
that a file records. A `~astropy.time.Time` for each of thousands of files would cost more than
their pixels, and its arithmetic in UTC may reach for the network.
"""

import functools
import re
from datetime import date
from typing import Any, Literal, TypeAlias

import erfa
import numpy as np

from emccdproc._utils import Array

Instant: TypeAlias = int

SECOND = 10**9
DAY = 86400 * SECOND
#: Time zones differ by whole quarters of an hour.
ZONE_STEP = 900 * SECOND
#: Seconds in a year. A series that claims to last longer is damaged.
LONGEST_SERIES = 365 * 86400
#: Stands for an unknown instant in an array, as it does in NumPy's own dates.
UNKNOWN = int(np.iinfo(np.int64).min)
#: The modified and the full Julian date of the start of 1970.
_MJD_1970, _JD_1970 = 40587, 2440587.5
_DAY_1970 = date(1970, 1, 1).toordinal()
#: No camera is older than 1971, so earlier dates are those of a clock that was never set. The
#: instants end in 2262.
_DAYS = range(365, (date(2200, 1, 1) - date(1970, 1, 1)).days)
#: Nanoseconds by which each time scale is ahead of TAI, under the names that FITS allows.
_AHEAD_OF_TAI = {
    **dict.fromkeys(("TAI", "IAT"), 0),
    **dict.fromkeys(("TT", "TDT", "ET"), 32_184_000_000),
    "GPS": -19 * SECOND,
}
_RELATIVISTIC = ("TDB", "TCG", "TCB")
#: UT1 stays within 0.9 s of UTC, and cameras that name it keep UTC.
_UNIVERSAL = ("UTC", "UT", "UT1", "GMT")
SCALES = (*_UNIVERSAL, *_AHEAD_OF_TAI, *_RELATIVISTIC)
_ISO = re.compile(
    r"(\d{4})-?(\d\d)-?(\d\d)[T ]([01]?\d|2[0-3]):([0-5]?\d):([0-5]?\d|60)(?:[.,](\d*))?"
    r" ?(?:(Z|UTC?)|([+-])(\d\d):?(\d\d)?)?"
)


@functools.lru_cache(maxsize=64)
def _leap_seconds(day: int) -> int:
    # The bare routine does not warn of years past its table, in which no leap second is known.
    today = date.fromordinal(_DAY_1970 + day)
    return round(erfa.ufunc.dat(today.year, today.month, today.day, 0.0)[0] * SECOND)


def _on_day(day: int, nanoseconds: int, scale: str) -> Instant | None:
    if day not in _DAYS:
        return None
    if scale in _RELATIVISTIC:
        from astropy.time import Time

        return from_time(Time(_JD_1970 + day, nanoseconds / DAY, format="jd", scale=scale.lower()))
    ahead = _AHEAD_OF_TAI[scale] if scale in _AHEAD_OF_TAI else -_leap_seconds(day)
    return day * DAY + nanoseconds - ahead


def from_unix(nanoseconds: int) -> Instant | None:
    """Return the instant of a Unix time, or None if no camera can have recorded it."""
    return _on_day(*divmod(int(nanoseconds), DAY), "UTC")


def from_mjd(mjd: float, scale: str = "UTC") -> Instant | None:
    """Return the instant of a modified Julian date in one of the `SCALES`, or None."""
    day, fraction = divmod(mjd, 1)
    return _on_day(int(day) - _MJD_1970, round(fraction * DAY), scale)


def from_text(text: str, scale: str = "UTC") -> Instant | None:
    """Return the instant of an ISO 8601 date and time, which may end in a zone, or None."""
    if (match := _ISO.fullmatch(text.strip())) is None:
        return None
    year, month, day, hour, minute, second = map(int, match.groups()[:6])
    try:
        days = date(year, month, day).toordinal() - _DAY_1970
    except ValueError:
        return None
    minutes = hour * 60 + minute
    if match[9]:
        minutes -= int(match[9] + "1") * (int(match[10]) * 60 + int(match[11] or 0))
    more_days, minutes = divmod(minutes, 24 * 60)
    fraction = int((match[7] or "")[:9].ljust(9, "0"))
    return _on_day(days + more_days, (minutes * 60 + second) * SECOND + fraction, scale)


def names_zone(text: str) -> bool:
    """Tell whether an ISO 8601 date and time ends in a zone."""
    match = _ISO.fullmatch(text.strip())
    return bool(match and (match[8] or match[9]))


def from_time(time: Any) -> Instant:
    """Return the instant of a scalar `~astropy.time.Time`."""
    if time.scale in ("utc", "local"):
        whole, fraction, _ = erfa.ufunc.utctai(time.jd1, time.jd2)
    else:
        whole, fraction = time.tai.jd1, time.tai.jd2
    days, rest = divmod(float(whole) - _JD_1970, 1)
    return int(days) * DAY + round(rest * DAY) + round(float(fraction) * DAY)


def _tai(instants: Any) -> tuple[Array, Array]:
    days, rest = np.divmod(instants, DAY)
    return _JD_1970 + days, rest / DAY


def _utc(instants: Any) -> tuple[Array, Array]:
    return erfa.ufunc.taiutc(*_tai(instants))[:2]


def to_time(instants: Array, scale: Literal["utc", "tai"] = "utc") -> Any:
    """Return a `~astropy.time.Time`, which is masked where an instant is `UNKNOWN`."""
    from astropy.time import Time

    unknown = instants == UNKNOWN
    stand_in = _DAYS.start * DAY if unknown.all() else instants[~unknown][0]
    dates = (_utc if scale == "utc" else _tai)(np.where(unknown, stand_in, instants))
    time = Time(*dates, format="jd", scale=scale)
    time.format, time.precision = "isot", 9 if (instants[~unknown] % 1000).any() else 6
    if unknown.any():
        time[unknown] = np.ma.masked
    return time


def to_text(instant: Instant, decimals: int = 6) -> str:
    """Return an instant as FITS writes it, in UTC."""
    year, month, day, clock, _ = erfa.ufunc.d2dtf(b"UTC", decimals, *_utc(instant))
    fraction = f".{clock['f']:0{decimals}}" if decimals else ""
    return f"{year}-{month:02}-{day:02}T{clock['h']:02}:{clock['m']:02}:{clock['s']:02}{fraction}"


def to_mjd(instant: Instant) -> float:
    """Return an instant's modified Julian date in UTC."""
    whole, fraction = _utc(instant)
    return float(whole - _JD_1970 + _MJD_1970 + fraction)
