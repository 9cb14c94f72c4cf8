"""
The one driver: it sends each frame of a stack to the sums of its bin.

An image is one bin of all frames, and a lucky stack one bin of the best. As soon as a bin is
full it is closed, which keeps only what the product needs, such as a few chosen pixels.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from emccdproc._utils import FrameNumbers, Planes
from emccdproc.accumulate.accumulator import Accumulator
from emccdproc.accumulate.runner import Runner, chunk_length
from emccdproc.accumulate.sums import Sums
from emccdproc.io.parts import ArrayPart
from emccdproc.io.stack import Chunk, Stack

Kept = TypeVar("Kept")


def accumulate(
    stack: Stack, runner: Runner, bin_frames: int | None, wanted: FrameNumbers | None,
    accumulator: Accumulator, close: Callable[[int, Sums], Kept],
    prior: Callable[[int], Planes] | None = None,
) -> Kept:  # fmt: skip
    """
    Sum all frames, or the ``wanted`` ones, in bins of ``bin_frames`` or else in one.

    ``close`` gets the number and the sums of each bin, in any order and on any worker. What it
    returns is added up with ``+=``. ``prior`` gives a bin's prior flux, for a method's own sum.
    """
    pool = accumulator.calibration.baseline.pool
    # A chunk of an array is a view; one of a file takes memory.
    copies = 1 if isinstance(stack.first, ArrayPart) else 2
    size = chunk_length(stack.shape, pool, copies)
    if bin_frames is not None and math.lcm(pool, bin_frames) <= size:
        # A bin that lies in one chunk is closed by the worker that filled it.
        size = chunk_length(stack.shape, math.lcm(pool, bin_frames), copies)
    work = _Binning(accumulator, close, bin_frames or sys.maxsize, prior)
    # A bin whose frames lay with several threads would otherwise stay open to the end.
    bins = runner.total(stack, work, size, wanted, merge=work.merge, merge_early=bool(bin_frames))
    for number, sums in bins.open.items():
        bins.keep(close(number, sums))
    return bins.kept


@dataclass
class _Bins:
    """The sums of the bins that still lack frames, and what was kept of the others."""

    open: dict[int, Sums] = field(default_factory=dict)
    kept: Any = None

    def keep(self, more: Any) -> None:
        if self.kept is None:
            self.kept = more
        elif more is not None:
            self.kept += more


@dataclass(frozen=True)
class _Binning:
    """The work of the pass, and how its totals merge."""

    accumulator: Accumulator
    close: Callable[[int, Sums], Any]
    bin_frames: int
    prior: Callable[[int], Planes] | None

    def __call__(self, chunk: Chunk, bins: _Bins | None) -> _Bins:
        bins, calibration = bins or _Bins(), self.accumulator.calibration
        numbers, starts = np.unique(chunk.index // self.bin_frames, return_index=True)
        edges, levels = [*starts, len(chunk)], calibration.levels(chunk)
        for number, start, stop in zip(numbers.tolist(), edges, edges[1:], strict=False):
            prior = None if self.prior is None else self.prior(number)
            run, sums = slice(start, stop), bins.open.pop(number, None)
            sums = self.accumulator(chunk[run], levels[run], sums, prior)
            self._put(bins, number, sums)
        return bins

    def merge(self, bins: _Bins, others: _Bins) -> _Bins:
        bins.keep(others.kept)
        for number, sums in others.open.items():
            if number in bins.open:
                sums += bins.open.pop(number)
            self._put(bins, number, sums)
        return bins

    def _put(self, bins: _Bins, number: int, sums: Sums) -> None:
        if sums.frames.n == self.bin_frames:
            bins.keep(self.close(number, sums))
        else:
            bins.open[number] = sums
