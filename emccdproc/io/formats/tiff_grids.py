"""The descriptions of ImageJ and of tifffile, whose pages run through a grid of axes."""

import json
import math
import re
from dataclasses import dataclass

import numpy as np

from emccdproc._utils import Shape
from emccdproc.io.clock import Clock
from emccdproc.io.dialects import number
from emccdproc.io.formats.tiff_views import CHANNEL, MOST_CHANNELS, POSITION, SLICE, TIME, Views

#: tifffile's letters. It has R for regions and M for mosaics, and its users write P for positions.
_AXES = {"T": TIME, "C": CHANNEL, "Z": SLICE, "R": POSITION, "M": POSITION, "P": POSITION}
_IMAGEJ_AXES = {"c": (CHANNEL, "channels"), "z": (SLICE, "slices"), "t": (TIME, "frames")}
_NAMES_AXES = re.compile(rb'channels=|hyperstack=|"axes"|\[(\d+, ){3}')
#: The version that tifffile signs its ImageJ files with.
_TIFFFILES_IMAGEJ = "1.11a"
#: ImageJ's unit of time is free text, in which it escapes the sign for micro.
_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "usec", "µs", "µsec", "\\u00b5s", "\\u00b5sec"), 1e-6),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
}


@dataclass(frozen=True)
class Grid:
    """A block of pages that one description tells of."""

    n_pages: int
    #: Names and lengths, from the axis that changes slowest.
    axes: tuple[tuple[str, int], ...] = ()
    cycle: float | None = None
    imagej: bool = False
    #: tifffile may leave out the tags of all pages but the first.
    truncated: bool = False
    damaged: bool = False


def described(description: bytes, shape: Shape) -> Grid | None:
    """Return the grid in a description, or None if it is of another kind."""
    try:
        if description.startswith((b"ImageJ=", b"SCIFIO=")):
            return _imagej(description.decode("latin-1"))
        if description.startswith(b"{") and b'"shape":' in description:
            return _shaped(description, shape)
    except (KeyError, ValueError):
        # That matters only if it named axes, and if no other metadata does.
        return Grid(1, damaged=True) if _NAMES_AXES.search(description) else None
    return None


def views(blocks: list[tuple[int, Grid]], n_pages: int) -> Views:
    """Return the views of a file from its grids, each of which comes with its first page."""
    found = Views()
    ends = [*(start for start, _ in blocks[1:]), n_pages]
    for (start, grid), end in zip(blocks, ends, strict=False):
        rest = np.arange(end - start)
        for axis, length in reversed(grid.axes):
            rest, places = np.divmod(rest, length)
            if axis != TIME and length > 1:
                if axis not in found.axes:
                    found.axes[axis] = np.zeros(n_pages, np.int64)
                # Several axes of one kind count as one.
                found.axes[axis][start:end] = found.axes[axis][start:end] * length + places
    if blocks and blocks[0][1].cycle:
        found.clock = Clock(cycle=blocks[0][1].cycle, source="ImageJ frame interval")
    return found


def _imagej(text: str) -> Grid:
    values = dict(line.strip().partition("=")[::2] for line in text.splitlines())
    lengths = {axis: _count(values.get(key, "1")) for axis, key in _IMAGEJ_AXES.values()}
    n_pages = _count(values["images"]) if "images" in values else math.prod(lengths.values())
    if sum(length > 1 for length in lengths.values()) < 2 and lengths[CHANNEL] == 1:
        lengths = {CHANNEL: 1, SLICE: 1, TIME: n_pages}
    elif n_pages != math.prod(lengths.values()):
        raise KeyError(f"{n_pages} images on axes of {lengths}")
    # ImageJ calls the planes of any plain stack slices.
    if lengths[TIME] == 1:
        lengths[TIME], lengths[SLICE] = lengths[SLICE], 1
    by_default = values.get("ImageJ") == _TIFFFILES_IMAGEJ and values.get("mode") == "grayscale"
    if by_default and n_pages == lengths[CHANNEL] > MOST_CHANNELS:
        lengths[TIME], lengths[CHANNEL] = n_pages, 1
    order = values.get("order", "").lower()
    order = order if sorted(order) == sorted(_IMAGEJ_AXES) else "czt"
    axes = [_IMAGEJ_AXES[letter][0] for letter in reversed(order)]
    interval = number(values.get("finterval")) or 0.0
    cycle = interval * _SECONDS.get(values.get("tunit", "s").lower(), 0.0)
    return Grid(n_pages, tuple((a, lengths[a]) for a in axes), max(cycle, 0) or None, imagej=True)


def _count(value: object) -> int:
    count = number(value)
    if count is None or not count.is_integer() or not 0 <= count < 2**63:
        raise KeyError(f"an axis of length {value!r}")
    return max(int(count), 1)


def _shaped(description: bytes, shape: Shape) -> Grid | None:
    values = json.loads(description)
    if not isinstance(values.get("shape"), list):
        return None
    lengths, letters = [_count(length) for length in values["shape"]], values.get("axes")
    n_pages = math.prod(lengths) // math.prod(shape)
    if not isinstance(letters, str) or len(letters) != len(lengths):
        letters = "Q" * len(lengths)
    axes = [(_AXES.get(a, ""), n) for a, n in zip(letters.upper(), lengths, strict=True)]
    while math.prod(length for _, length in axes) > max(n_pages, 1):
        axes.pop()
    if math.prod(length for _, length in axes) != n_pages:
        axes = []
    # Without a time axis the first nameless one is time, or else the slices are.
    axes = [(axis, length) for axis, length in axes if length > 1 or axis == TIME]
    names = [axis for axis, _ in axes]
    if (time := next((axis for axis in (TIME, "", SLICE) if axis in names), None)) is not None:
        axes[names.index(time)] = TIME, axes[names.index(time)][1]
    # Any other nameless axis may be anything, and as channels its pages are not mixed unasked.
    named = tuple((axis or CHANNEL, length) for axis, length in axes)
    return Grid(max(n_pages, 1), named, truncated=bool(values.get("truncated")))
