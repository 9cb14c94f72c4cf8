"""The cards that say when the frames of a result, or of a cube, were taken."""

import math
from typing import Any

import numpy as np

from emccdproc._utils import Header, PerFrame
from emccdproc.io import instants
from emccdproc.io.clock import Clock
from emccdproc.io.dialects import header_info
from emccdproc.io.instants import SECOND
from emccdproc.io.parts import Part
from emccdproc.io.span import Span
from emccdproc.io.time_cards import IN_WCS, UNEVEN, cards_in, clock_of, is_lightfield
from emccdproc.io.timekeeper import Timekeeper

_MOMENTS = {"OBS": "start", "BEG": "start", "AVG": "mean time", "END": "end"}
#: Cards that would still describe the first frame alone.
_OF_FIRST_FRAME = ("DATE-AVG", "DATE-END", "MJD-AVG", "MJD-END", "TELAPSE", "XPOSURE")
#: The cards have so many nanoseconds in their last digit.
_CARD_STEP = 1000


def record_times(header: Header, wcs: Any, span: Span | None, clock: Clock | None) -> None:
    """Make the header's dates those of the frames in ``span``."""
    for key, value in cards_in(wcs).items():
        header.setdefault(key, value)
    if span is None or clock is None:
        for key in _OF_FIRST_FRAME:
            header.remove(key, ignore_missing=True, remove_all=True)
        if clock and clock.origin is not None and clock_of(header, 1, None).origin is None:
            header["DATE-OBS"] = instants.to_text(clock.origin), "start of the exposures"
            _record_scale(header, clock)
    else:
        _record_span(header, span, clock)
    _copy_to_wcs(header, wcs)


def _copy_to_wcs(header: Header, wcs: Any) -> None:
    """Give the WCS the header's times, since its own replace them when an image is written."""
    if hasattr(wcs, "wcs"):
        for key, name in {**IN_WCS, "MJD-OBS": "mjdobs"}.items():
            blank = "" if isinstance(getattr(wcs.wcs, name), str) else math.nan
            value = header.get(key)
            setattr(wcs.wcs, name, value if isinstance(value, type(blank)) else blank)


def _record_span(header: Header, span: Span, clock: Clock) -> None:
    # A frame of unknown exposure is taken to fill its cycle.
    unknown = header_info(header).exposure is None and clock.middles is None
    half = round((clock.cycle or 0) * SECOND / 2) * unknown
    moments = {"start": span.start - half, "mean time": span.middle, "end": span.end + half}
    for which, moment in _MOMENTS.items():
        if which != "BEG" or "DATE-BEG" in header or "MJD-BEG" in header:
            instant = moments[moment]
            header[f"DATE-{which}"] = instants.to_text(instant), f"{moment} of the exposures"
            # Astropy mends a header that lacks these, and says so in a warning.
            header[f"MJD-{which}"] = instants.to_mjd(instant), f"[d] {moment} of the exposures"
    if "TIME-OBS" in header:
        header["TIME-OBS"] = header["DATE-OBS"].partition("T")[2]
    if "TELAPSE" in header:
        header["TELAPSE"] = (
            (span.end - span.start + 2 * half) / SECOND,
            "[s] from DATE-OBS to DATE-END",
        )
    if "XPOSURE" in header:
        header["XPOSURE"] = float(f"{span.weight:.12g}"), "[s] total exposure"
    if "TIMEUNIT" in header:
        header["TIMEUNIT"] = "s"
    _record_scale(header, clock)


def _record_scale(header: Header, clock: Clock) -> None:
    known = clock.zone_known
    header["TIMESYS"] = ("UTC", "scale of the dates") if known else ("LOCAL", "the zone is unknown")


def _departure(header: Header, times: PerFrame) -> float:
    """Return the nanoseconds by which the header's own times differ from the frames'."""
    info = header_info(header, len(times))
    clock = clock_of(header, len(times), info.exposure)
    stated = Timekeeper().times(Part("", len(times), (1, 1), info=info, clock=clock))
    return math.inf if stated is None else float(np.abs(stated - times).max())


def record_series(header: Header, wcs: Any, clock: Clock) -> bool:
    """Bring a cube's header as near to the clock of its frames as cards can. Tell if it changed."""
    changed = False
    if clock.exposures is not None and np.isfinite(mean := float(clock.exposures.mean())):
        stated = header_info(header, len(clock.exposures)).exposure
        if changed := stated is None or not math.isclose(mean, stated):
            header["EXPTIME"] = float(f"{mean:.12g}"), "[s] mean exposure of a frame"
    if clock.origin is None or clock.middles is None:
        return changed
    times = clock.origin + np.rint(clock.middles * SECOND).astype(np.int64)
    if _departure(header, times) <= _CARD_STEP:
        return changed
    exposure = header_info(header, len(times)).exposure or 0.0
    exposures = np.full(len(times), exposure) if clock.exposures is None else clock.exposures
    record_times(header, wcs, Span.of(times, exposures), clock)
    # These would overrule DATE-OBS and KCT, also after a user has corrected those.
    for key in ("GPSSTART", "GPS-INT", UNEVEN, "DATE-BEG", *(f"MJD-{which}" for which in _MOMENTS)):
        header.remove(key, ignore_missing=True)
    _copy_to_wcs(header, wcs)
    if is_lightfield(header):
        header["DATE-BEG"] = header["DATE-OBS"]
    if len(times) > 1 and _departure(header, times) > _CARD_STEP:
        cycle = float(np.ptp(times)) / (len(times) - 1) / SECOND
        header["KCT"] = cycle, "[s] mean step from frame to frame"
        # A camera's clock and its stamps jitter by far less than a tenth of a frame.
        if (off := _departure(header, times) / SECOND) > cycle / 10 and math.isfinite(off):
            header[UNEVEN] = float(f"{off:.3g}"), "[s] frames lie up to so far from even steps"
    return True
