"""The cubes that we return, which keep their place on the sky and their times when sliced."""

import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from astropy.nddata import CCDData

from emccdproc._utils import Header, PerFrame
from emccdproc.io.clock import Clock
from emccdproc.io.dialects import lookup
from emccdproc.io.instants import SECOND, UNKNOWN
from emccdproc.io.parts import Part
from emccdproc.io.provenance import clean_copy
from emccdproc.io.result_times import record_series
from emccdproc.io.time_cards import EXPOSURE_KEYS, TIME_KEYS


def _time_cards(header: Header) -> dict[str, Any]:
    return {key: lookup(header, key) for key in TIME_KEYS}


@dataclass(frozen=True)
class _Times:
    """The clock of a cube's frames, and the cards that its header had when that was made."""

    clock: Clock
    n_frames: int
    cards: dict[str, Any]
    #: Whether the times are more than those cards could give.
    stamped: bool

    def __getitem__(self, frames: Any) -> Self:
        middles, exposures = (
            np.atleast_1d(each[frames]) if each is not None and len(each) == self.n_frames else None
            for each in (self.clock.middles, self.clock.exposures)
        )
        clock = replace(self.clock, middles=middles, exposures=exposures)
        return replace(self, clock=clock, n_frames=0 if exposures is None else len(exposures))


class FrameCube(CCDData):  # type: ignore[misc]
    """
    A `~astropy.nddata.CCDData` of frames, with a WCS of the two image axes.

    A plain one would apply a slice of its frames to the rows of such a WCS. And a header has room
    for one start and one cycle, so this also holds the time of each frame.
    """

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        # A copy is made by passing the original.
        self._times: _Times | None = getattr(args[0], "_times", None) if args else None

    def keep_times(self, parts: list[Part], times: PerFrame, exposures: PerFrame) -> None:
        """Hold the instants and the exposures of the frames, which come from ``parts``."""
        clocks = [part.clock or Clock() for part in parts]
        clock = replace(
            clocks[0], exposures=exposures, zone_known=all(each.zone_known for each in clocks),
            start_doubt=next(filter(None, (each.start_doubt for each in clocks)), None),
            cycle_doubt=next(filter(None, (each.cycle_doubt for each in clocks)), None),
        )  # fmt: skip
        stamped = clock.middles is not None
        # The cards that a cycle came from may hold only for this number of frames.
        if clock.cycle and not lookup(self.meta, "KCT"):
            self.meta["KCT"] = clock.cycle, "[s] from one frame to the next"
        if (origin := int(times.min())) != UNKNOWN:
            clock = replace(clock, origin=origin, middles=(times - origin) / SECOND)
        elif any(each.origin != clock.origin for each in clocks):
            clock = replace(clock, cycle_doubt="has frames from files of which some had no time")
        stamped |= record_series(self.meta, self.wcs, clock)
        self._times = _Times(clock, len(times), _time_cards(self.meta), stamped)

    def timed_as(self, other: Self) -> Self:
        """Take the times of another cube with the same frames."""
        self._times = other._times
        return self

    def own_clock(self) -> Clock | None:
        """Return the clock, as far as the user has not since corrected the header's times."""
        times, n_frames = self._times, len(self.data) if self.data.ndim > 2 else 1
        if times is None or times.n_frames != n_frames:
            return None
        changed = {key for key, card in _time_cards(self.meta).items() if card != times.cards[key]}
        if not changed:
            return times.clock
        # A format may have stamps and no exposure, which users then add.
        only_exposure = times.stamped and changed <= set(EXPOSURE_KEYS)
        return replace(times.clock, exposures=None) if only_exposure else None

    def _axes(self, item: Any) -> tuple[Any, tuple[Any, ...]]:
        """Split an index of a cube into that of the frames and that of their pixels."""
        items = list(item) if isinstance(item, tuple) else [item]
        for at in [at for at, each in enumerate(items) if each is Ellipsis]:
            items[at : at + 1] = [slice(None)] * (self.data.ndim - len(items) + 1)
        return items[0] if items else slice(None), tuple(items[1:])

    def _slice_wcs(self, item: Any) -> Any:
        if getattr(self.wcs, "naxis", None) == 2 and self.data.ndim > 2:
            item = (*self._axes(item)[1], slice(None), slice(None))[:2]
        return super()._slice_wcs(item)

    def __getitem__(self, item: Any) -> Any:
        cube = super().__getitem__(item)
        if self.data.ndim <= 2:
            return cube.timed_as(self)
        frames = self._axes(item)[0]
        if self._times and self._times.n_frames == len(self.data) and np.ndim(frames) < 2:
            cube._times = self._times[frames]
            # A single frame shares the header until it is written, since users loop over thousands.
            if cube.data.ndim > 2 and len(cube.data) and (own := cube._with_own_header()):
                cube.meta, cube._wcs = own
                cube._times = replace(cube._times, cards=_time_cards(cube.meta))
        return cube

    def _with_own_header(self) -> tuple[Header, Any] | None:
        """Return a header and a WCS with the times of these frames, if their own have others."""
        if (clock := self.own_clock()) is None:
            return None
        header, wcs = clean_copy(self.meta), copy.deepcopy(self.wcs)
        return (header, wcs) if record_series(header, wcs, clock) else None

    def subtract(self, operand: Any, operand2: Any = None, **options: Any) -> Any:
        """Subtract as `~astropy.nddata.CCDData` does. Taking off a bias leaves the times."""
        return super().subtract(operand, operand2, **options).timed_as(self)

    def to_hdu(self, *args: Any, **options: Any) -> Any:
        """Return the HDUs, with the times of these frames and not of a cube that they came from."""
        if (own := self._with_own_header()) is None:
            return super().to_hdu(*args, **options)
        arrays = self.data, self.uncertainty, self.mask
        frames = CCDData(*arrays, unit=self.unit, meta=own[0], wcs=own[1])
        return frames.to_hdu(*args, **options)
