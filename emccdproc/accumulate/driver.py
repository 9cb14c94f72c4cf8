"""
The one driver: it measures each frame of a stack, and sends it to the sums of its bin.

An image is one bin of all frames, and a lucky stack one bin of the best. Within a bin, frames
whose gains really differ go to separate sums. As soon as a bin is full it is closed, which keeps
only what the product needs.
"""

import copy
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Self, TypeVar

from emccdproc._utils import Array, FrameNumbers, Image, Planes
from emccdproc._utils.runs import edges_of
from emccdproc.accumulate.accumulator import Accumulator
from emccdproc.accumulate.runner import Runner
from emccdproc.accumulate.sums import Sums
from emccdproc.calibration.summary import LogSummary
from emccdproc.io.chunks import Chunk
from emccdproc.io.stack import Stack

Kept = TypeVar("Kept")


@dataclass
class BinSums:
    """The sums of a bin by class of gain, and the frames that it has had, bad ones too."""

    classes: dict[int, Sums] = field(default_factory=dict)
    n_frames: int = 0

    def __iadd__(self, other: Self) -> Self:
        self.n_frames += other.n_frames
        for step, sums in other.classes.items():
            if step in self.classes:
                sums += self.classes[step]
            self.classes[step] = sums
        return self


@dataclass
class Bins:
    """The sums of the bins that still lack frames, what was kept of the others, and the log."""

    open: dict[int, BinSums] = field(default_factory=dict)
    kept: Any = None
    log: LogSummary = field(default_factory=LogSummary)

    def keep(self, more: Any) -> None:
        """Add what is kept of more bins."""
        if self.kept is None:
            self.kept = more
        elif more is not None:
            self.kept += more


@dataclass(frozen=True)
class Binning:
    """The work of the pass, and how its totals merge."""

    accumulator: Accumulator
    #: Gets the number and the sums of each bin, in any order and on any worker. What it returns is
    #: added up with ``+=``.
    close: Callable[[int, BinSums], Any] = lambda _, sums: sums
    bin_frames: int | None = None
    #: For a method with a sum of its own: each bin's prior flux, and the term for a class of gain.
    prior: Callable[[int], Planes] | None = None
    own_term: Callable[[int], Callable[[Array, Array], Array]] | None = None

    def run(
        self, stack: Stack, runner: Runner, wanted: FrameNumbers | None = None,
        before: Image | None = None,
    ) -> tuple[Any, LogSummary]:  # fmt: skip
        """Return what is kept of all frames or of the ``wanted`` ones, and their log."""
        # A bin whose frames lay with several threads would otherwise stay open to the end.
        early = bool(self.bin_frames)
        bins = runner.total(stack, self, wanted, merge=self.merge, merge_early=early, before=before)
        for number, sums in bins.open.items():
            bins.keep(self.close(number, sums))
        return bins.kept, bins.log

    def __call__(self, block: Chunk, bins: Bins | None) -> Bins:
        bins, calibration = bins or Bins(), self.accumulator.calibration
        readings = calibration.read(block)
        dropped, numbers = calibration.dropped(readings), block.index // self._length
        bins.log.add(readings, dropped)
        for start, stop in pairwise(edges_of(numbers, readings.steps, dropped).tolist()):
            number, step, run = int(numbers[start]), int(readings.steps[start]), slice(start, stop)
            sums = bins.open.pop(number, None) or BinSums()
            sums.n_frames += stop - start
            if not dropped[start]:
                prior = None if self.prior is None else self.prior(number)
                add, levels = self._accumulator(step), readings.levels[run]
                sums.classes[step] = add(block[run], levels, sums.classes.get(step), prior)
            self._put(bins, number, sums)
        return bins

    def merge(self, bins: Bins, others: Bins) -> Bins:
        """Join the totals of two workers."""
        bins.keep(others.kept)
        bins.log += others.log
        for number, sums in others.open.items():
            if number in bins.open:
                sums += bins.open.pop(number)
            self._put(bins, number, sums)
        return bins

    @property
    def _length(self) -> int:
        return self.bin_frames or sys.maxsize

    def _accumulator(self, step: int) -> Accumulator:
        if not step or self.own_term is None:
            return self.accumulator
        accumulator = copy.copy(self.accumulator)
        accumulator.own_term = self.own_term(step)
        return accumulator

    def _put(self, bins: Bins, number: int, sums: BinSums) -> None:
        if sums.n_frames == self._length:
            bins.keep(self.close(number, sums))
        else:
            bins.open[number] = sums
