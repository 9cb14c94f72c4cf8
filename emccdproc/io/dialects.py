"""What the headers of different camera programs say. A hint, never a measurement."""

import math
import re
from dataclasses import dataclass
from typing import Any

from astropy.io.fits import VerifyError

from emccdproc._utils import Header

# The first key that is present is used. Gemini's EXPOSURE is that of the whole series.
_EXPOSURE = ("EXPTIME", "EXPOSURE")
_AMPLIFIER = ("OUTPTAMP", "EMMODE", "PI Camera Adc Quality")
_SETTINGS = {
    "camera": ("SERNO", "SERN"),
    "preamplifier": ("PREAMP", "PI Camera Adc AnalogGain"),
    "readout speed": ("READTIME", "HSSPEED", "READRATE", "PI Camera Adc Speed"),
    "vertical speed": ("VSHIFT", "VSSPEED"),
    "clock amplitude": ("VCLKAMP",),
    "column binning": ("HBIN",),
    "row binning": ("VBIN",),
    "region": ("SUBRECT",),
}
_PROCESSING_CARDS = {
    "FLATCOR": "flat-fielded",
    "GAINCOR": "gain-corrected",
    "WCSPROJ": "interpolated",
    "TRANIM": "interpolated",
    "EMMETHOD": "photon-counted",
    "SPSNFLTR": "passed through the camera's spurious noise filter",
    "PCNTENLD": "photon-counted by the camera",
    "CNTCVTMD": "converted from counts by the camera",
    "AVGFTRMD": "averaged by the camera",
}
_SUMS = ("NUMACC", "ACCUM", "NCOMBINE")
_SUBTRACTIONS = {
    "SUBBIAS": "master",
    "SUBDARK": "master",
    "SUBOSCAN": "overscan",
    "BKGLEVEL": "plane",
}
_COUNTS = {"", "adu", "adus", "dn", "count", "counts", "ct", "cts"}
_NO = {"", "0", "0.0", "false", "f", "off", "no", "none", "no filter", "counts"}


@dataclass(frozen=True)
class HeaderInfo:
    """What counting needs from one header."""

    exposure: float | None = None
    settings: tuple[tuple[str, str], ...] = ()
    processing: str | None = None
    subtracted: frozenset[str] = frozenset()


def lookup(header: Header, *keys: str) -> Any:
    """Return the value of the first of ``keys`` that has a readable one."""
    for key in keys:
        try:
            value = header[key] if key in header else None  # noqa: SIM401
        except VerifyError:
            continue
        if isinstance(value, str) and not value.strip():
            continue
        if value is not None:
            return value
    return None


def number(value: Any) -> float | None:
    """Return a card's number, also from text with a decimal comma."""
    if hasattr(value, "unit"):
        value = value.si.value
    try:
        result = float(value.replace(",", ".") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        return None
    return result if math.isfinite(result) else None


def _text(value: Any) -> str:
    as_number = number(value)
    return re.sub(r"\s+", "", str(value)).lower() if as_number is None else f"{as_number:.6g}"


def means_adu(unit: Any) -> bool:
    """Tell whether a unit, or the lack of one, stands for the camera's own counts."""
    return unit is None or str(unit).strip().lower() in _COUNTS


def _settings(header: Header) -> dict[str, str]:
    found = {name: lookup(header, *keys) for name, keys in _SETTINGS.items()}
    if (amplifier := lookup(header, *_AMPLIFIER)) is not None:
        multiplying = re.match(r"electron|em", str(amplifier).strip().lower())
        found["amplifier"] = "EM" if multiplying else "conventional"
    gain = lookup(header, "EMGAIN", "PI Camera Adc EMGain")
    if gain is None and "EMREALGN" in header:
        # Andor's programs put the setting in GAIN. OPD writes electrons per ADU there,
        # as text, and the setting in EMREALGN.
        andor = not isinstance(lookup(header, "GAIN"), str)
        gain = lookup(header, "GAIN" if andor else "EMREALGN")
    found["EM gain"] = gain
    if "INITLIN" in header:
        corners = ("INITCOL", "FINALCOL", "INITLIN", "FINALLIN")
        found["region"] = " ".join(f"{lookup(header, key)};" for key in corners)
    return {name: _text(value) for name, value in found.items() if value is not None}


def _is_set(header: Header, key: str) -> bool:
    value = lookup(header, key)
    return value is not None and str(value).strip().lower() not in _NO


def _processing(header: Header) -> str | None:
    for key, what in _PROCESSING_CARDS.items():
        if _is_set(header, key):
            return f"{what} ({key} in the header)"
    for key in _SUMS:
        if (number(lookup(header, key)) or 0) > 1:
            return f"added or averaged ({key} = {header[key]})"
    return None


def header_info(header: Header) -> HeaderInfo:
    """Read a `~astropy.io.fits.Header`, or a dict with upper-case keys."""
    if not header:
        return HeaderInfo()
    settings = tuple(sorted(_settings(header).items()))
    subtracted = frozenset(kind for key, kind in _SUBTRACTIONS.items() if key in header)
    return HeaderInfo(number(lookup(header, *_EXPOSURE)), settings, _processing(header), subtracted)


def cycle_time(header: Header) -> float | None:
    """Return the seconds from one frame to the next. Gemini's KCT is 0."""
    return number(lookup(header, "KCT")) or None


def start_time(header: Header) -> Any:
    """Return the start of the first frame as a `~astropy.time.Time`, or None."""
    from astropy.time import Time

    date = str(lookup(header, "FRAME", "DATE-OBS") or "").strip()
    # SPARC4 leaves out the dashes, and Gemini has the time in a card of its own.
    date = re.sub(r"^(\d{4})(\d\d)(\d\d)", r"\1-\2-\3", date)
    clock = lookup(header, "OBSTIME", "TIME-OBS", "UTC", "UT")
    mjd = number(lookup(header, "MJD-OBS"))
    if "T" not in date and clock is not None:
        date = f"{date}T{str(clock).strip()}"
    if re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d*)?", date):
        return Time(date)
    return None if mjd is None else Time(mjd, format="mjd")


def differences(first: Any, second: Any) -> dict[str, str]:
    """Return, as text, the settings that both record and that differ."""
    ours, theirs = dict(first), dict(second)
    changed = (name for name in ours if theirs.get(name, ours[name]) != ours[name])
    return {name: f"{name} {ours[name]} against {theirs[name]}" for name in changed}
