"""The pixels on a TIFF file's pages."""

import io
import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from emccdproc._utils import Array, Cube, Image
from emccdproc.io.parts import LARGEST_FRAME, Part, Reader

#: Stands for the start of pixels that have to be decoded.
ENCODED = -1
#: The numbers of a compression and of two predictors.
_LZW, _DIFFERENCES, _BYTE_DIFFERENCES = 5, 2, 3


def open_tiff(path: Path) -> Any:
    """Return a `tifffile.TiffFile` that has read no more than its first page's tags."""
    try:
        import tifffile
    except ImportError:
        raise OSError(
            f"'{path}' is a TIFF file, which needs tifffile. Install emccdproc's extra "
            "'all': pip install 'emccdproc[all]'."
        ) from None
    return tifffile.TiffFile(path, is_lsm=False, is_scanimage=False, is_ndpi=False)


def page_at(file: Any, directory: int) -> Any:
    """Return the `tifffile.TiffPage` at a place, without walking through the pages before it."""
    import tifffile

    if directory == file.pages.first.offset:
        return file.pages.first
    file.filehandle.seek(directory)
    return tifffile.TiffPage(file, index=1)


@dataclass
class ScatteredPart(Part):
    """Plain frames, each at a place of its own."""

    path: Path
    starts: Array
    dtype: np.dtype[Any]

    @contextmanager
    def open(self) -> Iterator[Reader]:
        with self.path.open("rb") as file:
            yield lambda start, stop: self._plain(file, self.starts[start:stop].tolist())

    def _plain(self, file: Any, starts: list[int]) -> Cube:
        frames = np.empty((len(starts), *self.shape), self.dtype)
        for frame, start in zip(frames, starts, strict=True):
            file.seek(start)
            if file.readinto(frame.view(np.uint8).data.cast("B")) < frame.nbytes:
                raise self.shrank()
        return frames.astype(self.dtype.newbyteorder("="), copy=False)


@dataclass
class PagesPart(ScatteredPart):
    """Frames of which some have to be decoded. Those have `ENCODED` for a start."""

    directories: Array

    @contextmanager
    def open(self) -> Iterator[Reader]:
        with open_tiff(self.path) as file:

            def frame(n: int) -> Image:
                if self.starts[n] != ENCODED:
                    return self._plain(file.filehandle, [int(self.starts[n])])[0]
                return self._decoded(page_at(file, int(self.directories[n])))

            yield lambda start, stop: np.stack([frame(n) for n in range(start, stop)])

    def _decoded(self, page: Any) -> Image:
        if page.shape != self.shape or page.tilelength * page.tilewidth > LARGEST_FRAME:
            raise KeyError(f"a page of shape {page.shape} in pieces of {page.chunks}")
        whole_bytes = page.bitspersample == 8 * page.dtype.itemsize and page.fillorder == 1
        if page.compression == _LZW and whole_bytes and page.predictor <= _BYTE_DIFFERENCES:
            return _from_lzw(page)
        try:
            return page.asarray()
        except (ImportError, NotImplementedError, ValueError) as error:
            if not isinstance(error, ImportError) and "imagecodecs" not in str(error):
                raise
            raise OSError(
                f"{self.name} is compressed or packed in a way that needs imagecodecs ({error}). "
                "Run 'pip install imagecodecs', or save the frames with LZW or no compression."
            ) from None


def _from_lzw(page: Any) -> Image:
    """
    Decode a page with Pillow, which is there already, whereas imagecodecs is a large download.

    Pillow knows few types of pixel, and turns pictures as their tags say, so it gets only bytes.
    """
    (height, width), dtype = page.shape, page.dtype
    rows, columns = page.chunks
    down, across = math.ceil(height / rows), math.ceil(width / columns)
    handle, pieces = page.parent.filehandle, []
    if len(page.dataoffsets) != down * across or sum(page.databytecounts) > handle.size:
        raise KeyError(f"{len(page.dataoffsets)} pieces of a page that has {down * across}")
    for offset, length in zip(page.dataoffsets, page.databytecounts, strict=True):
        handle.seek(offset)
        pieces.append(handle.read(length))
    # Tiles are all whole, so they stack as strips do.
    lines = down * across * rows if page.is_tiled else height
    data = _unpacked(pieces, rows, (lines, columns * dtype.itemsize))
    if page.predictor == _BYTE_DIFFERENCES:
        # Each line has the highest bytes of all its pixels first (Adobe's TIFF Technical Note 3).
        planes = data.cumsum(axis=1, dtype=np.uint8).reshape(lines, dtype.itemsize, columns)
        data = planes.swapaxes(1, 2).reshape(lines, -1).copy().view(f">u{dtype.itemsize}")
    else:
        data = data.view(f"{page.parent.byteorder}u{dtype.itemsize}")
    words = data.astype(f"u{dtype.itemsize}")
    if page.predictor == _DIFFERENCES:
        words = words.cumsum(axis=1, dtype=words.dtype)
    if page.is_tiled:
        words = words.reshape(down, across, rows, columns).swapaxes(1, 2).reshape(down * rows, -1)
    return words[:height, :width].view(dtype)


def _unpacked(strips: list[bytes], rows: int, shape: tuple[int, int]) -> Array:
    """Return the bytes in strips of so many rows, by way of a TIFF file of 8-bit pixels."""
    from PIL import TiffImagePlugin

    count, lengths = len(strips), [len(strip) for strip in strips]
    # The file has its 8 bytes of header, the strips' places and lengths, the strips, and its tags.
    first = 8 + 8 * count
    places = (first + np.cumsum([0, *lengths])).tolist()
    tags = {
        256: (1, shape[1]), 257: (1, shape[0]), 258: (1, 8), 259: (1, _LZW), 262: (1, 1),
        273: (count, 8 if count > 1 else first), 278: (1, rows),
        279: (count, 8 + 4 * count if count > 1 else lengths[0]),
    }  # fmt: skip
    content = [
        struct.pack(f"<4sI{2 * count}I", b"II*\0", places[-1], *places[:-1], *lengths),
        *strips,
        struct.pack("<H", len(tags)),
        *(struct.pack("<HHII", code, 4, *tag) for code, tag in tags.items()),
        bytes(4),
    ]
    with TiffImagePlugin.TiffImageFile(io.BytesIO(b"".join(content))) as image:
        return np.asarray(image)
