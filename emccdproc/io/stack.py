"""A stack is the parts of one input, read as chunks of frames."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from emccdproc._utils import Array, FrameNumbers, Shape, Shifts
from emccdproc._utils.runs import edges_of
from emccdproc._utils.validators import check_choice
from emccdproc.io.chunks import Chunk, read_chunks
from emccdproc.io.parts import BinaryPart, Part
from emccdproc.io.placing import Aligning, Step
from emccdproc.io.pointing import Offset

_SAMPLES_IN_HEAD = 2**22


def head_length(shape: Shape, samples: int = _SAMPLES_IN_HEAD) -> int:
    """Return how many first frames are looked at before the pass."""
    pixels = math.prod(shape)
    return max(min(samples // pixels, 20_000), min(8, 4 * samples // pixels), 3)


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
        return next(read_chunks(self.parts, len(wanted), wanted, None, with_sigma=True))

    def chunks(
        self, size: int, wanted: FrameNumbers | None = None, *, with_sigma: bool = False
    ) -> Generator[Chunk, None, None]:
        """Yield ``size`` frames at a time: all, or those in the sorted ``wanted``."""
        return read_chunks(self.all_parts(), size, wanted, self.shifts, with_sigma)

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
