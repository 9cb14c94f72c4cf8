"""A stack is the parts of one input, read as chunks of frames."""

from __future__ import annotations

import copy
import math
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

from emccdproc._utils.arrays import read_only
from emccdproc._utils.types import Array
from emccdproc.io.parts import ArrayPart, BinaryPart, Part, Reader, naming_damage

_SAMPLES_IN_HEAD = 2**22


@dataclass(frozen=True)
class Chunk:
    """Some frames as they were stored, with their places in the stack."""

    data: Array
    index: Array
    #: Seconds for each frame, NaN where unknown.
    exposure: Array
    mask: Array | None = None
    sigma: Array | None = None

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, frames: slice | Array) -> Chunk:
        fields = (self.data, self.index, self.exposure, self.mask, self.sigma)
        return Chunk(*(None if f is None else f[frames] for f in fields))  # type: ignore[arg-type]

    def copy(self) -> Chunk:
        """Return a chunk that shares no memory with the user's arrays."""
        return copy.deepcopy(self)

    def samples(self) -> Array:
        """Return the frames as kernels take them: uint16, or float32 with NaN gaps."""
        if self.data.dtype == np.uint16 and self.mask is None:
            return read_only(np.ascontiguousarray(self.data))
        with np.errstate(over="ignore"):
            values = self.data.astype(np.float32, order="C")
        if self.data.dtype.kind == "f":
            values[np.isinf(values)] = np.nan
        if self.mask is not None:
            values[self.mask] = np.nan
        return read_only(values)


def join(chunks: list[Chunk]) -> Chunk:
    """Return the chunks as one."""
    if len(chunks) == 1:
        return chunks[0]

    def joined(name: str, dtype: type) -> Array | None:
        arrays = [getattr(chunk, name) for chunk in chunks]
        if all(array is None for array in arrays):
            return None
        pairs = zip(arrays, chunks, strict=True)
        return np.concatenate([np.zeros(c.data.shape, dtype) if a is None else a for a, c in pairs])

    return Chunk(
        np.concatenate([chunk.data for chunk in chunks]),
        np.concatenate([chunk.index for chunk in chunks]),
        np.concatenate([chunk.exposure for chunk in chunks]),
        joined("mask", bool),
        joined("sigma", float),
    )


def head_length(shape: tuple[int, int], samples: int = _SAMPLES_IN_HEAD) -> int:
    """Return how many first frames are looked at before the pass."""
    pixels = math.prod(shape)
    return max(min(samples // pixels, 20_000), min(8, 4 * samples // pixels), 3)


def _side_reader(files: ExitStack, side: Part | None) -> Reader | None:
    """Read a mask or uncertainty, which may be one image for all frames."""
    if side is None:
        return None
    read = files.enter_context(side.open())
    if side.n_frames > 1:
        return read
    image = read(0, 1)
    return lambda start, stop: np.broadcast_to(image, (stop - start, *side.shape))


def _as_sigma(values: Array, kind: str) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return values ** {"std": 1, "var": 0.5, "ivar": -0.5}[kind]


class Stack:
    """
    Frames of one shape, from a list of parts or from a stream of them.

    A stream can be read once, though `head` may look at its start before that.
    """

    def __init__(self, parts: list[Part], stream: Iterator[Part] | None = None) -> None:
        self.parts, self._stream = parts, stream
        self.first = parts[0]
        self.shape = self.first.shape
        self.n_frames = None if stream else sum(part.n_frames for part in parts)

    def head(self, n_frames: int) -> Chunk:
        """Return up to so many first frames, with their uncertainty."""
        held = sum(part.n_frames for part in self.parts)
        while self._stream and held < n_frames and (part := next(self._stream, None)):
            self.parts.append(part)
            held += part.n_frames
        wanted = np.arange(min(n_frames, held))
        return next(_chunks(self.parts, len(wanted), wanted, with_sigma=True))

    def chunks(
        self, size: int, wanted: Array | None = None, *, with_sigma: bool = False
    ) -> Iterator[Chunk]:
        """Yield ``size`` frames at a time: all, or those in the sorted ``wanted``."""
        parts: Iterable[Part] = self.parts
        if self._stream:
            parts = chain(self.parts, self._stream)
        return _chunks(parts, size, wanted, with_sigma)

    @contextmanager
    def rereadable(self) -> Iterator[Stack]:
        """Give a stack that can be read twice: this one, or a stream's copy on disk."""
        if not self._stream:
            yield self
            return
        with tempfile.TemporaryDirectory(prefix="emccdproc-") as folder:
            yield Stack(self._spooled(Path(folder) / "frames"))

    def _spooled(self, path: Path) -> list[Part]:
        size = head_length(self.shape)
        sigma = self.head(size).sigma
        parts: list[Part] = []
        with path.open("wb") as file:

            def stored(array: Array) -> BinaryPart:
                part = BinaryPart(
                    self.first.name, len(array), self.shape, path, file.tell(), array.dtype
                )
                file.write(np.ascontiguousarray(array).data)
                return part

            for chunk in self.chunks(size):
                exposure = np.nan_to_num(chunk.exposure, nan=-1)
                edges = [0, *np.flatnonzero(np.diff(exposure)) + 1, len(chunk)]
                for start, stop in pairwise(edges):
                    run = chunk[start:stop]
                    part = stored(run.data)
                    seconds = None if exposure[start] < 0 else float(exposure[start])
                    part.info = replace(self.first.info, exposure=seconds)
                    part.mask = None if run.mask is None else stored(run.mask)
                    if sigma is not None and run.index[0] < size:
                        part.uncertainty = stored(sigma[start:stop])
                    parts.append(part)
        for name in ("header", "unit", "wcs", "from_camera"):
            setattr(parts[0], name, getattr(self.first, name))
        return parts


def _runs(wanted: Array | None, offset: int, n_frames: int) -> Iterable[tuple[int, int]]:
    """Return the wanted frames of a part as runs of neighbours."""
    if wanted is None:
        return [(0, n_frames)]
    low, high = np.searchsorted(wanted, (offset, offset + n_frames))
    frames = wanted[low:high] - offset
    if len(frames) < 2:
        return [(int(frame), int(frame) + 1) for frame in frames]
    runs = np.split(frames, np.flatnonzero(np.diff(frames) > 1) + 1)
    return [(int(run[0]), int(run[-1]) + 1) for run in runs]


def _chunks(
    parts: Iterable[Part], size: int, wanted: Array | None, with_sigma: bool
) -> Iterator[Chunk]:
    held: list[Chunk] = []
    room, offset = size, 0
    for part in parts:
        if wanted is not None and offset > wanted[-1]:
            break
        runs = _runs(wanted, offset, part.n_frames)
        with ExitStack() as files:
            if runs:
                read = files.enter_context(part.open())
                read_mask = _side_reader(files, part.mask)
                read_sigma = _side_reader(files, part.uncertainty if with_sigma else None)
            for start, end in runs:
                while start < end:
                    stop = min(end, start + room)
                    held.append(_chunk(part, offset, start, stop, read, read_mask, read_sigma))
                    room, start = room - (stop - start), stop
                    if not room:
                        whole, held, room = join(held), [], size
                        yield whole
                        del whole
        offset += part.n_frames
    if held:
        yield join(held)


def _chunk(
    part: Part,
    offset: int,
    start: int,
    stop: int,
    read: Reader,
    read_mask: Reader | None,
    read_sigma: Reader | None,
) -> Chunk:
    with nullcontext() if isinstance(part, ArrayPart) else naming_damage(part.name):
        data = read(start, stop)
    mask = None if read_mask is None else np.asarray(read_mask(start, stop), bool)
    if isinstance(data, np.ma.MaskedArray):
        mask = np.ma.getmaskarray(data) | (False if mask is None else mask)
        data = data.data
    exposure = part.info.exposure
    return Chunk(
        np.asarray(data, data.dtype.newbyteorder("=")),
        np.arange(offset + start, offset + stop),
        np.full(stop - start, np.nan if exposure is None else exposure),
        mask if mask is not None and mask.any() else None,
        read_sigma and _as_sigma(read_sigma(start, stop), part.uncertainty_type),
    )
