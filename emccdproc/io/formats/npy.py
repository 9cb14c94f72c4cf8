"""NumPy's own files, of one frame or a cube."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy_format

from emccdproc.io.parts import BinaryPart, Part, Reader, frames_and_shape

#: NumPy's own limit on a header is 10,000 bytes, but it reads what a file claims before it checks.
_LONGEST_HEADER = 2**14


@dataclass
class FortranPart(Part):
    """A cube in Fortran's order, which keeps together the values that one pixel takes."""

    path: Path
    offset: int
    dtype: np.dtype[Any]
    #: The frames that were written, also if fewer are whole.
    written: int

    @contextmanager
    def open(self) -> Iterator[Reader]:
        step = self.written * self.dtype.itemsize
        strides = (self.dtype.itemsize, step, step * self.shape[0])
        content = np.memmap(self.path, mode="r")
        try:
            cube = np.ndarray(
                (self.n_frames, *self.shape), self.dtype, content, self.offset, strides
            )
        except (TypeError, ValueError):
            raise self.shrank() from None
        yield lambda start, stop: cube[start:stop].astype(self.dtype.newbyteorder("="), order="C")


def part(path: Path) -> Part:
    """Describe the file's frames."""
    name, size = f"'{path}'", path.stat().st_size
    with path.open("rb") as file:
        start = io.BytesIO(file.read(_LONGEST_HEADER))
    axes, fortran, dtype = _header(start)
    if dtype.kind not in "uif":
        raise ValueError(f"{name} must hold real numbers, got {dtype}. Save the frames alone.")
    n_frames, shape = frames_and_shape(name, axes)
    if not fortran:
        return BinaryPart(name, n_frames, shape, path, start.tell(), dtype).limited_to(size)
    # A frame is whole if the last pixel's run of values reaches it.
    whole = (size - start.tell()) // dtype.itemsize - n_frames * (math.prod(shape) - 1)
    found = FortranPart(name, n_frames, shape, path, start.tell(), dtype, n_frames)
    if whole < n_frames:
        found.n_frames, found.promised = max(whole, 0), n_frames
    return found


def _header(start: io.BytesIO) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    version = npy_format.read_magic(start)
    # Version 3 differs from 2 only in how it encodes the names of fields, and frames have none.
    read = {
        (1, 0): npy_format.read_array_header_1_0,
        (2, 0): npy_format.read_array_header_2_0,
        (3, 0): npy_format.read_array_header_2_0,
    }[version]
    axes, fortran, dtype = read(start)
    if any(length < 0 for length in axes):
        raise KeyError(f"shape {axes}")
    return axes, fortran, dtype
