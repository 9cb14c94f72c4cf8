"""From the clock of each file to the time of each frame."""

import math
from dataclasses import replace

import numpy as np

from emccdproc._utils import PerFrame, warn
from emccdproc.io import instants
from emccdproc.io.clock import Clock
from emccdproc.io.instants import LONGEST_SERIES, SECOND, Instant
from emccdproc.io.parts import Part

_STAND_IN = "2000-01-01"
_STAND_IN_INSTANT = instants.from_text(f"{_STAND_IN}T00:00:00")
_LOCAL = "has a time of unknown zone, probably local, which is taken as UTC"


class Timekeeper:
    """
    Gives the parts of a stack, in turn, the instant at the middle of each exposure.

    A part continues the series before it if it repeats that one's start, as the extensions of a
    FITS file and the slices of a cube do, or if its own start is too coarse to say otherwise.
    """

    def __init__(self) -> None:
        #: The last part's origin, and when a frame after its last would start.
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
        return self._by_clock(part, part.clock or Clock(), part.info.exposure)

    def warn(self) -> None:
        """Give one warning for each kind of doubt about the times so far."""
        for message in self._doubts.values():
            warn(message)

    def _doubt(self, part: Part, doubt: str | None, remedy: str) -> None:
        if doubt:
            self._doubts.setdefault(doubt, f"{part.name} {doubt}. {remedy}")

    def _by_clock(self, part: Part, clock: Clock, exposure: float | None) -> PerFrame | None:
        self._source = self._source or clock.source
        self._zone_known &= clock.zone_known
        for doubt in clock.start_doubt, None if clock.zone_known else _LOCAL:
            self._doubt(part, doubt, "For a light curve, pass the true start= (--start).")
        self._doubt(part, clock.cycle_doubt, "For a light curve, pass the true cycle= (--cycle).")

        cycle = _cycle(part, clock)
        half, seconds = _half(exposure, cycle), _stamps(clock, part.n_frames, cycle)
        start = clock.origin if seconds is not None else self._start_of(clock)
        self._origin, self._next = clock.origin, None
        if start is None or (seconds is None and cycle is None and part.n_frames > 1):
            return None
        if seconds is None:
            seconds = np.arange(part.n_frames) * (cycle or 0.0) + half
        if cycle is not None:
            self._next = start + round((seconds[-1] - half + cycle) * SECOND)
        return start + np.rint(seconds * SECOND).astype(np.int64)

    def _start_of(self, clock: Clock) -> Instant | None:
        if clock.origin is None:
            return None
        follows = self._next is not None and 0 <= self._next - clock.origin < clock.step
        return self._next if follows or clock.origin == self._origin else clock.origin


class CompleteTimekeeper(Timekeeper):
    """
    Gives every frame a time, as a light curve needs, by amending each part's clock.

    The user's ``start`` moves all times alike, and their ``cycle`` spaces the frames of each file.
    Together they make one even clock, whatever the files say.
    """

    def __init__(self, start: Instant | None, cycle: float | None, exposure: float | None) -> None:
        super().__init__()
        self._start, self._cycle, self._darks_exposure = start, cycle, exposure
        #: The nanoseconds by which ``start`` moves the times, once the first part has shown that.
        self._shift: int | None = None
        #: The last origin as its file records it.
        self._recorded: Instant | None = None
        #: The instant of the last frame, before that shift.
        self._last: Instant = 0

    def times(self, part: Part) -> PerFrame:
        clock, exposure = part.clock or Clock(), part.info.exposure
        exposure = self._darks_exposure if exposure is None else exposure
        if self._start is not None:
            clock = replace(clock, start_doubt=None, zone_known=True, source="start=")
        if self._cycle is not None:
            clock = self._with_users_cycle(part, clock, exposure)
        if clock.origin is None:
            clock = self._dated(part, clock)
        if (times := self._by_clock(part, clock, exposure)) is None:
            raise ValueError(
                f"{part.name} has no cycle or exposure time. Pass cycle= (--cycle) in seconds."
            )
        if self._shift is None:
            first = int(times[0]) - round(_half(exposure, _cycle(part, clock)) * SECOND)
            self._shift = 0 if self._start is None else self._start - first
        self._last = int(times[-1])
        return times + self._shift

    def _with_users_cycle(self, part: Part, clock: Clock, exposure: float | None) -> Clock:
        """Keep of a clock only the start of its first frame."""
        origin, recorded, self._recorded = clock.origin, self._recorded, clock.origin
        if self._start is not None:
            origin = self._start
        elif origin is not None and origin == recorded:
            origin = self._origin
        elif origin is not None and (stamps := _stamps(clock, part.n_frames, None)) is not None:
            origin += round((stamps[0] - (exposure or 0.0) / 2) * SECOND)
        return replace(clock, origin=origin, cycle=self._cycle, middles=None, cycle_doubt=None)

    def _dated(self, part: Part, clock: Clock) -> Clock:
        """Give a clock without an origin that of the part before it, or else a stand-in."""
        if self._origin is None:
            if self._start is None:
                doubt = f"has no start time, so times count from {_STAND_IN}"
                self._doubt(part, doubt, "Pass start= (--start).")
            return replace(clock, origin=self._start or _STAND_IN_INSTANT)
        if self._start is None and self._origin != _STAND_IN_INSTANT:
            doubt = "has no start time, so it is taken to follow the frames before it"
            self._doubt(
                part, doubt, "Mend its header, or pass start= and cycle= (--start, --cycle)."
            )
        # Stamps may count from the start of each file, and then must not go back.
        stamps, last = (
            _stamps(clock, part.n_frames, None),
            (self._last - self._origin) / SECOND,
        )
        if stamps is not None and stamps[0] <= last:
            step = _cycle(part, clock) or float(np.ptp(stamps)) / max(len(stamps) - 1, 1)
            clock = replace(clock, middles=stamps + (last + step - stamps[0]))
        return replace(clock, origin=self._origin)


def _cycle(part: Part, clock: Clock) -> float | None:
    cycle = clock.cycle or part.info.exposure
    return cycle if cycle and 0 < cycle * part.n_frames < LONGEST_SERIES else None


def _half(exposure: float | None, cycle: float | None) -> float:
    """Return the seconds from a frame's start to its middle."""
    return max(min(math.inf if exposure is None else exposure, cycle or 0.0), 0.0) / 2


def _stamps(clock: Clock, n_frames: int, cycle: float | None) -> PerFrame | None:
    """Return a stamp for every frame. One that is missing continues the steps of the others."""
    if clock.middles is None:
        return None
    stamps = np.asarray(clock.middles[:n_frames], float)
    known = np.flatnonzero(np.abs(stamps) < LONGEST_SERIES)
    if len(known) == n_frames:
        return stamps
    step = np.median(np.diff(stamps[known]) / np.diff(known)) if len(known) > 1 else cycle
    if step is None or not known.size:
        return None
    frames = np.arange(n_frames)
    return np.interp(frames, known, stamps[known] - step * known) + step * frames
