"""From the clock of each file to the time of each frame."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from emccdproc._utils import PerFrame, warn
from emccdproc.io import instants
from emccdproc.io.clock import Clock
from emccdproc.io.instants import SECOND, UNKNOWN, Instant
from emccdproc.io.parts import Part

_STAND_IN = "2000-01-01"
_LOCAL = "has a time of unknown zone, probably local, which is taken as UTC"
#: Seconds in ten years. A stamp that lies further from its file's origin is damaged.
_LONGEST_SERIES = 10 * 365 * 86400


class Timekeeper:
    """
    Gives the parts of a stack, in turn, the instant at the middle of each exposure.

    A part that repeats the start of the one before it continues that series. So do the extensions
    of a FITS file, slices of one cube, and files whose times are too coarse to differ.
    """

    def __init__(self) -> None:
        self._origin: Instant | None = None
        self._next: Instant | None = None
        self._doubts: dict[str, str] = {}
        self._source, self._zone_known = "", True

    @property
    def source(self) -> str:
        """Where the first times come from, and whether the zone of any is unknown."""
        return (self._source or "unknown") + ", in an unknown zone" * (not self._zone_known)

    def times(self, part: Part) -> PerFrame | None:
        """Return the instants of a part's frames, or None if it does not give them."""
        clock = part.clock or Clock()
        self._note(part, clock)
        if clock.origin is None:
            self._origin = None
            return None
        return self._placed(part, clock, clock.origin, self._cycle(part, clock))

    def warn(self) -> None:
        """Give one warning for each kind of doubt about the times so far."""
        for message in self._doubts.values():
            warn(message)

    def _doubt(self, part: Part, doubt: str | None, remedy: str) -> None:
        if doubt:
            self._doubts.setdefault(doubt, f"{part.name} {doubt}. {remedy}")

    def _note(self, part: Part, clock: Clock) -> None:
        self._source = self._source or clock.source
        self._zone_known &= clock.zone_known
        for doubt in clock.start_doubt, None if clock.zone_known else _LOCAL:
            self._doubt(part, doubt, "For a light curve, pass the true start=.")
        self._doubt(part, clock.cycle_doubt, "For a light curve, pass the true cycle=.")

    def _cycle(self, part: Part, clock: Clock) -> float | None:
        cycle = clock.cycle or part.info.exposure
        return cycle if cycle and 0 < cycle * part.n_frames < _LONGEST_SERIES else None

    def _exposure(self, part: Part) -> float | None:
        return part.info.exposure

    def _placed(
        self, part: Part, clock: Clock, origin: Instant, cycle: float | None, stamped: bool = True
    ) -> PerFrame | None:
        seconds = _stamps(clock, part.n_frames, cycle) if stamped else None
        continues, self._origin = origin == self._origin and seconds is None, origin
        start = self._next if continues else origin
        if start is None or (seconds is None and cycle is None and part.n_frames > 1):
            self._next = None
            return None
        half = min(self._exposure(part) or math.inf, cycle) / 2 if cycle else 0.0
        if seconds is None:
            seconds = np.arange(part.n_frames) * (cycle or 0.0) + half
        self._next = None if cycle is None else start + round((seconds[-1] - half + cycle) * SECOND)
        return start + np.rint(seconds * SECOND).astype(np.int64)


class CompleteTimekeeper(Timekeeper):
    """
    Gives every frame a time, as a light curve needs, from the user's word or a stand-in.

    A ``start`` moves all times alike, and a ``cycle`` spaces the frames of each file. Together they
    make one even clock, whatever the files say.
    """

    def __init__(self, start: Instant | None, cycle: float | None, exposure: float | None) -> None:
        super().__init__()
        self._start, self._given_cycle, self._darks_exposure = start, cycle, exposure
        self._shift: int | None = None
        #: The last frame's time, and the origin that its file records.
        self._last: Instant | None = None
        self._recorded: Instant | None = None

    def times(self, part: Part) -> PerFrame:
        clock = part.clock or Clock()
        if self._start is not None and self._given_cycle is not None:
            clock = Clock(self._start)
        self._note(part, clock)
        cycle = self._given_cycle or self._cycle(part, clock)
        times = self._placed(
            part, clock, self._origin_of(part, clock), cycle, self._given_cycle is None
        )
        if times is None:
            raise ValueError(f"{part.name} has no cycle or exposure time. Pass cycle= in seconds.")
        half = round(min(self._exposure(part) or 0.0, cycle or 0.0) * SECOND / 2)
        if clock.origin is None and self._last is not None and times[0] <= self._last:
            # Stamps that count from the start of each file.
            times += self._last + round((cycle or 0.0) * SECOND) - times[0]
        if self._shift is None:
            first = self._origin if clock.middles is None else int(times[0]) - half
            assert first is not None
            self._shift = 0 if self._start is None else self._start - first
        self._last = int(times[-1])
        return times + self._shift

    def _origin_of(self, part: Part, clock: Clock) -> Instant:
        recorded, self._recorded = self._recorded, clock.origin
        if clock.origin is not None:
            if self._given_cycle and self._origin is not None and clock.origin == recorded:
                return self._origin
            stamps = _stamps(clock, part.n_frames, None) if self._given_cycle else None
            lead = 0.0 if stamps is None else stamps[0] - (self._exposure(part) or 0.0) / 2
            return clock.origin + round(lead * SECOND)
        if self._origin is not None:
            if self._start is None and self._origin != _STAND_IN_INSTANT:
                doubt = "has no start time, so it is taken to follow the frames before it"
                self._doubt(part, doubt, "Mend its header, or pass start= and cycle=.")
            return self._origin
        if self._start is not None:
            return self._start
        self._doubt(part, f"has no start time, so times count from {_STAND_IN}", "Pass start=.")
        assert _STAND_IN_INSTANT is not None
        return _STAND_IN_INSTANT

    def _note(self, part: Part, clock: Clock) -> None:
        if self._start is not None:
            clock = replace(clock, start_doubt=None, zone_known=True, source="start=")
        super()._note(part, replace(clock, cycle_doubt=None) if self._given_cycle else clock)

    def _exposure(self, part: Part) -> float | None:
        return self._darks_exposure if part.info.exposure is None else part.info.exposure


_STAND_IN_INSTANT = instants.from_text(f"{_STAND_IN}T00:00:00")


def _stamps(clock: Clock, n_frames: int, cycle: float | None) -> PerFrame | None:
    """Return a stamp for every frame. One that is missing continues the steps of the others."""
    if clock.middles is None:
        return None
    stamps = np.asarray(clock.middles[:n_frames], float)
    known = np.flatnonzero(np.abs(stamps) < _LONGEST_SERIES)
    if len(known) == n_frames:
        return stamps
    step = np.median(np.diff(stamps[known]) / np.diff(known)) if len(known) > 1 else cycle
    if step is None or not known.size:
        return None
    frames = np.arange(n_frames)
    return np.interp(frames, known, stamps[known] - step * known) + step * frames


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
        after, timed = times - first, (exposures > 0) & (exposures < _LONGEST_SERIES)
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
