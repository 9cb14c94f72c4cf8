"""
Princeton Instruments SPE 2 and 3.

imageio's reader takes the metadata between SPE 3 frames for pixels, so the few
fields that locate the frames are read here.
"""

import re
import struct
from pathlib import Path
from typing import Any

import numpy as np

from emccdproc.io import instants
from emccdproc.io.clock import Clock
from emccdproc.io.formats import safe_xml, spe_footer
from emccdproc.io.parts import BinaryPart, Part, camera_part

HEADER_BYTES = 4100
#: From WinView's listing of the header.
_FIELDS = {
    "exposure": (10, "<f"),
    "date": (20, "9s"),
    "width": (42, "<H"),
    "type": (108, "<h"),
    "BackgroundCorrection": (150, "<H"),
    "local clock": (172, "6s"),
    "UTC clock": (179, "6s"),
    "orientation": (600, "<H"),
    "height": (656, "<H"),
    "accumulations": (668, "<i"),
    "footer": (678, "<Q"),
    "FlatfieldCorrection": (706, "<H"),
    "accumulations of the experiment": (1422, "<i"),
    "BlemishCorrection": (1436, "<H"),
    "CosmicRayCorrection": (1438, "<H"),
    "frames": (1446, "<i"),
    "regions": (1510, "<h"),
    "version": (1992, "<f"),
    "magic": (2996, "<i"),
}
_ROTATED, _REVERSED, _FLIPPED = 1, 2, 4
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
#: Zones run from 12 hours behind UTC to 14 ahead. Two clocks that differ by more than -10 and less
#: than 12 hours therefore cannot be on different days.
_SAME_DAY = (-10 * 3600 * instants.SECOND, 12 * 3600 * instants.SECOND)
_DTYPES = {0: "<f4", 1: "<i4", 2: "<i2", 3: "<u2", 5: "<f8", 6: "u1", 8: "<u4"}
_PIXEL_FORMATS = {
    "MonochromeUnsigned16": "<u2",
    "MonochromeUnsigned32": "<u4",
    "MonochromeFloating32": "<f4",
}


def _field(start: bytes, name: str) -> Any:
    offset, layout = _FIELDS[name]
    return struct.unpack_from(layout, start, offset)[0]


def recognises(start: bytes) -> bool:
    """Tell whether a file that begins so is SPE."""
    return len(start) == HEADER_BYTES and _field(start, "magic") == 0x01234567


def part(path: Path, start: bytes) -> Part:
    """Describe the file's frames."""
    name, size = f"'{path}'", path.stat().st_size
    if _field(start, "version") >= 3:
        return _version_3(name, path, _field(start, "footer"), size)
    _check_regions(name, _field(start, "regions"))
    n_frames, height, width = (_field(start, n) for n in ("frames", "height", "width"))
    dtype = _DTYPES[_field(start, "type")]
    found = camera_part(path, max(n_frames, 0), (height, width), HEADER_BYTES, dtype)
    # A count that was kept in 16 bits has wrapped if the file is longer by its period.
    held = (size - HEADER_BYTES) // found.frame_bytes
    if held > found.n_frames and (held - found.n_frames) % 65536 == 0:
        found.n_frames = held
    found.header, found.clock = _settings(start), _clock(start)
    return found.limited_to(size)


def _check_regions(name: str, count: int) -> None:
    if count > 1:
        raise ValueError(f"{name} holds {count} regions. Export one on its own.")


def _settings(start: bytes) -> dict[str, Any]:
    """Return the settings of version 2, under the names and in the words of version 3."""
    header: dict[str, Any] = {}
    if 0 < _field(start, "exposure") < np.inf:
        header["EXPTIME"] = float(f"{_field(start, 'exposure'):.7g}")
    added = max(_field(start, "accumulations"), _field(start, "accumulations of the experiment"))
    if added > 1:
        header[spe_footer.FRAMES_COMBINED] = str(added)
    for correction in spe_footer.CORRECTIONS:
        if _field(start, correction):
            header[spe_footer.card(correction)] = "True"
    bits = _field(start, "orientation") & (_ROTATED | _REVERSED | _FLIPPED)
    turns = {"Enabled": str(bool(bits))}
    if bits:
        turns["FlipHorizontally"] = str(bool(bits & _REVERSED))
        turns["FlipVertically"] = str(bool(bits & _FLIPPED))
        # The header does not say which way.
        turns["RotateClockwise"] = "rotated" if bits & _ROTATED else "0"
    return header | {spe_footer.card(spe_footer.ORIENTATION, k): v for k, v in turns.items()}


def _clock(start: bytes) -> Clock | None:
    """Return the start in version 2, which has one date for a local and a UTC clock."""
    local, utc = (_instant(start, clock) for clock in ("local clock", "UTC clock"))
    if local is None:
        return None if utc is None else Clock(utc, source="SPE header")
    if utc is not None and _SAME_DAY[0] < local - utc < _SAME_DAY[1]:
        return Clock(utc, source="SPE header")
    # Nothing says which clock the date goes with, and a guess could put UTC out by a day.
    return Clock(local, zone_known=False, source="SPE header")


def _instant(start: bytes, clock: str) -> instants.Instant | None:
    text = (_field(start, "date") + b" " + _field(start, clock)).decode("latin-1").lower()
    match = re.fullmatch(r"([ \d]?\d)(\w{3})(\d{4})\0? (\d\d)(\d\d)(\d\d)", text)
    if match is None or match[2] not in _MONTHS:
        return None
    day = f"{match[3]}-{_MONTHS.index(match[2]) + 1:02}-{int(match[1]):02}"
    return instants.from_text(f"{day}T{match[4]}:{match[5]}:{match[6]}")


def _version_3(name: str, path: Path, footer: int, size: int) -> Part:
    if not HEADER_BYTES <= footer < size:
        raise OSError(
            f"{name} is cut short before its footer, which alone gives the frames' "
            "layout, so 0 frames can be read. Copy it from the camera's computer again."
        )
    with path.open("rb") as file:
        file.seek(footer)
        root = safe_xml.parse(file.read(min(size - footer, safe_xml.LONGEST_XML + 1)))
    block = root.findall("{*}DataFormat/{*}DataBlock")[0]
    regions = block.findall("{*}DataBlock")
    _check_regions(name, len(regions))
    try:
        count, stride = (int(block.attrib[key]) for key in ("count", "stride"))
        height, width = (int(regions[0].attrib[key]) for key in ("height", "width"))
    except ValueError as error:
        raise KeyError(str(error)) from error
    dtype = np.dtype(_PIXEL_FORMATS[block.attrib["pixelFormat"]])
    if count < 0 or stride < height * width * dtype.itemsize or stride > size:
        raise KeyError(f"{count} frames with a stride of {stride} bytes")
    found = BinaryPart(
        name, count, (height, width), path, HEADER_BYTES, dtype, stride,
        header=spe_footer.settings(root), from_camera=True,
    ).limited_to(footer)  # fmt: skip
    found.clock = spe_footer.clock(root, block, found, footer)
    return found
