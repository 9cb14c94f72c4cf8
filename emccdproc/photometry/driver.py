"""The pass of a light curve: blocks of frames are cut into stamps, and full segments measured."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from emccdproc._utils import Array
from emccdproc._utils.runs import edges_of
from emccdproc.accumulate.accumulator import usable_samples
from emccdproc.accumulate.runner import Runner
from emccdproc.accumulate.totals import FrameTotals
from emccdproc.calibration.summary import LogSummary
from emccdproc.io.chunks import Chunk
from emccdproc.io.stack import Stack
from emccdproc.photometry.cutouts import Cutouts
from emccdproc.photometry.plan import Plan
from emccdproc.photometry.segment import Measured, measure, nothing_in


@dataclass
class Gathered:
    """The segments that are done, and what the others have so far."""

    done: list[Measured] = field(default_factory=list)
    #: By segment: the frames that it has had, bad ones too, and the cutouts of the good.
    open: dict[int, tuple[int, list[Cutouts]]] = field(default_factory=dict)
    log: LogSummary = field(default_factory=LogSummary)
    frames: FrameTotals = field(default_factory=FrameTotals)
    #: The photons in the plain sum and the samples, of each pixel of the regions.
    light: Array | float = 0.0

    def images(self, plan: Plan) -> list[Array]:
        """Return that light for each region."""
        sizes = [region.mask.size for region in plan.layout.regions]
        return np.split(np.asarray(self.light), np.cumsum(sizes)[:-1], axis=1)


@dataclass(frozen=True)
class Driver:
    """The work of the pass, and how its totals merge."""

    plan: Plan

    def run(self, stack: Stack, runner: Runner) -> Gathered:
        """Return all segments, in their order."""
        gathered = runner.total(stack, self, merge=self.merge, merge_early=True)
        gathered.done.sort(key=lambda segment: segment.number)
        return gathered

    def __call__(self, block: Chunk, gathered: Gathered | None) -> Gathered:
        gathered, calibration = gathered or Gathered(), self.plan.calibration
        readings = calibration.read(block)
        dropped = calibration.dropped(readings)
        gathered.log.add(readings, dropped)
        numbers = np.searchsorted(self.plan.segment_edges, block.index, "right") - 1
        for start, stop in pairwise(edges_of(numbers, dropped).tolist()):
            run, cutouts = slice(start, stop), []
            if not dropped[start]:
                chunk, levels = block[run], readings.levels[run]
                samples, n_low = usable_samples(calibration, chunk, levels)
                gathered.frames.add(chunk, levels.zero)
                gathered.frames.n_under_floor += n_low
                logged = levels, readings.steps[run], readings.sky[run]
                cutouts.append(Cutouts.of(self.plan, chunk, samples, *logged))
            self._put(gathered, int(numbers[start]), stop - start, cutouts)
        return gathered

    def merge(self, gathered: Gathered, other: Gathered) -> Gathered:
        """Join the totals of two workers."""
        gathered.done += other.done
        gathered.log += other.log
        gathered.frames += other.frames
        gathered.light = gathered.light + other.light
        for number, (n_frames, cutouts) in other.open.items():
            self._put(gathered, number, n_frames, cutouts)
        return gathered

    def _put(self, gathered: Gathered, number: int, n_frames: int, cutouts: list[Cutouts]) -> None:
        before, held = gathered.open.pop(number, (0, []))
        held, edges = held + cutouts, self.plan.segment_edges
        if before + n_frames < edges[number + 1] - edges[number]:
            gathered.open[number] = before + n_frames, held
        elif held:
            measured, light = measure(self.plan, number, Cutouts.joined(held))
            gathered.done.append(measured)
            gathered.light = gathered.light + light
        else:
            gathered.done.append(nothing_in(self.plan, number))
