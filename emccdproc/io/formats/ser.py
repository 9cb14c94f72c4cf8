"""SER video files."""

import struct
from pathlib import Path

import numpy as np

from emccdproc.io.parts import BinaryPart, Part, camera_part

_HEADER = struct.Struct("<14s7i40s40s40s2q")


def part(path: Path, start: bytes) -> Part:
    """Describe the file's frames."""
    _, _, colour, flag, width, height, depth, n_frames, *names, _, _ = _HEADER.unpack_from(start)
    if not 1 <= depth <= 16 or n_frames < 0:
        raise KeyError(f"{n_frames} frames of {depth} bits")
    if colour:
        raise ValueError(f"'{path}' is a colour video. An EMCCD's frames are monochrome.")
    texts = (name.split(b"\0")[0].decode("latin-1").strip() for name in names)
    cards = zip(("OBSERVER", "INSTRUME", "TELESCOP"), texts, strict=True)
    dtype = "u1" if depth <= 8 else ">u2" if flag else "<u2"
    found = camera_part(path, n_frames, (height, width), _HEADER.size, dtype)
    found.header = {key: text for key, text in cards if text}
    found.limited_to(path.stat().st_size)
    if depth > 8 and found.n_frames:
        found.dtype = _byte_order(found)
    return found


def _byte_order(found: BinaryPart) -> np.dtype[np.uint16]:
    """
    Let the pixels overrule the header.

    The specification has 1 for little-endian, and most programs write the opposite.
    In the wrong order, read noise lands in the high byte and the frame is far rougher.
    """
    with found.open() as read:
        pixels = read(0, max(1, min(found.n_frames, 2**16 // found.frame_bytes))).ravel()
    as_read, swapped = np.abs(np.diff(np.array([pixels, pixels.byteswap()], float))).sum(axis=1)
    return found.dtype.newbyteorder() if swapped < as_read / 2 else found.dtype
