"""The few samples that the counting pass has flagged, read one by one as it sees them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from emccdproc._utils import Array, Cube, Mask, PerFrame, Shifts
from emccdproc.bias.baseline import BiasPattern

#: The frame, y and x of some samples.
Places = tuple[Array, Array, Array]
# This bounds the memory where every row is flagged.
_SAMPLES_AT_ONCE = 2**20


@dataclass(frozen=True)
class Flagged:
    """Some frames, what comes off their samples, how they move, and their flagged rows."""

    samples: Cube
    zeros: PerFrame
    pattern: BiasPattern
    moves: Shifts
    rows: Mask

    @cached_property
    def highest(self) -> Array:
        """The highest sample in each flagged row, by frame and row, and -inf for the others."""
        highest = np.full(self.rows.shape, -np.inf)
        for frame, y in self.batches(self.rows):
            highest[frame, y] = np.fmax.reduce(self.samples[frame, y], axis=1)
        return highest

    def batches(self, rows: Mask) -> Iterator[tuple[Array, Array]]:
        """Yield the frame and y of some ``rows``, for a few whole frames at a time."""
        frame, y = np.divmod(np.flatnonzero(rows), rows.shape[1])
        step = max(_SAMPLES_AT_ONCE // self.samples.shape[2], 1)
        edges = [*np.unique(np.searchsorted(frame, frame[::step])), len(frame)]
        for start, stop in pairwise(edges):
            yield frame[start:stop], y[start:stop]

    def above(self, frame: Array, y: Array, levels: Array) -> Places:
        """Return the samples in some rows that pass each row's level and land on the image."""
        passed = self.samples[frame, y] > levels.astype(np.float32)[:, None]
        row, x = np.divmod(np.flatnonzero(passed), passed.shape[1])
        lands = self.lands(frame[row], y[row], x)
        return frame[row[lands]], y[row[lands]], x[lands]

    def lands(self, frame: Array, y: Array, x: Array) -> Mask:
        """Tell which samples are still on the image after their frame's move."""
        (_, height, width), (_, y, x) = self.samples.shape, self.moved(frame, y, x)
        return (y >= 0) & (y < height) & (x >= 0) & (x < width)

    def moved(self, frame: Array, y: Array, x: Array) -> Places:
        """Return where samples land."""
        return frame, y + self.moves[frame, 0], x + self.moves[frame, 1]

    def signal(self, frame: Array, y: Array, x: Array) -> Array:
        """Return samples less their zero and their offset."""
        return self.samples[frame, y, x] - self.zeros[frame] - self.pattern.offsets[y, x]

    def cleaned(self, frame: Array, y: Array, x: Array) -> Array:
        """Return samples as the counting pass has added them: also without their trail."""
        (_, taps, direction), width = self.pattern, self.samples.shape[2]
        if not taps[:2].any():
            return self.signal(frame, y, x)
        # All lags are read at once, since a call costs more than a few samples do.
        columns = x[..., None] - direction * np.arange(len(taps) + 1)
        inside = (columns >= 0) & (columns < width)
        values = self.signal(frame[..., None], y[..., None], columns * inside)
        values = np.where(inside, values, 0)
        if self.samples.dtype.kind == "f":
            # A missing sample takes the next one with it, and further on it leaves no trail.
            values[..., 2:] = np.where(np.isnan(values[..., 2:]), 0, values[..., 2:])
        return values[..., 0] - np.einsum("...l,l->...", values[..., 1:], taps)
