"""SER video files. Rows stay as they are stored, with the top of the picture first."""

import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np

from emccdproc._utils import Array
from emccdproc.io.formats import ser_times
from emccdproc.io.parts import BinaryPart, Part, camera_part

_HEADER = struct.Struct("<14s7i40s40s40s2q")
_STAMP = np.dtype("<i8")
#: These bound the search for a trailer, which in a file of tiny frames could begin in many places.
_PLACES_TRIED, _STAMPS_TRIED = 10_000, 64


def part(path: Path, start: bytes) -> Part:
    """Describe the file's frames."""
    fields = _HEADER.unpack_from(start)
    _, _, colour, flag, width, height, depth, n_frames, *names, local, utc = fields
    if not 1 <= depth <= 16 or n_frames < 0:
        raise KeyError(f"{n_frames} frames of {depth} bits")
    if colour:
        raise ValueError(f"'{path}' is a colour video. An EMCCD's frames are monochrome.")
    texts = (name.split(b"\0")[0].decode("latin-1").strip() for name in names)
    cards = zip(("OBSERVER", "INSTRUME", "TELESCOP"), texts, strict=True)
    dtype = "u1" if depth <= 8 else ">u2" if flag else "<u2"
    found = camera_part(path, n_frames, (height, width), _HEADER.size, dtype)
    found.header = {key: text for key, text in cards if text}
    size = path.stat().st_size
    with path.open("rb") as file:
        if not n_frames:
            _count_by_size(found, file, size)
        found.limited_to(size)
        stamps = _trailer(found, file, found.n_frames, found.n_frames)
    # What follows the last whole frame of a file that was cut among its frames is pixels.
    cut = found.n_frames < n_frames
    found.clock = ser_times.clock(stamps[:0] if cut else stamps, local, utc)
    if depth > 8 and found.n_frames:
        found.dtype = _byte_order(found)
    return found


def _trailer(found: BinaryPart, file: BinaryIO, n_frames: int, most: int) -> Array:
    """Return up to ``most`` stamps from behind so many frames."""
    file.seek(found.offset + n_frames * found.frame_bytes)
    content = file.read(most * _STAMP.itemsize)
    return np.frombuffer(content, _STAMP, len(content) // _STAMP.itemsize)


def _count_by_size(found: BinaryPart, file: BinaryIO, size: int) -> None:
    """
    Count the frames of a recorder that never came back to write their number.

    Only a whole trailer shows that the run had ended. Any other file counts as cut short.
    """
    body, with_stamp = size - found.offset, found.frame_bytes + _STAMP.itemsize
    fewest, most = -(-body // with_stamp), body // found.frame_bytes
    found.n_frames = most
    for n_frames in range(fewest, most + 1)[:_PLACES_TRIED]:
        if ser_times.begins_trailer(_trailer(found, file, n_frames, _STAMPS_TRIED)):
            found.n_frames = n_frames
            if n_frames * with_stamp == body:
                return
            break
    if body:
        found.promised = found.n_frames + 1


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
