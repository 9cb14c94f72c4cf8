"""The settings and times that the XML at the end of an SPE 3 file describes."""

from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from emccdproc._utils import Array, PerFrame
from emccdproc.io import instants
from emccdproc.io.clock import Clock
from emccdproc.io.dialects import number
from emccdproc.io.parts import BinaryPart

FRAMES_COMBINED = "PI OnlineProcessing FrameCombination FramesCombined"
CORRECTIONS = (
    "BackgroundCorrection", "FlatfieldCorrection", "BlemishCorrection", "CosmicRayCorrection",
)  # fmt: skip
ORIENTATION = "OrientationCorrection"
_TURNS = ("FlipHorizontally", "FlipVertically", "RotateClockwise")
_ADC_SETTINGS = ("EMGain", "Quality", "Speed", "AnalogGain")
_STARTED, _ENDED = "ExposureStarted", "ExposureEnded"
#: Bytes of the file that are mapped at a time, so that its pages do not pile up in memory.
_WINDOW = 2**26


def card(correction: str, setting: str = "Enabled") -> str:
    """Return the header's name for a setting of one of LightField's corrections."""
    return f"PI OnlineCorrections {correction} {setting}"


def settings(root: Element) -> dict[str, Any]:
    """Return the settings as text, as LightField's FITS export has them."""
    # These are taken even where they are not in use, as the export and stored models have them.
    header: dict[str, Any] = {
        f"PI Camera Adc {key}": text
        for key in _ADC_SETTINGS
        if (text := root.findtext(f".//{{*}}Adc/{{*}}{key}"))
    }
    milliseconds = number(root.findtext(".//{*}ShutterTiming/{*}ExposureTime"))
    if milliseconds is not None and milliseconds >= 0:
        header["EXPTIME"] = milliseconds / 1000
    # A footer may tell of several steps, and any of them leaves its mark on the pixels.
    if combined := _in_use(root, "FrameCombination", "FramesCombined"):
        header[FRAMES_COMBINED] = max(combined, key=lambda text: number(text) or 0)
    for correction in (*CORRECTIONS, ORIENTATION):
        if states := _in_use(root, correction, "Enabled"):
            header[card(correction)] = str(any(map(_is_true, states)))
    for element in root.iterfind(f".//{{*}}{ORIENTATION}"):
        if _is_true(element.findtext("{*}Enabled") or ""):
            for turn in _TURNS:
                if texts := _in_use(element, turn):
                    header[card(ORIENTATION, turn)] = texts[0]
    return header


def _is_true(text: str) -> bool:
    return text.strip().lower() in ("true", "1")


def _in_use(root: Element, *names: str) -> list[str]:
    """Return the texts of a setting, wherever it is not marked as having no effect."""
    found = root.iterfind(".//" + "/".join(f"{{*}}{name}" for name in names))
    return [e.text.strip() for e in found if e.text and _is_true(e.get("relevance", "True"))]


def clock(root: Element, block: Element, found: BinaryPart, end: int) -> Clock | None:
    """Return the times of the frames that ``block`` describes, which end at byte ``end``."""
    return _stamped(root, block, found, end) or _planned(root)


def _planned(root: Element) -> Clock | None:
    """Return the start and the rate that were set, which a trigger may have overruled."""
    rate = next(map(number, _in_use(root, "FrameRate")), None)
    cycle = 1 / rate if rate and rate > 0 else None
    origin = root.find(".//{*}Origin")
    created = "" if origin is None else origin.get("created", "")
    start = instants.from_text(created)
    if start is None and cycle is None:
        return None
    triggers = set(_in_use(root, "TriggerResponse")) - {"NoResponse"}
    start_doubt = "has no stamps, and waited for a trigger after its start" if triggers else None
    cycle_doubt = None
    if triggers - {"StartOnSingleTrigger"}:
        cycle_doubt = "has no stamps, and triggers may have come slower than its frame rate"
    elif any((number(text) or 1) > 1 for text in _in_use(root, "FramesPerReadout")):
        cycle_doubt = "has no stamps, and its frames were read out in bursts"
    return Clock(
        start, cycle, zone_known=start is None or instants.names_zone(created),
        source="SPE start and frame rate", start_doubt=start_doubt, cycle_doubt=cycle_doubt,
    )  # fmt: skip


def _stamped(root: Element, block: Element, found: BinaryPart, end: int) -> Clock | None:
    origin, zone_known, seconds = None, True, {}
    for stamp, offset, dtype in _stamp_fields(root, block, found):
        resolution, text = number(stamp.get("resolution")), stamp.get("absoluteTime", "")
        if resolution is None or resolution < 1:
            continue
        ticks = _after_each_frame(found, end, offset, dtype).astype(float)
        # Only the first frame can be at zero, and a clock that never moves is none.
        ticks[(ticks < 0) | ((ticks == 0) & (np.arange(len(ticks)) > 0))] = np.nan
        if not (ticks > 0).any() and len(ticks) != 1:
            continue
        zero = instants.from_text(text)
        if origin is None and zero is not None:
            origin, zone_known = zero, instants.names_zone(text)
        later = 0 if zero is None or origin is None else (zero - origin) / instants.SECOND
        seconds[stamp.get("event")] = ticks / resolution + later
    if not seconds:
        return None
    middles = _middles(seconds.get(_STARTED), seconds.get(_ENDED), found.header.get("EXPTIME", 0))
    if np.isnan(middles).all():
        return None
    return Clock(origin, middles=middles, zone_known=zone_known, source="SPE stamps")


def _middles(starts: Any, ends: Any, exposure: float) -> PerFrame:
    if starts is None or ends is None:
        return ends - exposure / 2 if starts is None else starts + exposure / 2
    # A trigger may set the exposure, so the frames that have both stamps know it best.
    spans = (ends - starts)[ends >= starts]
    half = (np.median(spans) if spans.size else exposure) / 2
    alone = np.where(np.isnan(starts), ends - half, starts + half)
    return np.where(ends >= starts, (starts + ends) / 2, alone)


def _stamp_fields(
    root: Element, block: Element, found: BinaryPart
) -> list[tuple[Element, int, str]]:
    """Return the stamps among the values that follow each frame, with their places and types."""
    blocks = root.findall("{*}MetaFormat/{*}MetaBlock")
    wanted = block.get("metaFormat")
    values = next((b for b in blocks if wanted in (b.get("id"), None)), ())
    offset, fields = max(int(number(block.get("size")) or 0), found.frame_bytes), []
    for value in values:
        bits = number(value.get("bitDepth"))
        if bits is None or bits <= 0 or bits % 8:
            break
        is_stamp = value.tag.endswith("TimeStamp") and value.get("event") in (_STARTED, _ENDED)
        if is_stamp and bits in (32, 64) and value.get("type", "Int").startswith("Int"):
            fields.append((value, offset, "<i8" if bits == 64 else "<u4"))
        offset += int(bits) // 8
    # A list that does not fit between two frames is not the list of what is there.
    return fields[: len((_STARTED, _ENDED))] if offset <= found.stride else []


def _after_each_frame(found: BinaryPart, end: int, offset: int, dtype: str) -> Array:
    """Read one value from each frame's stride, and touch none of the pixels between them."""
    record = np.dtype(
        {"names": ["value"], "formats": [dtype], "offsets": [offset], "itemsize": found.stride}
    )
    values = np.empty(min(found.n_frames, (end - found.offset) // found.stride), dtype)
    step = max(_WINDOW // found.stride, 1)
    for start in range(0, len(values), step):
        window, at = values[start : start + step], found.offset + start * found.stride
        window[:] = np.memmap(found.path, record, "r", at, window.shape)["value"]
    return values
