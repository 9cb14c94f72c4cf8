"""What is known of the frames in some sums, as a whole."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from emccdproc._utils import Array, PerFrame
from emccdproc.io.chunks import Chunk
from emccdproc.io.span import Span


@dataclass
class FrameTotals:
    """Totals over frames. Those of different frames add."""

    n: int = 0
    exposure: float = 0.0
    zero_sum: float = 0.0
    zero_squares: float = 0.0
    n_under_floor: int = 0
    shift_sum: Array = field(default_factory=lambda: np.zeros(2))
    #: The part of those shifts that the frames' own WCS accounts for.
    offset_sum: Array = field(default_factory=lambda: np.zeros(2))
    largest_shift: float = -math.inf
    #: None if a frame has no time.
    span: Span | None = None

    @property
    def mean_shift(self) -> Array:
        """How far the frames have moved, on average, from where the first one's WCS has them."""
        return (self.shift_sum - self.offset_sum) / self.n

    def add(self, chunk: Chunk, zeros: PerFrame) -> None:
        """Count a chunk's frames, exposure, times, zeros and shifts."""
        self._add_span(Span.of(chunk.time, chunk.exposure))
        self.n += len(chunk)
        self.exposure += chunk.exposure.sum()
        self.zero_sum += zeros.sum()
        self.zero_squares += zeros @ zeros
        if chunk.shifts is not None:
            self.shift_sum += chunk.shifts.sum(axis=0)
            self.offset_sum += 0 if chunk.offsets is None else chunk.offsets.sum(axis=0)
            self.largest_shift = max(self.largest_shift, float(np.abs(chunk.shifts).max()))

    def _add_span(self, span: Span | None) -> None:
        self.span = span if not self.n else self.span and span and self.span + span

    def __iadd__(self, other: Self) -> Self:
        largest = max(self.largest_shift, other.largest_shift)
        if other.n:
            self._add_span(other.span)
        for name in vars(other).keys() - {"span"}:
            vars(self)[name] += vars(other)[name]
        self.largest_shift = largest
        return self
