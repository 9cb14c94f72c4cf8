"""A stack is the parts of one input, read as chunks of frames."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from emccdproc._utils import Array, Cube, FrameNumbers, Mask, PerFrame, Shape, Shifts
from emccdproc._utils.arrays import read_only
from emccdproc._utils.runs import edges_of
from emccdproc._utils.validators import check_choice
from emccdproc.io.instants import UNKNOWN
from emccdproc.io.parts import ArrayPart, BinaryPart, Part, Reader, naming_damage
from emccdproc.io.placing import Aligning, Step
from emccdproc.io.pointing import Offset
from emccdproc.io.wrapped import unwrap

_SAMPLES_IN_HEAD = 2**22
_SIGMA_POWERS = {"std": 1, "var": 0.5, "ivar": -0.5}
#: Values beyond these stand for "no data". No ADC has 24 bits, which is also as far as float32
#: holds whole ADU. In other units, sums of squares would soon overflow float32.
LARGEST_ADU, LARGEST_VALUE = 2.0**24, 2.0**48


@dataclass(frozen=True)
class Chunk:
    """Some frames as they were stored, with their places in the stack."""

    data: Cube
    index: FrameNumbers
    #: Seconds for each frame, NaN where unknown.
    exposure: PerFrame
    mask: Mask | None = None
    sigma: Cube | None = None
    shifts: Shifts | None = None
    #: Whether each frame equals the one before it, once that has been looked at.
    repeated: Mask | None = None
    #: The instant at the middle of each exposure, or `UNKNOWN`.
    time: PerFrame | None = None
    #: The shifts that the frames' own WCS asks for, if it differs from the first frame's.
    offsets: Shifts | None = None

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, frames: slice | Array) -> Chunk:
        return Chunk(**{k: v[frames] for k, v in vars(self).items() if v is not None})

    def copy(self) -> Chunk:
        """Return a chunk that shares no memory with the user's arrays."""
        return Chunk(**{k: v.copy() for k, v in vars(self).items() if v is not None})

    def samples(self, largest: float = LARGEST_ADU) -> Cube:
        """Return the frames as kernels take them: uint16, or float32 with NaN gaps."""
        if self.data.dtype == np.uint16 and self.mask is None:
            return read_only(np.ascontiguousarray(self.data))
        with np.errstate(over="ignore"):
            values = self.data.astype(np.float32, order="C", copy=self.mask is not None)
        if not -largest < np.fmin.reduce(values, None) <= np.fmax.reduce(values, None) < largest:
            values = np.where(np.abs(values) >= largest, np.float32(np.nan), values)
        if self.mask is not None:
            values[self.mask] = np.nan
        if self.data.dtype.kind == "i" and self.data.dtype.itemsize == 2:
            unwrap(values)
        return read_only(values)


def join(chunks: list[Chunk]) -> Chunk:
    """Return the chunks as one. A mask, error or shift that only some have is zero in the rest."""
    if len(chunks) == 1:
        return chunks[0]
    joined = {}
    for name in vars(chunks[0]):
        arrays = [getattr(chunk, name) for chunk in chunks]
        if (like := next((array for array in arrays if array is not None), None)) is not None:
            for n in [n for n, array in enumerate(arrays) if array is None]:
                arrays[n] = np.zeros((len(chunks[n]), *like.shape[1:]), like.dtype)
            joined[name] = np.concatenate(arrays)
    return Chunk(**joined)


def head_length(shape: Shape, samples: int = _SAMPLES_IN_HEAD) -> int:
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


class Stack:
    """
    Frames of one shape, from a list of parts or from a stream of them.

    A stream can be read once, though `head` may look at its start before that.
    """

    def __init__(
        self, parts: list[Part], stream: Iterator[Part] | None = None, shifts: Shifts | None = None,
        *, first: Part | None = None, numbers: FrameNumbers | None = None,
    ) -> None:  # fmt: skip
        self.parts, self._stream, self.shifts = parts, stream, shifts
        #: The first part as given, which has the header, and the numbers of sorted frames.
        self.first, self.numbers = first or parts[0], numbers
        self.shape = self.first.shape
        self.n_frames = None if stream else sum(part.n_frames for part in parts)

    @property
    def name(self) -> str:
        """What to call all the frames in a message."""
        several = self.first.name != self.first.plain_name and len({p.name for p in self.parts}) > 1
        return f"{self.first.name} and the other files" if several else self.first.name

    def all_parts(self) -> Iterator[Part]:
        """Yield the parts. That uses up a stream."""
        return chain(self.parts, self._stream or ())

    def mapped(self, step: Step) -> Stack:
        """Return the stack whose parts pass a step: now, or in a stream as they come."""
        parts, stream = list(map(step, self.parts)), self._stream and map(step, self._stream)
        first = None if self.first is self.parts[0] else self.first
        return Stack(parts, stream, self.shifts, first=first, numbers=self.numbers)

    def offsets(self) -> Shifts:
        """Return the shift that each frame's own WCS asks for, which is zero if it has none."""
        shifts = [p.offset_on_sky.shift if p.offset_on_sky else (0.0, 0.0) for p in self.parts]
        return np.repeat(shifts, [part.n_frames for part in self.parts], axis=0)

    def shifted(self, shifts: Any, upsample: int = 1) -> Stack:
        """Return the stack whose chunks carry the user's ``shifts``, if there are any."""
        if shifts is None:
            return self
        if isinstance(shifts, str):
            check_choice("shifts, if it is not an array,", shifts.lower(), ["wcs"])
            return self.mapped(Aligning(upsample))
        shifts = np.array(shifts, float)
        if shifts.ndim != 2 or shifts.shape[1] != 2 or not np.isfinite(shifts).all():
            raise ValueError(
                "shifts must be finite numbers of shape (n_frames, 2), as (dy, dx); got "
                f"shape {shifts.shape}. Leave out frames whose shift is unknown."
            )
        held = sum(part.n_frames for part in self.parts)

        def check(n_frames: int, ended: bool) -> None:
            if n_frames > len(shifts) or (ended and n_frames < len(shifts)):
                raise ValueError(
                    f"shifts has {len(shifts)} rows for {'' if ended else 'at least '}{n_frames} "
                    "frames. Give one (dy, dx) for each frame."
                )

        def checked(stream: Iterator[Part], n_frames: int) -> Iterator[Part]:
            # Each part is checked as it arrives, since a camera's stream may never end.
            for part in stream:
                check(n_frames := n_frames + part.n_frames, ended=False)
                yield part
            check(n_frames, ended=True)

        check(held, ended=not self._stream)
        return Stack(list(self.parts), self._stream and checked(self._stream, held), shifts)

    def noting(self, seen: list[Part]) -> Stack:
        """Return the stack that enters each part in ``seen``, without its frames."""

        def note(part: Part) -> Part:
            seen.append(part.without_pixels())
            return part

        return self.mapped(note)

    def as_they_arrive(self) -> Iterator[Stack]:
        """Yield each part of a stream as a stack of its own, or else the whole stack."""
        if not self._stream:
            yield self
            return
        start = 0
        for part in self.all_parts():
            shifts = None if self.shifts is None else self.shifts[start : start + part.n_frames]
            yield Stack([part], shifts=shifts)
            start += part.n_frames

    def head(self, n_frames: int | None = None) -> Chunk:
        """Return up to so many first frames, or up to `head_length`, with their uncertainty."""
        n_frames = n_frames or head_length(self.shape)
        held = sum(part.n_frames for part in self.parts)
        while self._stream and held < n_frames and (part := next(self._stream, None)):
            self.parts.append(part)
            held += part.n_frames
        wanted = np.arange(min(n_frames, held))
        return next(_chunks(self.parts, len(wanted), wanted, None, with_sigma=True))

    def chunks(
        self, size: int, wanted: FrameNumbers | None = None, *, with_sigma: bool = False
    ) -> Generator[Chunk, None, None]:
        """Yield ``size`` frames at a time: all, or those in the sorted ``wanted``."""
        return _chunks(self.all_parts(), size, wanted, self.shifts, with_sigma)

    @contextmanager
    def rereadable(self) -> Iterator[Stack]:
        """Give a stack that can be read twice: this one, or a stream's copy on disk."""
        if not self._stream:
            yield self
            return
        with tempfile.TemporaryDirectory(prefix="emccdproc-") as folder:
            yield Stack(self._spooled(Path(folder) / "frames"), shifts=self.shifts)

    def _spooled(self, path: Path) -> list[Part]:
        size, name = head_length(self.shape), self.first.name
        sigma = self.head(size).sigma
        parts: list[Part] = []
        with path.open("wb") as file:

            def stored(array: Array) -> BinaryPart:
                part = BinaryPart(name, len(array), self.shape, path, file.tell(), array.dtype)
                file.write(np.ascontiguousarray(array).data)
                return part

            for chunk in self.chunks(size):
                offsets, shifts = (
                    np.zeros((len(chunk), 2)) if each is None else each
                    for each in (chunk.offsets, chunk.shifts if self.shifts is None else None)
                )
                for start, stop in pairwise(edges_of(*offsets.T).tolist()):
                    run = chunk[start:stop]
                    part = stored(run.data)
                    part.info, part.times, part.exposures = self.first.info, run.time, run.exposure
                    part.offset_on_sky = Offset(tuple(offsets[start].tolist()))
                    part.shift = self.first.shift and tuple(shifts[start].tolist())
                    part.mask = None if run.mask is None else stored(run.mask)
                    if sigma is not None and run.index[0] < size:
                        part.uncertainty = stored(sigma[start:stop])
                    parts.append(part)
        for field in ("header", "unit", "wcs", "from_camera", "clock", "labels"):
            setattr(parts[0], field, getattr(self.first, field))
        return parts


class OpenFrames:
    """Frames that are not loaded yet, from `open_frames`."""

    def __init__(self, stack: Stack) -> None:
        self._stack, self._used_up = stack, False

    def take(self) -> Stack:
        """Return the stack for one step. A generator's serves only once."""
        if self._used_up:
            raise ValueError(
                "These frames are a generator that has been used already. Open a list."
            )
        self._used_up = self._stack.n_frames is None
        return self._stack

    @property
    def shape(self) -> tuple[int | None, int, int]:
        """The numbers of frames, rows and columns. A generator has None for its frames."""
        return (self._stack.n_frames, *self._stack.shape)

    def __len__(self) -> int:
        if self._stack.n_frames is None:
            raise TypeError("A generator's frames have no length. Open a list of them.")
        return self._stack.n_frames

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        n_frames, height, width = self.shape
        first = self._stack.first.name
        return f"<{n_frames or 'a stream of'} frames of {width} x {height} pixels, from {first} on>"


def _runs(wanted: FrameNumbers | None, offset: int, n_frames: int) -> Iterable[tuple[int, int]]:
    """Return the wanted frames of a part as runs of neighbours."""
    if wanted is None:
        return [(0, n_frames)]
    low, high = np.searchsorted(wanted, (offset, offset + n_frames))
    frames = wanted[low:high] - offset
    if len(frames) < 2:
        return [(int(frame), int(frame) + 1) for frame in frames]
    runs = np.split(frames, np.flatnonzero(np.diff(frames) > 1) + 1)
    return [(int(run[0]), int(run[-1]) + 1) for run in runs]


def _reader(files: ExitStack, part: Part, offset: int, with_sigma: bool) -> Callable[..., Chunk]:
    """Open a part, and return a function that reads its frames from ``start`` up to ``stop``."""
    read_data, read_mask = files.enter_context(part.open()), _side_reader(files, part.mask)
    read_sigma = _side_reader(files, part.uncertainty if with_sigma else None)

    def read(start: int, stop: int) -> Chunk:
        with nullcontext() if isinstance(part, ArrayPart) else naming_damage(part.name):
            data, sigma = read_data(start, stop), None
        mask = None if read_mask is None else np.asarray(read_mask(start, stop), bool)
        if isinstance(data, np.ma.MaskedArray):
            data, mask = data.data, np.ma.getmaskarray(data) | (False if mask is None else mask)
        if read_sigma is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                sigma = read_sigma(start, stop) ** _SIGMA_POWERS[part.uncertainty_type]
        data = np.asarray(data, data.dtype.newbyteorder("="))
        mask, n_frames = mask if mask is not None and mask.any() else None, stop - start
        if part.exposures is None:
            exposure = np.array([part.info.exposure], float).repeat(n_frames)
        else:
            exposure = part.exposures[start:stop]
        time = np.full(n_frames, UNKNOWN) if part.times is None else part.times[start:stop]
        shifts = None if part.shift is None else np.tile(part.shift, (n_frames, 1))
        away = part.offset_on_sky and part.offset_on_sky.shift
        offsets = np.tile(away, (n_frames, 1)) if away and any(away) else None
        index = np.arange(offset + start, offset + stop)
        return Chunk(data, index, exposure, mask, sigma, shifts, time=time, offsets=offsets)

    return read


def _chunks(
    parts: Iterable[Part], size: int, wanted: FrameNumbers | None, shifts: Shifts | None,
    with_sigma: bool,
) -> Generator[Chunk, None, None]:  # fmt: skip
    held: list[Chunk] = []
    room, offset = size, 0

    def release() -> Chunk:
        chunk = join(held)
        held.clear()
        return chunk if shifts is None else replace(chunk, shifts=shifts[chunk.index])

    for part in parts:
        if wanted is not None and offset > wanted[-1]:
            break
        if runs := _runs(wanted, offset, part.n_frames):
            with ExitStack() as files:
                read = _reader(files, part, offset, with_sigma)
                for start, end in runs:
                    while start < end:
                        held.append(read(start, stop := min(end, start + room)))
                        room, start = room - (stop - start), stop
                        if not room:
                            room = size
                            yield release()
        offset += part.n_frames
    if held:
        yield release()
