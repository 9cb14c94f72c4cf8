"""Andor SIF, through sif-parser. The ``.sifx`` of a spool is such a file without its pixels."""

import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from emccdproc._utils import PerFrame, Shape, warn
from emccdproc.io.clock import Clock
from emccdproc.io.dialects import number
from emccdproc.io.instants import SECOND, from_unix
from emccdproc.io.parts import Part, camera_part

_CARDS = {
    "EXPTIME": "ExposureTime",
    "KCT": "CycleTime",
    "NUMACC": "AccumulatedCycles",
    "EMGAIN": "GainDAC",
    "READTIME": "PixelReadoutTime",
    "HEAD": "DetectorType",
    "HBIN": "xbin",
    "VBIN": "ybin",
}
INSTALL = "Install emccdproc's extra 'all': pip install 'emccdproc[all]'."
# Stamps are microseconds in 32 bits, so they start again after 71.6 minutes.
_WRAP = 2**32
# The XML at the end takes under 2 kB for each of a file's five kinds of image.
_TAIL_BYTES = 2**16
# The third line has so many fields in real files of versions 65564 to 65567, in some 250 bytes.
_FIELDS, _LINE_BYTES = 77, 1024
# Near its end stand eleven numbers that match the cards from SPSNFLTR to FRMCNT in Solis's FITS.
# These places are inferred from that, since every real file has had its filters off.
_FILTER_FIELDS = {"SPSNFLTR": -12, "PCNTENLD": -10, "AVGFTRMD": -4}


@dataclass(frozen=True)
class SifHeader:
    """All that a SIF file says besides its pixels."""

    n_frames: int
    shape: Shape
    offset: int
    cards: dict[str, Any]
    unit: str
    clock: Clock


class _StrictFile(io.BufferedReader):
    """Raises at the end of the file, where sif-parser would loop for ever."""

    def read(self, size: int | None = -1, /) -> bytes:
        piece = super().read(size if size is None else min(size, 2**24))
        if size and not piece:
            raise EOFError("it ends inside its header")
        return piece


def part(path: Path) -> Part:
    """Describe the file's frames."""
    header = read_header(path)
    if header is None:
        raise OSError(f"'{path}' is an Andor SIF file, which needs sif-parser. {INSTALL}")
    found = camera_part(path, header.n_frames, header.shape, header.offset, "<f4")
    found.header, found.unit, found.clock = header.cards, header.unit, header.clock
    return found.limited_to(path.stat().st_size)


def read_header(path: Path) -> SifHeader | None:
    """Return the file's header, or None if sif-parser is not installed."""
    try:
        # The public np_open allocates whatever the header claims; this only parses it.
        from sif_parser._sif_open import _open
    except ImportError:
        return None
    with _StrictFile(io.FileIO(path)) as file:
        start = file.peek(_LINE_BYTES)[:_LINE_BYTES]
        try:
            _, (width, height), n_frames, info = _open(file)
        except (ValueError, UnboundLocalError) as error:
            raise EOFError(f"its header cannot be read: {error}") from error
        if n_frames < 0:
            raise EOFError(f"its header claims {n_frames} frames")
        file.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
        tail = file.read(_TAIL_BYTES)
    cards = {key: info[name] for key, name in _CARDS.items() if name in info} | _filters(start)
    unit, clock = info["DataType"].decode("latin-1"), _clock(path, info, n_frames, tail)
    return SifHeader(n_frames, (height, width), info["offset"], cards, unit, clock)


def _filters(start: bytes) -> dict[str, float]:
    fields = start.split(b"\n")[2].decode("latin-1").split(" ")
    places = _FILTER_FIELDS if len(fields) == _FIELDS else {}
    return {key: value for key, place in places.items() if (value := number(fields[place]))}


def _clock(path: Path, info: dict[str, Any], n_frames: int, tail: bytes) -> Clock:
    # The header has whole seconds. Later versions add the rest in the XML, first for the frames.
    milliseconds = re.search(rb"<mSec>\s*(\d{1,3})\s*</mSec>", tail)
    fraction = int(milliseconds[1]) * SECOND // 1000 if milliseconds else 0
    origin = from_unix(info["ExperimentTime"] * SECOND + fraction)
    exposure, cycle = (max(number(info[name]) or 0, 0) for name in ("ExposureTime", "CycleTime"))
    stamps = np.fromiter((info[f"timestamp_of_{n}"] for n in range(n_frames)), float, n_frames)
    starts = _starts(path, stamps, cycle)
    if starts is None:
        return Clock(origin, cycle or None, source="SIF start and cycle")
    return Clock(origin, cycle or None, starts + exposure / 2, source="SIF stamps")


def _starts(path: Path, stamps: PerFrame, cycle: float) -> PerFrame | None:
    """Return the seconds to each frame's start, or None if the stamps do not tell them."""
    if not stamps.any():
        return None
    # Only the first frame can start at 0. A later 0 is a stamp that was never filled in.
    stamped = np.union1d(0, np.flatnonzero(stamps))
    steps, expected = np.diff(stamps[stamped]), np.diff(stamped) * cycle * 1e6
    wraps = np.maximum(np.rint((expected - steps) / _WRAP), 0)
    steps += wraps * _WRAP
    # A step back that the nearest number of wraps does not mend is no wrap.
    if (steps < 0).any():
        warn(
            f"The time stamps of '{path}' run backwards, so its frames are timed by their cycle. "
            "If there were gaps between them, copy the file from the camera's computer again."
        )
        return None
    starts = np.full(len(stamps), np.nan)
    starts[stamped] = (stamps[0] + np.r_[0, np.cumsum(steps)]) / 1e6
    return starts
