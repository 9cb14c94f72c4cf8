"""Small windows of a stack's frames, read without the rest where the file allows."""

from collections.abc import Generator, Iterator

import numpy as np

from emccdproc._utils import Array, Cube
from emccdproc.io.chunks import Chunk
from emccdproc.io.parts import BinaryPart, naming_damage
from emccdproc.io.stack import Stack

# A separate read costs as much as copying about so many more bytes.
_BYTES_PER_READ = 2**14
# Whoever steps back mostly does so by less than a block.
_KEPT_BLOCKS = 2


class WindowReader:
    """Reads frames in any order, and fastest in their own. Close it after use."""

    def __init__(self, stack: Stack, block_length: int) -> None:
        self._stack, self._size = stack, block_length
        self._edges = np.cumsum([0, *(part.n_frames for part in stack.parts)])
        self._plain = [
            part
            for part in stack.parts
            if isinstance(part, BinaryPart) and part.compression is None and part.mask is None
        ]
        self._kept: dict[int, Chunk] = {}
        self._blocks: Generator[Chunk, None, None] | None = None
        self._next = 0

    def close(self) -> None:
        """Close the file that is being read."""
        if self._blocks is not None:
            self._blocks.close()

    def frames(self, start: int, stop: int) -> Iterator[Chunk]:
        """Yield the whole frames from ``start`` up to ``stop``, a block or less at a time."""
        for number in range(start // self._size, (stop - 1) // self._size + 1):
            first = number * self._size
            yield self._block(number)[max(start - first, 0) : stop - first]

    def windows(self, start: int, stop: int, rows: Array, columns: Array) -> Iterator[list[Chunk]]:
        """
        Yield a chunk for each window, for some of the frames at a time.

        The ``rows`` and ``columns`` are on the detector, and are given by window, frame and place.
        They may have one entry for all frames.
        """
        heights = np.ptp(rows, axis=(1, 2)) + 1
        if len(self._plain) == len(self._stack.parts):
            row_bytes = self._stack.shape[1] * self._plain[0].dtype.itemsize
            if (heights * row_bytes + _BYTES_PER_READ).sum() < self._plain[0].frame_bytes:
                yield from self._from_bands(start, stop, rows, columns)
                return
        for block in self.frames(start, stop):
            own = block.index - start if rows.shape[1] > 1 else slice(None)
            yield [
                Chunk(
                    _cut(block.data, *at), block.index, block.exposure,
                    None if block.mask is None else _cut(block.mask, *at),
                )
                for at in zip(rows[:, own], columns[:, own], strict=True)
            ]  # fmt: skip

    def _block(self, number: int) -> Chunk:
        if number not in self._kept:
            if self._blocks is None or number != self._next:
                self.close()
                wanted = np.arange(number * self._size, self._edges[-1]) if number else None
                self._blocks = self._stack.chunks(self._size, wanted)
            if len(self._kept) == _KEPT_BLOCKS:
                del self._kept[next(iter(self._kept))]
            self._kept[number], self._next = next(self._blocks), number + 1
        return self._kept[number]

    def _from_bands(
        self, start: int, stop: int, rows: Array, columns: Array
    ) -> Iterator[list[Chunk]]:
        """Read only the rows that the windows lie in."""
        first = start
        while first < stop:
            number = int(np.searchsorted(self._edges, first, "right")) - 1
            index = np.arange(first, min(stop, self._edges[number + 1], first + self._size))
            own = index - start if rows.shape[1] > 1 else slice(None)
            part, exposure, chunks = self._plain[number], np.full(len(index), np.nan), []
            for y, x in zip(rows[:, own], columns[:, own], strict=True):
                band = _band(part, index - self._edges[number], int(y.min()), int(y.max()) + 1)
                data = _cut(band, y - y.min(), x)
                data = data if part.decode is None else part.decode(np.ascontiguousarray(data))
                data = np.asarray(data, data.dtype.newbyteorder("="))
                chunks.append(Chunk(data, index, exposure))
            yield chunks
            first += len(index)


def _band(part: BinaryPart, frames: Array, top: int, bottom: int) -> Cube:
    """Return some rows of some frames, as they are stored."""
    row_bytes = part.shape[1] * part.dtype.itemsize
    band = np.empty((len(frames), (bottom - top) * row_bytes), np.uint8)
    places = part.offset + top * row_bytes + frames * (part.stride or part.frame_bytes)
    with naming_damage(part.name), part.path.open("rb", buffering=0) as file:
        for place, target in zip(places.tolist(), band, strict=True):
            file.seek(place)
            done = file.readinto(target.data)
            while done < len(target):
                if not (more := file.readinto(target[done:].data)):
                    raise part.shrank()
                done += more
    return band.view(part.dtype).reshape(len(frames), bottom - top, -1)


def _cut(frames: Cube, rows: Array, columns: Array) -> Cube:
    if len(rows) > 1:
        return frames[np.arange(len(frames))[:, None, None], rows[:, :, None], columns[:, None]]
    (y,), (x,) = rows, columns
    box = frames[:, y[0] : y[-1] + 1, x[0] : x[-1] + 1]
    box = box if box.shape[1] == len(y) else box.take(y - y[0], axis=1)
    return box if box.shape[2] == len(x) else box.take(x - x[0], axis=2)
