"""What is known of the frames in some sums, as a whole."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from emccdproc._utils import Array, PerFrame
from emccdproc.io.stack import Chunk


@dataclass
class FrameTotals:
    """Totals over frames. Those of different frames add."""

    n: int = 0
    exposure: float = 0.0
    zero_sum: float = 0.0
    zero_squares: float = 0.0
    n_under_floor: int = 0
    shift_sum: Array = field(default_factory=lambda: np.zeros(2))
    index_sum: int = 0
    largest_shift: float = -math.inf

    def add(self, chunk: Chunk, zeros: PerFrame) -> None:
        """Count a chunk's frames, exposure, zeros and shifts."""
        self.n += len(chunk)
        self.exposure += chunk.exposure.sum()
        self.index_sum += int(chunk.index.sum())
        self.zero_sum += zeros.sum()
        self.zero_squares += zeros @ zeros
        if chunk.shifts is not None:
            self.shift_sum += chunk.shifts.sum(axis=0)
            self.largest_shift = max(self.largest_shift, float(np.abs(chunk.shifts).max()))

    def __iadd__(self, other: Self) -> Self:
        largest = max(self.largest_shift, other.largest_shift)
        for name, value in vars(other).items():
            vars(self)[name] += value
        self.largest_shift = largest
        return self
