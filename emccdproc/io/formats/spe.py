"""
Princeton Instruments SPE 2 and 3.

imageio's reader takes the metadata between SPE 3 frames for pixels, so the few
fields that locate the frames are read here.
"""

import struct
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from emccdproc.io.parts import BinaryPart, Part, camera_part

HEADER_BYTES = 4100
_FIELDS = {
    "exposure": (10, "<f"),
    "width": (42, "<H"),
    "type": (108, "<h"),
    "height": (656, "<H"),
    "footer": (678, "<Q"),
    "frames": (1446, "<i"),
    "version": (1992, "<f"),
    "magic": (2996, "<i"),
}
_DTYPES = {0: "<f4", 1: "<i4", 2: "<i2", 3: "<u2", 5: "<f8", 6: "u1", 8: "<u4"}
_PIXEL_FORMATS = {
    "MonochromeUnsigned16": "<u2",
    "MonochromeUnsigned32": "<u4",
    "MonochromeFloating32": "<f4",
}
_ADC_SETTINGS = ("EMGain", "Quality", "Speed", "AnalogGain")
_LONGEST_FOOTER = 2**26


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
    n_frames, height, width = (_field(start, n) for n in ("frames", "height", "width"))
    dtype = _DTYPES[_field(start, "type")]
    found = camera_part(path, max(n_frames, 0), (height, width), HEADER_BYTES, dtype)
    # A count that was kept in 16 bits has wrapped if the file is longer by its period.
    held = (size - HEADER_BYTES) // found.frame_bytes
    if held > found.n_frames and (held - found.n_frames) % 65536 == 0:
        found.n_frames = held
    if _field(start, "exposure") > 0:
        found.header = {"EXPTIME": float(f"{_field(start, 'exposure'):.7g}")}
    return found.limited_to(size)


def _version_3(name: str, path: Path, footer: int, size: int) -> Part:
    if not HEADER_BYTES <= footer < size:
        raise OSError(
            f"{name} is cut short before its footer, which alone gives the frames' "
            "layout, so 0 frames can be read. Copy it from the camera's computer again."
        )
    with path.open("rb") as file:
        file.seek(footer)
        root = ElementTree.fromstring(file.read(_LONGEST_FOOTER))
    block = root.findall("{*}DataFormat/{*}DataBlock")[0]
    regions = block.findall("{*}DataBlock")
    if len(regions) > 1:
        raise ValueError(f"{name} holds {len(regions)} regions. Export one on its own.")
    try:
        count, stride = (int(block.attrib[key]) for key in ("count", "stride"))
        height, width = (int(regions[0].attrib[key]) for key in ("height", "width"))
    except ValueError as error:
        raise KeyError(str(error)) from error
    header: dict[str, Any] = {
        f"PI Camera Adc {key}": text
        for key in _ADC_SETTINGS
        if (text := root.findtext(f".//{{*}}Adc/{{*}}{key}"))
    }
    if milliseconds := root.findtext(".//{*}ShutterTiming/{*}ExposureTime"):
        header["EXPTIME"] = float(milliseconds) / 1000
    dtype = np.dtype(_PIXEL_FORMATS[block.attrib["pixelFormat"]])
    if count < 0 or stride < height * width * dtype.itemsize or stride > size:
        raise KeyError(f"{count} frames with a stride of {stride} bytes")
    return BinaryPart(
        name, count, (height, width), path, HEADER_BYTES, dtype, stride,
        header=header, from_camera=True,
    ).limited_to(footer)  # fmt: skip
