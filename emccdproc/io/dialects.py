"""What the headers of different camera programs say. A hint, never a measurement."""

import math
import re
from dataclasses import dataclass
from typing import Any

from astropy.io.fits import VerifyError

from emccdproc._utils import Header
from emccdproc.io.fits_cards import from_cards


def lightfield(name: str) -> tuple[str, ...]:
    """Return the keys of a LightField setting. It drops words from a key until it fits its card."""
    return tuple(f"PI {words}{name}" for words in ("", "Experiment ", "Camera Experiment "))


# Of several keys, the first that is present is used.
_AMPLIFIER = ("OUTPTAMP", "EMMODE", "PI Camera Adc Quality")
_EM_GAIN = ("EMGAIN", "PI Camera Adc EMGain", "EM_CGAIN")
_SETTINGS = {
    "camera": ("SERNO", "SERN", "SERIAL"),
    "preamplifier": ("PREAMP", "PI Camera Adc AnalogGain"),
    "readout speed": ("READTIME", "HSSPEED", "READRATE", "PI Camera Adc Speed", "H_FREQ"),
    "vertical speed": ("VSHIFT", "VSSPEED", "V_FREQ"),
    "clock amplitude": ("VCLKAMP",),
    "column binning": ("HBIN", "BIN_X"),
    "row binning": ("VBIN", "BIN_Y"),
    "region": ("SUBRECT", "PI Camera ReadoutControl RegionsOfInterest Result", "DETSEC"),
}
_CORNERS = ("INITCOL", "FINALCOL", "INITLIN", "FINALLIN")
_ANDOR_FLIPS = ("FLIPX", "FLIPY")
_TURNED, *_FLIPS, _ROTATION = (
    lightfield(f"OnlineCorrections OrientationCorrection {name}")
    for name in ("Enabled", "FlipHorizontally", "FlipVertically", "RotateClockwise")
)
#: Every card that a setting is taken from.
SETTING_KEYS = (
    *_EM_GAIN, "GAIN", "EMREALGN", *_AMPLIFIER, *sum(_SETTINGS.values(), ()), *_CORNERS,
    *_ANDOR_FLIPS, *_TURNED, *sum(_FLIPS, ()), *_ROTATION,
)  # fmt: skip
_CORRECTIONS = {
    "Background": "background-corrected",
    "Flatfield": "flat-fielded",
    "Blemish": "cleaned of blemishes",
    "CosmicRay": "filtered for cosmic rays",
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
    **{
        key: f"{what} by the camera's software"
        for name, what in _CORRECTIONS.items()
        for key in lightfield(f"OnlineCorrections {name}Correction Enabled")
    },
}
_SUMS = (
    "NUMACC", "ACCUM", "NCOMBINE", *lightfield("OnlineProcessing FrameCombination FramesCombined"),
)  # fmt: skip
_SUBTRACTIONS = {
    "SUBBIAS": "master",
    "SUBDARK": "master",
    "SUBOSCAN": "overscan",
    "BKGLEVEL": "plane",
}
_COUNTS = {"", "adu", "adus", "dn", "count", "counts", "ct", "cts"}
_NO = {"", "0", "0.0", "false", "f", "off", "no", "none", "no filter", "counts"}
_SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_NUVU_KEYS = ("EM_CGAIN", "HOSTTIME")


@dataclass(frozen=True)
class HeaderInfo:
    """What counting needs from one header."""

    exposure: float | None = None
    settings: tuple[tuple[str, str], ...] = ()
    processing: str | None = None
    subtracted: frozenset[str] = frozenset()


class AnyCase:
    """
    A dict or an astropy header whose keys are found in any case, and ``others`` where it has none.

    Most keys that are asked for are missing, and astropy is slow to say so.
    """

    def __init__(self, header: Header, others: dict[str, Any] | None = None) -> None:
        self._places: dict[str, tuple[Any, Any]] = {key: (others, key) for key in others or ()}
        self._places |= {str(key).upper(): (header, key) for key in header}

    def __len__(self) -> int:
        return len(self._places)

    def __contains__(self, key: str) -> bool:
        return key.upper() in self._places

    def __getitem__(self, key: str) -> Any:
        header, own_key = self._places[key.upper()]
        return header[own_key]


def any_case(header: Header) -> Any:
    """Return a header in which keys are found in any case."""
    return AnyCase(header or {}) if header is None or isinstance(header, dict) else header


def lookup(header: Header, *keys: str) -> Any:
    """Return the value of the first of ``keys`` that has a readable one."""
    for key in keys:
        if key not in header:
            continue
        try:
            value = header[key]
        except VerifyError:
            continue
        if value is not None and not (isinstance(value, str) and not value.strip()):
            return value
    return None


def number(value: Any) -> float | None:
    """Return a card's number, also from text with a decimal comma."""
    if value is None:
        return None
    if hasattr(value, "unit"):
        value = value.si.value
    try:
        result = float(value.replace(",", ".") if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        return None
    return result if math.isfinite(result) else None


def comparable(value: Any) -> str:
    """Return a card's value in a form that is the same however it was written."""
    as_number = number(value)
    return re.sub(r"\s+", "", str(value)).lower() if as_number is None else f"{as_number:.6g}"


def means_adu(unit: Any) -> bool:
    """Tell whether a unit, or the lack of one, stands for the camera's own counts."""
    return unit is None or str(unit).strip().lower() in _COUNTS


def is_nuvu(header: Header) -> bool:
    """Tell whether Nuvu's software wrote the header, which has its times in milliseconds."""
    return any(key in header for key in _NUVU_KEYS)


def standard_seconds(header: Header, key: str) -> float | None:
    """Return the seconds in a card that is in the header's ``TIMEUNIT``."""
    if (value := number(lookup(header, key))) is None:
        return None
    unit = _SECONDS.get(str(lookup(header, "TIMEUNIT") or "s").strip())
    return None if unit is None else value * unit


def _exposure(header: Header, n_frames: int) -> float | None:
    # Gemini has both, and its EXPOSURE is that of the whole series.
    if (seconds := number(lookup(header, "EXPTIME"))) is not None:
        return seconds
    if (seconds := number(lookup(header, "EXPOSURE"))) is not None:
        return seconds / 1000 if is_nuvu(header) else seconds
    if (seconds := standard_seconds(header, "XPOSURE")) is None or n_frames == 1:
        return seconds
    # A cube's XPOSURE may be that of one frame or of all, which only its length can tell apart.
    length = standard_seconds(header, "TELAPSE") or n_frames * (number(lookup(header, "KCT")) or 0)
    if not length:
        return None
    return seconds if seconds * math.sqrt(n_frames) < length else seconds / n_frames


def _is_set(header: Header, *keys: str) -> bool:
    value = lookup(header, *keys)
    return value is not None and str(value).strip().lower() not in _NO


def _orientation(header: Header) -> str | None:
    if lookup(header, *_TURNED, *_ANDOR_FLIPS) is None:
        return None
    turned = _is_set(header, *_TURNED)
    changes = [
        f"{axis}-flipped"
        for axis, andor, princeton in zip("xy", _ANDOR_FLIPS, _FLIPS, strict=True)
        if _is_set(header, andor) or (turned and _is_set(header, *princeton))
    ]
    return "+".join(changes + ["rotated"] * (turned and _is_set(header, *_ROTATION))) or "normal"


def _settings(header: Header) -> dict[str, str]:
    found = {name: lookup(header, *keys) for name, keys in _SETTINGS.items()}
    if (amplifier := lookup(header, *_AMPLIFIER)) is not None:
        multiplying = re.match(r"electron|em", str(amplifier).strip().lower())
        found["amplifier"] = "EM" if multiplying else "conventional"
    gain = lookup(header, *_EM_GAIN)
    if gain is None and "EMREALGN" in header:
        # Andor's programs put the setting in GAIN. OPD writes electrons per ADU there,
        # as text, and the setting in EMREALGN.
        andor = not isinstance(lookup(header, "GAIN"), str)
        gain = lookup(header, "GAIN" if andor else "EMREALGN")
    found["EM gain"], found["orientation"] = gain, _orientation(header)
    if "INITLIN" in header:
        found["region"] = " ".join(f"{lookup(header, key)};" for key in _CORNERS)
    return {name: comparable(value) for name, value in found.items() if value is not None}


def _processing(header: Header) -> str | None:
    for key, what in _PROCESSING_CARDS.items():
        if _is_set(header, key):
            return f"{what} ({key} in the header)"
    for key in _SUMS:
        if (number(lookup(header, key)) or 0) > 1:
            return f"added or averaged ({key} = {header[key]})"
    return None


@from_cards([*SETTING_KEYS, *_PROCESSING_CARDS, *_SUMS, *_SUBTRACTIONS])
def _camera(header: Header) -> tuple[Any, str | None, frozenset[str]]:
    subtracted = frozenset(kind for key, kind in _SUBTRACTIONS.items() if key in header)
    return tuple(sorted(_settings(header).items())), _processing(header), subtracted


def header_info(header: Header, n_frames: int = 1) -> HeaderInfo:
    """Read a header whose keys are found in any case."""
    return HeaderInfo(_exposure(header, n_frames), *_camera(header)) if header else HeaderInfo()


def differences(first: Any, second: Any) -> dict[str, str]:
    """Return, as text, the settings that both record and that differ."""
    ours, theirs = dict(first), dict(second)
    # The first release's models from LightField's FITS hold its mark of a continued value.
    if "&" in (ours.get("EM gain"), theirs.get("EM gain")):
        return {}
    changed = (name for name in ours if theirs.get(name, ours[name]) != ours[name])
    return {name: f"{name} {ours[name]} against {theirs[name]}" for name in changed}
