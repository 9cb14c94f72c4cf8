"""The times in a SER file, which are ticks of 100 ns from the start of the year 1."""

from datetime import date

import numpy as np

from emccdproc._utils import Array, Mask
from emccdproc.io import instants
from emccdproc.io.clock import Clock

_TICK = 100
_SECOND, _DAY = instants.SECOND // _TICK, instants.DAY // _TICK
_YEAR_1970 = (date(1970, 1, 1).toordinal() - 1) * _DAY
#: Version 3 of the format's description notes that the two highest bits are no part of a time.
_TIME_BITS = 2**62 - 1
_ZONE_STEP = instants.ZONE_STEP // _TICK
#: No video lasts a week, so a stamp that is so far from the others is damaged.
_LONGEST_RUN = 7 * _DAY


def clock(stamps: Array, local: int, utc: int) -> Clock | None:
    """Return the times from the trailer's stamps and the header's two starts, if there are any."""
    stamps, local, utc = stamps & _TIME_BITS, local & _TIME_BITS, utc & _TIME_BITS
    local_start, utc_start = _instant(local), _instant(utc)
    good = _good(stamps)
    if not good.any():
        if utc_start is not None:
            return Clock(utc_start, source="SER header")
        if local_start is not None:
            return Clock(local_start, zone_known=False, source="SER header")
        return None
    first, ahead, zone_known = int(stamps[good].min()), 0, True
    # Stamps should be UTC. Like SER Player, take them as local if they are nearer to that start.
    if local_start is not None and utc_start is not None:
        if abs(first - local) < abs(first - utc):
            ahead = round((local - utc) / _ZONE_STEP) * _ZONE_STEP
    elif local_start is not None:
        zone_known = abs(first - local) > _ZONE_STEP / 2
    # The format has no exposure, and does not say which moment of it a stamp marks.
    middles = np.where(good, (stamps - first) / _SECOND, np.nan)
    origin = _instant(first - ahead)
    return Clock(origin, middles=middles, zone_known=zone_known, source="SER stamps")


def begins_trailer(words: Array) -> bool:
    """Tell stamps, or the zeros that stand for them, from pixels."""
    words = words & _TIME_BITS
    return bool(words.size) and (not words.any() or bool(_good(words)[0]))


def _instant(ticks: int) -> instants.Instant | None:
    return instants.from_unix((ticks - _YEAR_1970) * _TICK)


def _good(stamps: Array) -> Mask:
    """Mark the stamps that are times. None is, unless most agree on a date and they advance."""
    written = np.sort(stamps[stamps != 0])
    middle = int(written[len(written) // 2]) if written.size else 0
    good = np.abs(stamps - middle) < _LONGEST_RUN
    stuck = written.size > 1 and written[0] == written[-1]
    return good & (_instant(middle) is not None and not stuck and 2 * good.sum() > written.size)
