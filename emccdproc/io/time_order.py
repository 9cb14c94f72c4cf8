"""A stack in the order of time, from which bins are made."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from emccdproc._utils import Cube, FrameNumbers
from emccdproc._utils.runs import edges_of
from emccdproc._utils.warning import WarnsOnce
from emccdproc.io.instants import Instant
from emccdproc.io.parts import Part, Reader
from emccdproc.io.stack import Stack


@dataclass
class ReorderedPart(Part):
    """The frames of another part, in another order."""

    source: Part
    order: FrameNumbers

    @contextmanager
    def open(self) -> Iterator[Reader]:
        with self.source.open() as read_source:

            def read(start: int, stop: int) -> Cube:
                frames = self.order[start:stop]
                edges = edges_of(frames - np.arange(len(frames)))
                runs = [
                    read_source(int(frames[a]), int(frames[b - 1]) + 1) for a, b in pairwise(edges)
                ]
                masked = any(map(np.ma.isMaskedArray, runs))
                return (np.ma.concatenate if masked else np.concatenate)(runs)

            yield read


def _reordered(part: Part | None, order: FrameNumbers) -> Part | None:
    if part is None or part.n_frames == 1:
        return part
    result = ReorderedPart(source=part, order=order, **vars(part.without_pixels()))
    result.mask, result.uncertainty = (_reordered(p, order) for p in (part.mask, part.uncertainty))
    result.times = None if part.times is None else part.times[order]
    result.exposures = None if part.exposures is None else part.exposures[order]
    return result


def in_time_order(stack: Stack) -> Stack:
    """
    Return the stack with its parts ordered by their starts, and the frames of each by their times.

    Parts are never interleaved, since they overlap only where their times are coarse.
    """
    if stack.n_frames is None:
        return stack.mapped(_Arrival())
    timed = [(part, part.times) for part in stack.parts if part.times is not None]
    if len(timed) < len(stack.parts):
        return stack
    starts, entries = np.cumsum([0] + [part.n_frames for part in stack.parts]), []
    for (part, times), start in zip(timed, starts, strict=False):
        numbers = np.arange(start, start + part.n_frames)
        if part.n_frames > 1 and (np.diff(times) < 0).any():
            order = np.argsort(times, kind="stable")
            part, numbers, times = _reordered(part, order) or part, numbers[order], times[order]
        entries.append((int(times[0]), numbers, part))
    entries.sort(key=lambda entry: entry[0])
    numbers = np.concatenate([entry[1] for entry in entries])
    if (np.diff(numbers) == 1).all():
        return stack
    shifts = None if stack.shifts is None else stack.shifts[numbers]
    return Stack([entry[2] for entry in entries], None, shifts, first=stack.first, numbers=numbers)


class _Arrival(WarnsOnce):
    """Warns of a stream that goes back in time, which cannot be sorted."""

    def __init__(self) -> None:
        self._last: Instant | None = None

    def __call__(self, part: Part) -> Part:
        if part.times is not None:
            backwards = self._last is not None and part.times[0] < self._last
            if backwards or (np.diff(part.times) < 0).any():
                self.warn(
                    f"{part.name} goes back in time, and a generator's frames are binned as they "
                    "come. Pass a list, which is sorted by time."
                )
            self._last = int(part.times[0])
        return part
