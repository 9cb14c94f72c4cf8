"""When the frames were taken, from the cards that the FITS standard and camera programs use."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from emccdproc._utils import Header
from emccdproc.io import instants
from emccdproc.io.clock import TRIGGERED, Clock
from emccdproc.io.dialects import is_nuvu, lightfield, lookup, number, standard_seconds
from emccdproc.io.instants import DAY, LONGEST_SERIES, SECOND, Instant

#: Cards with the time of day, for a ``DATE-OBS`` without it. Gemini's ``UTC`` is the end.
TIMES_OF_DAY = ("OBSTIME", "TIME-OBS", "UTSTART", "UTTIME", "UTC", "UT")
#: The standard's cards, under the names that astropy gives them in a WCS.
IN_WCS = {
    "DATE-OBS": "dateobs", "DATE-BEG": "datebeg", "DATE-AVG": "dateavg", "DATE-END": "dateend",
    "MJD-BEG": "mjdbeg", "MJD-AVG": "mjdavg", "MJD-END": "mjdend", "TIMESYS": "timesys",
    "XPOSURE": "xposure", "TELAPSE": "telapse", "TIMEUNIT": "timeunit",
}  # fmt: skip
EXPOSURE_KEYS = ("EXPTIME", "EXPOSURE")
#: Every card that a frame's time or exposure is taken from.
TIME_KEYS = (
    *IN_WCS, *TIMES_OF_DAY, "MJD-OBS", "FRAME", "UTDATE", "DATE", "GPSSTART", "GPS-INT", "KCT",
    "EXPSTART", "EXPENDTM", "HOSTTIME", *EXPOSURE_KEYS,
)  # fmt: skip
#: In a cube from `read_frames`: how far its frames lie from the even steps that its cards give.
UNEVEN = "EMUNEVEN"
_OLD_DATE = re.compile(r"(\d\d)/(\d\d)/(\d\d)")
_DECIMALS = re.compile(r":\d\d[.,](\d+)")
_LIGHTFIELD_RATE = "PI Camera Acquisition FrameRate"
#: A double holds a modified Julian date to 0.6 microseconds, and cards round it again.
_FINEST_MJD = 2000
#: Cards of one frame agree within a minute.
_SAME_FRAME = 60 * SECOND
_JD_OF_MJD_0 = 2400000.5


class _Moment(NamedTuple):
    """An instant, the nanoseconds that the last digit of its card stands for, and that card."""

    instant: Instant
    step: int
    key: str
    doubt: str | None = None


def _date(header: Header, key: str, scale: str, *times_of_day: str) -> _Moment | None:
    if (value := lookup(header, key)) is None:
        return None
    text = str(value).strip()
    if old := _OLD_DATE.fullmatch(text):
        text = f"19{old[3]}-{old[2]}-{old[1]}"
    if ":" not in text:
        text = f"{text}T{str(lookup(header, *times_of_day)).strip()}"
    if (instant := instants.from_text(text, scale)) is None:
        return None
    decimals = _DECIMALS.search(text)
    return _Moment(instant, SECOND // 10 ** (len(decimals[1]) if decimals else 0), key)


def _mjd(header: Header, key: str, scale: str) -> _Moment | None:
    mjd = number(lookup(header, key))
    # A whole number is a date alone. Astropy writes one for a DATE-OBS that has no time of day.
    if mjd is None or mjd.is_integer() or (instant := instants.from_mjd(mjd, scale)) is None:
        return None
    return _Moment(instant, max(DAY // 10 ** len(repr(mjd).partition(".")[2]), _FINEST_MJD), key)


def _standard(header: Header, which: str, scale: str, span: int = 0) -> _Moment | None:
    """
    Return a date, or its twin in MJD if that only has more digits.

    The standard lets the twin win a conflict. But cameras put the middle or the end of their
    ``span`` there, and it goes stale when a user corrects the date.
    """
    date, mjd = _date(header, f"DATE-{which}", scale), _mjd(header, f"MJD-{which}", scale)
    if date is None or mjd is None:
        return date or mjd
    if mjd.step < (later := mjd.instant - date.instant) < date.step:
        return mjd
    if -(leeway := mjd.step + _SAME_FRAME) < later < span + leeway:
        return date
    return date._replace(doubt=f"has a {date.key}, which is used, that its {mjd.key} contradicts")


def _start(header: Header, scale: str, exposure: int, span: int) -> _Moment | None:
    """Return the start of a series that lasts ``span``, from the most definite card."""
    if (gps := _date(header, "GPSSTART", "UTC")) and _is_triggered(header, default=True):
        return gps
    if begin := _standard(header, "BEG", scale):
        return begin
    if ":" in str(lookup(header, "DATE-OBS")):
        observed = _standard(header, "OBS", scale, span)
    else:
        observed = _date(header, "DATE-OBS", scale, *TIMES_OF_DAY)
    observed = observed or _date(header, "FRAME", scale) or _mjd(header, "MJD-OBS", scale)
    observed = observed or _date(header, "UTDATE", "UTC", *TIMES_OF_DAY)
    for which, lead in ("AVG", span // 2), ("END", span):
        definite = _standard(header, which, scale)
        if definite and (not observed or _repeats(observed, definite, exposure)):
            return definite._replace(instant=definite.instant - lead)
    return observed


def _repeats(observed: _Moment, definite: _Moment, exposure: int) -> bool:
    """Tell whether DATE-OBS is a middle or an end, by cards that are fine enough to show it."""
    return (
        abs(definite.instant - observed.instant) <= max(observed.step, definite.step) < exposure / 4
    )


def _is_triggered(header: Header, *, default: bool = False) -> bool:
    """Tell whether a signal from outside started each frame, not just the first."""
    if (response := lookup(header, "PI Camera HardwareIO TriggerResponse")) is not None:
        return response not in ("NoResponse", "StartOnSingleTrigger")
    trigger = str(lookup(header, "TRIGGER") or "").lower()
    return "external" in trigger and (default or "start" not in trigger) if trigger else default


def _stated_cycle(header: Header, exposure: float) -> float | None:
    if (milliseconds := number(lookup(header, "GPS-INT"))) and _is_triggered(header):
        return milliseconds / 1000
    if cycle := number(lookup(header, "KCT")) or (milliseconds or 0) / 1000:
        return cycle
    if rate := number(lookup(header, _LIGHTFIELD_RATE)):
        return 1 / rate
    # Gemini's KCT is 0. These span the series at Zorro, but far too little at 'Alopeke.
    first, last, length = (number(lookup(header, k)) for k in ("EXPSTART", "EXPENDTM", "NUMKIN"))
    if first and last and length and length > 1 and last - first >= length * exposure:
        return (last - first) / length
    return None


def _spanned_cycle(
    header: Header, start: _Moment | None, scale: str, exposure: float, n: int
) -> Any:
    """Return the cycle of ``n`` frames from their start and end, if these show any dead time."""
    length, error = standard_seconds(header, "TELAPSE"), 0.0
    if length is None and start and (end := _standard(header, "END", scale)):
        length, error = (end.instant - start.instant) / SECOND, max(end.step, start.step) / SECOND
    if length is None or length - error <= n * exposure:
        return None
    return (length - exposure) / (n - 1) if exposure else length / n


def _written(header: Header, clock: Clock) -> Clock:
    """Add the time from ``DATE``, for the programs that keep the frame's own time there."""
    nuvu, written = is_nuvu(header), _date(header, "DATE", "UTC")
    if written and nuvu:
        return replace(clock, origin=written.instant, zone_known=True, source="DATE")
    if not written or str(lookup(header, "INSTRUME")).strip() != "SPARC4":
        return clock
    # Its older files have local time there. Their Julian date is coarser, but tells the zone.
    universal = instants.from_mjd((number(lookup(header, "JD")) or 0) - _JD_OF_MJD_0)
    apart = DAY if universal is None else universal - written.instant
    zone = round(apart / instants.ZONE_STEP) * instants.ZONE_STEP
    if abs(zone) < DAY and abs(apart - zone) < _SAME_FRAME:
        return replace(clock, origin=written.instant + zone, source="DATE, in the zone of JD")
    return replace(clock, origin=written.instant, zone_known=False, source="DATE")


def is_lightfield(header: Header) -> bool:
    """Tell whether the header is that of LightField's FITS export."""
    return _LIGHTFIELD_RATE in header


def _lightfield_series(header: Header, clock: Clock, n_frames: int) -> Clock:
    """Move the start, since LightField's export has the end of the whole series in DATE-OBS."""
    assert clock.origin is not None
    length = number(lookup(header, *lightfield("Acquisition FramesToStore"))) or n_frames
    doubt = None
    if length != n_frames or _is_triggered(header):
        doubt = "has only the end of a series that LightField recorded, so its start is a guess"
    origin = clock.origin - _nanoseconds(length * (clock.cycle or 0))
    source = f"{'a guess, from ' * bool(doubt)}DATE-OBS as the end of the series"
    return replace(clock, origin=origin, start_doubt=doubt, source=source)


def _nanoseconds(seconds: float) -> int:
    """Convert a length of time, or return 0 for that of a damaged card."""
    return round(seconds * SECOND) if 0 < seconds < LONGEST_SERIES else 0


def clock_of(header: Header, n_frames: int, exposure: float | None) -> Clock:
    """Return what a header says of the times of ``n_frames`` with this ``exposure`` each."""
    if not header:
        return Clock()
    # A slice of a cube keeps the cube's header, whose cards are about all of its frames.
    described = max(int(number(lookup(header, "NAXIS3")) or 0), n_frames)
    scale, exposure = str(lookup(header, "TIMESYS") or "UTC").strip().upper(), exposure or 0.0
    # The standard lets a scale name its realisation, as in TT(TAI).
    zone_known = (scale := scale.partition("(")[0]) in instants.SCALES
    scale, cycle = scale if zone_known else "UTC", _stated_cycle(header, exposure)
    span = (described - 1) * (cycle or exposure) + exposure
    start = _start(header, scale, _nanoseconds(exposure), _nanoseconds(span))
    if not cycle and described > 1:
        cycle = _spanned_cycle(header, start, scale, exposure, described)
    doubt = None
    if is_nuvu(header) and not cycle and (wait := number(lookup(header, "WAIT_TIM"))):
        cycle = exposure + wait / 1000
        doubt = "waits between its frames, so its cycle lacks the readout time" * (described > 1)
    if uneven := number(lookup(header, UNEVEN)):
        doubt = (
            f"no longer has the times of its frames, which were up to {uneven:.3g} s off even steps"
        )
    elif described > 1 and _is_triggered(header) and not lookup(header, "GPS-INT"):
        doubt = TRIGGERED
    clock = Clock(cycle=cycle if _nanoseconds(cycle or 0) else None, cycle_doubt=doubt or None)
    if start is None:
        clock = _written(header, clock)
        if clock.origin is None and n_frames == 1 and (host := number(lookup(header, "HOSTTIME"))):
            return replace(clock, middles=np.array([host / 1000 + exposure / 2]), source="HOSTTIME")
        return clock
    clock = replace(
        clock, origin=start.instant, step=start.step, zone_known=zone_known, source=start.key,
        start_doubt=start.doubt,
    )  # fmt: skip
    if start.key == "DATE-OBS" and is_lightfield(header):
        return _lightfield_series(header, clock, n_frames)
    return clock


def cards_in(wcs: Any) -> dict[str, Any]:
    """Return the time cards that `~astropy.nddata.CCDData.read` has moved into a WCS."""
    if not hasattr(wcs, "wcs"):
        return {}
    values = {key: getattr(wcs.wcs, name) for key, name in IN_WCS.items()}
    return {key: value for key, value in values.items() if value and value == value}
