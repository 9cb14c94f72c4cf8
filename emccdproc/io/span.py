"""The stretch of time that some frames cover."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from emccdproc._utils import PerFrame
from emccdproc.io.instants import LONGEST_SERIES, SECOND, UNKNOWN, Instant


@dataclass(frozen=True)
class Span:
    """From the start of some frames to their end, and their mean time by exposure. Spans add."""

    start: Instant
    end: Instant
    #: Nanoseconds from the start.
    lead: float
    weight: float

    @classmethod
    def of(cls, times: PerFrame | None, exposures: PerFrame) -> Self | None:
        """Return the span of frames, or None if one of them has no time."""
        if times is None or (first := int(times.min())) == UNKNOWN:
            return None
        after, timed = times - first, (exposures > 0) & (exposures < LONGEST_SERIES)
        half, weights = np.where(timed, exposures * SECOND / 2, 0), np.where(timed, exposures, 1)
        start, end = round((after - half).min()), round((after + half).max())
        weight = float(weights.sum())
        return cls(first + start, first + end, float(after @ weights) / weight - start, weight)

    @property
    def middle(self) -> Instant:
        """The mean time of the exposures."""
        return self.start + round(self.lead)

    def __add__(self, other: Self) -> Self:
        start, weight = min(self.start, other.start), self.weight + other.weight
        lead = sum((span.start - start + span.lead) * span.weight for span in (self, other))
        return type(self)(start, max(self.end, other.end), lead / weight, weight)
