"""What Micro-Manager writes about each page, in a stack or in a file for each image."""

import json
import re
import struct
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emccdproc._utils import PerFrame
from emccdproc.io import instants
from emccdproc.io.clock import Clock
from emccdproc.io.dialects import number
from emccdproc.io.formats.tiff_pages import Pages
from emccdproc.io.formats.tiff_views import CHANNEL, POSITION, SLICE, TIME, Views, cannot_tell_views

#: The keys of a page's place, in the order of the index map's columns.
_INDICES = {
    CHANNEL: "ChannelIndex", SLICE: "SliceIndex", TIME: "FrameIndex", POSITION: "PositionIndex",
}  # fmt: skip
#: The numbers that mark a stack's index map and summary (Micro-Manager's page on its formats).
_INDEX_OFFSET, _INDEX, _SUMMARY = 54773648, 3453623, 2355492
_IMAGEJ_METADATA = 50839
#: A record has some 20 kB, with the state of every device.
_LONGEST_RECORD = 2**22
#: Version 2 names a file for each image so, and may leave the numbers out of its record.
_FILE_NAME = re.compile(r"img_channel(\d+)_position(\d+)_time(\d+)_z(\d+)\.tiff?")
#: Older versions write whole seconds, so two of their times that are this close agree.
_AGREEMENT = instants.SECOND
_WAITED = "has frames that were received later than its start and their stamps imply"
#: The properties of Andor's cameras that spoil counting, and the modes in which they do.
_PROCESSING = {
    "SPSNFLTR": ("SpuriousNoiseFilter", ("Median", "Level Above", "Interquartile Range")),
    "CNTCVTMD": ("CountConvert", ("Electrons", "Photons")),
}


@dataclass(frozen=True)
class _Record:
    """The little that is kept of a page's record. Times are in seconds, and NaN if unknown."""

    place: dict[str, int]
    channel_name: str | None
    elapsed: float
    exposure: float
    received: str


def views(pages: Pages) -> Views | None:
    """Return what Micro-Manager says of a file's pages, or None if it did not write the file."""
    summary, index = _header(pages)
    named = _place_in_name(pages) if len(pages) == 1 else {}
    info = _info(pages) if len(pages) == 1 and not pages.records else {}
    if not (pages.records or index or named or info) or not len(pages):
        return None
    found, records, other_axes = Views(real=np.ones(len(pages), bool)), [], set()
    assert found.real is not None
    for page, directory in enumerate(pages.directories):
        content = pages.source.content(pages.records.get(page), _LONGEST_RECORD)
        # A run that is stopped early may be filled up with blank pages.
        found.real[page] = not content.startswith(b"NULL")
        values = info or _parsed(content)
        records.append(record := _record(values, named | index.get(directory, {})))
        if not summary and isinstance(values.get("Summary"), dict):
            summary = values["Summary"]
        if values and (channel := record.place.get(CHANNEL)) not in found.cards:
            found.cards[channel] = _cards(values)
        if isinstance(values.get("Axes"), dict) and not record.place:
            other_axes.add(repr(sorted(item for item in values["Axes"].items() if item[0] != TIME)))
    if len(other_axes) > 1:
        raise cannot_tell_views(pages.name, "has axes of its own", "Save it as an image stack")
    _place(found, records, summary, pages)
    found.clock = _clock(records, summary)
    found.promised = len(index)
    return found


def _parsed(content: bytes | str) -> dict[str, Any]:
    text = content if isinstance(content, str) else content.decode("utf-8", "replace")
    try:
        values = json.loads(text.strip("\0 "))
    except (ValueError, RecursionError):
        return {}
    return values if isinstance(values, dict) else {}


def _header(pages: Pages) -> tuple[dict[str, Any], dict[int, dict[str, int]]]:
    """Return a stack's summary, and the places of its pages by the offsets of their directories."""
    source, order = pages.source, pages.source.order
    words = struct.unpack(f"{order}8I", source.read(8, 32).ljust(32, b"\0"))
    summary, index = {}, {}
    if words[6] == _SUMMARY:
        summary = _parsed(source.read(40, min(words[7], _LONGEST_RECORD)))
    if words[0] == _INDEX_OFFSET:
        mark, count = struct.unpack(f"{order}2I", source.read(words[1], 8).ljust(8, b"\0"))
        row = struct.Struct(f"{order}4iI")
        # Until a file is finished, its count is that of all the room for entries, which is zeros.
        content = source.read(words[1] + 8, min(count, len(pages) + 1) * row.size)
        whole = len(content) // row.size * row.size if mark == _INDEX else 0
        for *place, offset in row.iter_unpack(content[:whole]):
            if offset:
                index[offset] = {axis: max(n, 0) for axis, n in zip(_INDICES, place, strict=True)}
    return summary, index


def _place_in_name(pages: Pages) -> dict[str, int]:
    match = _FILE_NAME.fullmatch(pages.path.name)
    numbers = map(int, match.groups()) if match else ()
    return dict(zip((CHANNEL, POSITION, TIME, SLICE), numbers, strict=False))


def _info(pages: Pages) -> dict[str, Any]:
    """Return the record of a single image, which ImageJ has saved as its property Info."""
    properties = pages.file.pages.first.tags.valueof(_IMAGEJ_METADATA)
    text = properties.get("Info") if isinstance(properties, dict) else None
    values = _parsed(text) if isinstance(text, str) else {}
    return values if {"ElapsedTime-ms", "Exposure-ms", "ChannelIndex"} & values.keys() else {}


def _record(values: dict[str, Any], place: dict[str, int]) -> _Record:
    for axis, key in _INDICES.items():
        if (index := number(values.get(key))) is not None and index < 2**31:
            place[axis] = max(int(index), 0)
    name, elapsed, exposure = (values.get(k) for k in ("Channel", "ElapsedTime-ms", "Exposure-ms"))
    name = name if name and isinstance(name, str) else None
    return _Record(
        place, name, _seconds(elapsed), _seconds(exposure), str(values.get("ReceivedTime"))
    )


def _seconds(milliseconds: Any) -> float:
    value = number(milliseconds)
    return np.nan if value is None or value < 0 else value / 1000


def _cards(values: dict[str, Any]) -> dict[str, Any]:
    camera = values.get("Camera") or values.get("Core-Camera")

    def setting(name: str) -> Any:
        value = values.get(f"{camera}-{name}")
        return value.get("PropVal") if isinstance(value, dict) else value

    cards = {card: setting(key) for card, (key, on) in _PROCESSING.items() if setting(key) in on}
    # "Gain" is the EM gain of Andor's cameras, and the analogue gain of Photometrics'.
    gain = number(setting("Gain" if setting("Output_Amplifier") else "MultiplierGain"))
    return cards if gain is None else cards | {"EMGAIN": gain}


def _place(found: Views, records: list[_Record], summary: dict[str, Any], pages: Pages) -> None:
    """Enter each page's place along the axes, and the names of the channels."""
    assert found.real is not None
    if not any(CHANNEL in record.place for record in records):
        names = dict.fromkeys(record.channel_name for record in records if record.channel_name)
        numbers, found.by_name = {name: n for n, name in enumerate(names)}, bool(names)
        for record in records:
            if record.channel_name:
                record.place[CHANNEL] = numbers[record.channel_name]
    for axis in _INDICES:
        along = np.array([record.place.get(axis, -1) for record in records])
        known = along[(along >= 0) & found.real]
        if len(known) == found.real.sum():
            found.axes[axis] = along
        elif known.size and axis != TIME:
            if np.ptp(known):
                raise cannot_tell_views(pages.name, "has lost Micro-Manager's record of a page")
            found.axes[axis] = np.full(len(records), known[0])
    places = {tuple(r.place.get(axis) for axis in _INDICES) for r in records if CHANNEL in r.place}
    found.complete = len(places) >= found.real.sum()
    no_time = TIME in found.axes and not found.axes[TIME].any()
    if no_time and (number(summary.get("Frames")) or 1) <= 1 and np.ptp(found.axes.get(SLICE, 0)):
        found.axes[TIME] = found.axes.pop(SLICE)
    if isinstance(listed := summary.get("ChNames"), list) and not found.by_name:
        found.names = {(None, n): str(name) for n, name in enumerate(listed)}
    found.names |= {(None, r.place[CHANNEL]): r.channel_name for r in records
                    if r.channel_name and CHANNEL in r.place}  # fmt: skip


def _clock(records: list[_Record], summary: dict[str, Any]) -> Clock:
    """Return the times. They are when the computer got a frame, just after its exposure ended."""
    exposures = np.array([record.exposure for record in records])
    ends = np.array([record.elapsed for record in records])
    received, origin, zone_known = _received(records)
    clock = Clock(origin, zone_known=zone_known, source="Micro-Manager stamps")
    if (ends > 0).any() or (len(ends) == 1 and ends[0] == 0):
        if origin is not None and np.isfinite(received - ends).any():
            # The frame that waited least before it was received tells the start best.
            origin += round(np.nanmin(received - ends) * instants.SECOND)
        begins_run = any(record.place.get(TIME) == 0 for record in records)
        clock = _with_start(replace(clock, origin=origin), summary, begins_run)
    elif origin is not None:
        ends = received
    else:
        return Clock(exposures=exposures)
    known = exposures[np.isfinite(exposures)]
    halves = np.nan_to_num(exposures, nan=np.median(known) if known.size else 0) / 2
    return replace(clock, middles=ends - halves, exposures=exposures)


def _with_start(clock: Clock, summary: dict[str, Any], begins_run: bool) -> Clock:
    """Take the summary's start if the frames bear it out, since all files of a run share that."""
    # Version 1.4 puts the day of the week between the date and the time.
    text = re.sub(r" [^\W\d]+\.? ", " ", str(summary.get("StartTime") or summary.get("Time")))
    if (start := instants.from_text(text)) is None:
        return clock
    if clock.origin is None or abs(clock.origin - start) <= _AGREEMENT:
        return replace(clock, origin=start, zone_known=instants.names_zone(text))
    # Later in a run, every frame of a file may have queued for a slow disk.
    return clock if begins_run or clock.origin < start else replace(clock, start_doubt=_WAITED)


def _received(records: list[_Record]) -> tuple[PerFrame, instants.Instant | None, bool]:
    """Return the seconds from the first time of receipt, that time, and whether it has a zone."""
    moments = [instants.from_text(record.received) for record in records]
    first = next((n for n, moment in enumerate(moments) if moment is not None), 0)
    origin = moments[first]
    seconds = [np.nan if m is None or origin is None else (m - origin) / 1e9 for m in moments]
    return np.array(seconds), origin, origin is None or instants.names_zone(records[first].received)
