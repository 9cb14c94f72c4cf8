"""
FITS, plain or compressed.

Astropy parses the cards and unpacks tiles. Plain data are read here, straight into
each chunk: astropy would convert scaled data through floats and unpack a gzipped file
again for every chunk.
"""

import functools
import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from emccdproc._utils import Array, Cube, Header
from emccdproc._utils.compile import borrowing
from emccdproc.io.dialects import lookup, number
from emccdproc.io.extensions import frames_among
from emccdproc.io.fits_cards import BLOCK, from_cards, next_header
from emccdproc.io.parts import (
    BinaryPart,
    NoFramesError,
    Part,
    Reader,
    frames_and_shape,
    open_binary,
)

_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
#: bzip2 unpacks about so many bytes of a file in a second.
_QUICKLY_UNPACKED = 2**23
_LAYOUT_KEYS = (
    "XTENSION", "BITPIX", "NAXIS", *(f"NAXIS{n}" for n in range(1, 10)), "PCOUNT",
    "BSCALE", "BZERO", "BLANK",
)  # fmt: skip


@dataclass
class TiledPart(Part):
    """A tile-compressed image."""

    path: Path
    hdu: int

    @contextmanager
    def open(self) -> Iterator[Reader]:
        with fits.open(self.path, memmap=False) as hdus:
            image = hdus[self.hdu]
            leading = image.shape[:-2]

            def read(start: int, stop: int) -> Cube:
                if len(leading) == 0 or leading.count(self.n_frames) == 0:
                    frames = image.section[...].reshape(-1, *self.shape)[start:stop]
                else:
                    axis = leading.index(self.n_frames)
                    frames = image.section[(slice(None),) * axis + (slice(start, stop),)]
                return np.asarray(frames).reshape(-1, *self.shape)

            yield read


@borrowing
def _to_unsigned(values: Array) -> None:
    """Decode the commonest kind of file in place, ten times as fast as NumPy."""
    for n in range(values.size):
        values[n] = (values[n] << 8 | values[n] >> 8) ^ 0x8000


def _decode(stored: Cube, scale: float, zero: float, blank: float | None) -> Cube:
    """Apply BSCALE, BZERO and BLANK, keeping integers as integers."""
    size, integer = stored.dtype.itemsize, stored.dtype.kind != "f"
    missing = stored == blank if integer and blank is not None else None
    frames: Cube
    if stored.dtype == ">i2" and scale == 1 and zero == 2**15 and sys.byteorder == "little":
        frames = stored.view(np.uint16)
        _to_unsigned(frames.reshape(-1))
    elif integer and scale == 1 and zero == (-128 if size == 1 else 2 ** (8 * size - 1)):
        flipped = stored.view(f">u{size}") ^ np.array(1 << (8 * size - 1), f"u{size}")
        frames = flipped.view("i1") if size == 1 else flipped
    elif scale == 1 and zero == 0:
        frames = stored.astype(stored.dtype.newbyteorder("="))
    else:
        frames = stored.astype(float) * scale + zero
    return frames if missing is None else np.ma.array(frames, mask=missing)


def _whole_number(header: Header, key: str, default: int | None = None) -> int:
    value = lookup(header, key)
    value = default if value is None else value
    if not isinstance(value, int) or (value < 0 and key != "BITPIX"):
        raise KeyError(f"{key} = {value}")
    return value


def _axes(header: Header, prefix: str = "") -> tuple[int, ...]:
    count = _whole_number(header, f"{prefix}NAXIS")
    return tuple(_whole_number(header, f"{prefix}NAXIS{n}") for n in range(count, 0, -1))


def _unpack_to(file: Any, target: int) -> int:
    """Move to ``target`` in a compressed file, or to the end of its data if that comes first."""
    position = file.tell()
    try:
        while position < target and (piece := file.read1(min(target - position, 2**20))):
            position += len(piece)
    except EOFError:
        pass
    return int(position)


def _ends_in_header(file: Any) -> bool:
    position = file.tell()
    cut = file.read(8) == b"XTENSION" and file.seek(position) and next_header(file) is None
    file.seek(position)
    return bool(cut)


class _Layout(NamedTuple):
    """The bytes of an HDU's data and, if they are a plain image, how to read them."""

    size: int
    axes: tuple[int, ...] = ()
    dtype: np.dtype[Any] | None = None
    decode: Callable[[Array], Array] | None = None


@from_cards(_LAYOUT_KEYS)
def _layout(header: Header) -> _Layout:
    axes, bits = _axes(header), _whole_number(header, "BITPIX")
    size = (math.prod(axes) + _whole_number(header, "PCOUNT", 0) if axes else 0) * abs(bits) // 8
    if lookup(header, "XTENSION") not in (None, "IMAGE") or len(axes) < 2 or not all(axes):
        return _Layout(size)
    scale, zero, blank = (number(lookup(header, k)) for k in ("BSCALE", "BZERO", "BLANK"))
    decode = functools.partial(_decode, scale=scale or 1, zero=zero or 0, blank=blank)
    return _Layout(size, axes, np.dtype(_DTYPES[bits]), decode)


def _image(
    path: Path, compression: str | None, header: Header, layout: _Layout, index: int, offset: int
) -> Part | None:
    """Return the part for an HDU, or None if it holds no image."""
    name = f"'{path}'"
    if lookup(header, "ZIMAGE"):
        return TiledPart(name, *frames_and_shape(name, _axes(header, "Z")), path, index)
    if layout.dtype is None:
        return None
    place = *frames_and_shape(name, layout.axes), path, offset
    return BinaryPart(name, *place, layout.dtype, compression=compression, decode=layout.decode)


def parts(
    path: Path, compression: str | None, enough: Callable[[Part], bool] | None = None
) -> list[Part]:
    """
    Return a part for each image in the file, with its mask and uncertainty.

    To find the next header of a compressed file, all before it must be unpacked. That is not done
    if the file is large, and its first image is a cube and is ``enough``.
    """
    images: list[Part] = []
    primary, index, has_table, cut = None, -1, False, False
    with open_binary(path, compression) as file:
        stored = os.fstat(file.fileno()).st_size
        length, slow = (None, stored > _QUICKLY_UNPACKED) if compression else (stored, False)
        while (header := next_header(file)) is not None:
            index, offset, layout = index + 1, file.tell(), _layout(header)
            part = _image(path, compression, header, layout, index, offset)
            has_table |= part is None and "TFIELDS" in header
            if primary is not None:
                header.inherit(primary)
            elif lookup(primary := header, "EMFILE") == "model":
                raise NoFramesError(f"'{path}' is a model, and holds no frames. Pass it as model.")
            if part is not None:
                part.header, part.channel = header, index
                images.append(part)
                if slow and len(images) == 1 < part.n_frames and enough and enough(part):
                    break
            padded = offset + -(-layout.size // BLOCK) * BLOCK
            end = _unpack_to(file, padded) if length is None else file.seek(min(padded, length))
            if isinstance(part, BinaryPart):
                part.limited_to(end)
            elif part is not None and end < offset + layout.size:
                part.n_frames, part.promised = 0, part.n_frames
            if end < padded or end == length or (cut := not compression and _ends_in_header(file)):
                break
    if not (found := frames_among(images)):
        if has_table and not cut:
            raise NoFramesError(f"'{path}' holds no FITS image, only tables. Pass the frames.")
        raise ValueError(
            f"'{path}' holds no FITS image, or ends inside its header. Check that it is "
            "the file that the camera wrote."
        )
    if cut:
        found[-1].promised = found[-1].n_frames + 1
    return found
