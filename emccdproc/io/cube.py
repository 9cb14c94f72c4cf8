"""The cubes that we return, which keep their place on the sky and their times when sliced."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from astropy.nddata import CCDData

from emccdproc._utils import PerFrame
from emccdproc.io.clock import Clock
from emccdproc.io.dialects import lookup
from emccdproc.io.instants import SECOND, UNKNOWN
from emccdproc.io.parts import Part
from emccdproc.io.provenance import header_and_wcs
from emccdproc.io.result_times import record_series
from emccdproc.io.time_cards import TIME_KEYS


class FrameCube(CCDData):  # type: ignore[misc]
    """
    A `~astropy.nddata.CCDData` of frames, with a WCS of the two image axes.

    A plain one would apply a slice of its frames to the rows of such a WCS. And a header has room
    for one start and one cycle, so this also holds the time of each frame.
    """

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        # A copy is made by passing the original.
        self._times: tuple[Clock, list[Any]] | None = getattr(args and args[0], "_times", None)

    def keep_times(self, parts: list[Part], times: PerFrame, exposures: PerFrame) -> None:
        """Hold the instants and the exposures of the frames, which come from ``parts``."""
        clocks = [part.clock or Clock() for part in parts]
        clock = Clock(
            cycle=clocks[0].cycle, exposures=exposures, source=clocks[0].source,
            zone_known=all(each.zone_known for each in clocks),
            start_doubt=next(filter(None, (each.start_doubt for each in clocks)), None),
            cycle_doubt=next(filter(None, (each.cycle_doubt for each in clocks)), None),
        )  # fmt: skip
        if (origin := int(times.min())) != UNKNOWN:
            clock = replace(clock, origin=origin, middles=(times - origin) / SECOND)
            record_series(self.meta, self.wcs, times, clock)
        elif len(parts) == 1:
            clock = replace(clocks[0], exposures=exposures)
        else:
            clock = replace(clock, origin=clocks[0].origin)
        self._times = clock, self._time_cards()

    def timed_as(self, other: Self) -> Self:
        """Take the times of another cube with the same frames."""
        self._times = other._times
        return self

    def own_clock(self) -> Clock | None:
        """Return the clock, unless the user has since changed the times in the header."""
        if self._times is None or self._times[1] != self._time_cards():
            return None
        clock, n_frames = self._times[0], len(self.data) if self.data.ndim > 2 else 1
        return clock if np.size(clock.exposures) == n_frames else None  # type: ignore[arg-type]

    def _time_cards(self) -> list[Any]:
        return [lookup(self.meta, key) for key in TIME_KEYS]

    def _axes(self, item: Any) -> tuple[Any, tuple[Any, ...]]:
        """Split an index into that of the frames and that of their pixels."""
        items = list(item) if isinstance(item, tuple) else [item]
        for at in [at for at, each in enumerate(items) if each is Ellipsis]:
            items[at : at + 1] = [slice(None)] * (self.data.ndim - len(items) + 1)
        if self.data.ndim < 3 or not items:
            return slice(None), tuple(items)
        return items[0], tuple(items[1:])

    def _slice_wcs(self, item: Any) -> Any:
        if getattr(self.wcs, "naxis", None) != 2 or self.data.ndim != 3:
            return super()._slice_wcs(item)
        pixels = self._axes(item)[1]
        return super()._slice_wcs((*pixels, slice(None), slice(None))[:2])

    def __getitem__(self, item: Any) -> Any:
        cube = super().__getitem__(item)
        if self.data.ndim < 3:
            cube._times = self._times
        elif self._times is not None and np.ndim(frames := self._axes(item)[0]) < 2:
            clock, cards = self._times
            each = {name: getattr(clock, name) for name in ("middles", "exposures")}
            whole = {k: v for k, v in each.items() if v is not None and len(v) == len(self.data)}
            picked = dict.fromkeys(each) | {k: np.atleast_1d(v[frames]) for k, v in whole.items()}
            cube._times = replace(clock, **picked), cards  # type: ignore[arg-type]
        return cube

    def subtract(self, operand: Any, operand2: Any = None, **options: Any) -> Any:
        """Subtract as `~astropy.nddata.CCDData` does. Taking off a bias leaves the times."""
        return super().subtract(operand, operand2, **options).timed_as(self)

    def to_hdu(self, *args: Any, **options: Any) -> Any:
        """Return the HDUs, with the times of these frames and not of a cube that they came from."""
        if (clock := self.own_clock()) is None or clock.origin is None or clock.middles is None:
            return super().to_hdu(*args, **options)
        header, wcs = header_and_wcs(self.meta, self.wcs)
        times = clock.origin + np.rint(clock.middles * SECOND).astype(np.int64)
        if not record_series(header, wcs, times, clock):
            return super().to_hdu(*args, **options)
        return CCDData(self, meta=header, wcs=wcs).to_hdu(*args, **options)
