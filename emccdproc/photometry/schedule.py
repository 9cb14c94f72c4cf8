"""When each frame was exposed and for how long, and which frames make a bin."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from emccdproc._utils import Array, Mask, PerFrame
from emccdproc._utils.runs import labels_of, starts_of
from emccdproc._utils.significance import SIGMA_PER_MEDIAN, critical_sigmas
from emccdproc.io.gaps import find_gaps
from emccdproc.io.instants import LONGEST_SERIES, SECOND
from emccdproc.io.parts import Part
from emccdproc.io.stack import Stack

#: Nanoseconds by which the steps of an even clock differ, since each instant is rounded to one.
_EVEN = 2
#: Headers round an exposure to three digits or more, so a smaller share is no change.
_LEAST_CHANGE = 0.01
#: No camera times its exposures worse than this, so a larger share is a change, even in a series
#: that changes so often that it looks like noise.
_CERTAIN_CHANGE = 0.2


@dataclass(frozen=True)
class Schedule:
    """The frames of a light curve in time, and its bins."""

    #: The instant at the middle of each frame's exposure.
    times: PerFrame
    #: Seconds for each frame. They are NaN only if no two frames show a step to go by.
    exposures: PerFrame
    #: Bin ``k`` has the frames from ``edges[k]`` up to ``edges[k + 1]``.
    edges: Array

    @classmethod
    def of(cls, stack: Stack, bin_frames: int, exposure: float | None) -> Self:
        """
        Return the schedule of a stack whose parts all have times, and are in their order.

        ``exposure`` serves for frames that state none. Bins start anew after a gap, after a step
        back in time, and where the exposure changes.
        """
        parts = [part for part in stack.parts if part.n_frames]
        times = np.concatenate([np.asarray(part.times, np.int64) for part in parts])
        steps = np.diff(times) / SECOND
        cycles = _even_cycles(times, np.array([part.n_frames for part in parts]))
        stated = np.concatenate([_stated_exposures(part) for part in parts])
        unknown = ~((stated >= 0) & (stated < LONGEST_SERIES))
        exposures = np.where(unknown, np.nan, np.fmin(stated, cycles))
        gaps = find_gaps(steps, exposures)
        if unknown.any():
            # The mean is right for stamps that are rounded or come in bursts, unlike the median.
            usual = steps[~gaps].mean() if steps[~gaps].any() else np.nan
            guess = np.where(np.isnan(cycles), usual, cycles)
            exposures[unknown] = np.fmin(guess, np.nan if exposure is None else exposure)[unknown]
        runs = np.flatnonzero(np.concatenate([[True], gaps | _changes(exposures), [True]]))
        edges = np.append(starts_of(runs, min(bin_frames, len(times))), len(times))
        return cls(times, exposures, edges.astype(np.int64))

    def of_bins(self, dropped: Mask) -> tuple[Array, Array]:
        """
        Return each bin's mean instant by exposure, and its seconds of exposure.

        Frames that are ``dropped`` do not count. A bin that has lost all has their mean instant.
        """
        starts, bins = self.edges[:-1], labels_of(self.edges)
        seconds = np.where(dropped, 0.0, self.exposures)
        exposure = np.add.reduceat(seconds, starts)
        left = np.logical_or.reduceat(~dropped, starts)
        weights = np.where((exposure > 0)[bins], seconds, ~dropped | ~left[bins])
        # A float cannot hold an instant to the nanosecond, but it can the time since a bin began.
        first = self.times[starts]
        lead = np.add.reduceat((self.times - first[bins]) * weights, starts)
        return first + np.rint(lead / np.add.reduceat(weights, starts)).astype(np.int64), exposure


def _stated_exposures(part: Part) -> PerFrame:
    if part.exposures is not None:
        return part.exposures
    return np.full(part.n_frames, np.nan if part.info.exposure is None else part.info.exposure)


def _even_cycles(times: PerFrame, lengths: Array) -> PerFrame:
    """
    Return for each frame the seconds between those of its part, or NaN if they are uneven.

    Even steps come from a cycle time, which no exposure can exceed. Uneven ones are stamps, whose
    errors say nothing about the exposure.
    """
    steps, cycles = np.diff(times), np.full(len(lengths), np.nan)
    if steps.size and np.ptp(steps) <= _EVEN and steps[0] > 0:
        return np.full(len(times), steps.mean() / SECOND)
    stops = np.cumsum(lengths)
    for n in np.flatnonzero(lengths > 1):
        own = steps[stops[n] - lengths[n] : stops[n] - 1]
        if np.ptp(own) <= _EVEN and own[0] > 0:
            cycles[n] = own.mean() / SECOND
    return np.repeat(cycles, lengths)


def _changes(exposures: PerFrame) -> Mask:
    """Tell between which frames the exposure changes by more than its noise."""
    known = np.nan_to_num(exposures)
    longer = np.maximum(known[1:], known[:-1])
    change = np.abs(np.diff(known)) / np.where(longer > 0, longer, 1)
    noise = np.median(change) * SIGMA_PER_MEDIAN if change.size else 0.0
    limit = critical_sigmas(max(len(change), 1)) * noise
    return change > min(max(limit, _LEAST_CHANGE), _CERTAIN_CHANGE)
