"""From the samples of good frames to windows of light above the sky."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from emccdproc._utils import Array, Cube, FrameNumbers, Image, Shape
from emccdproc._utils.arrays import read_only
from emccdproc.bias.trail import Trail
from emccdproc.calibration.calibrate import Calibration
from emccdproc.calibration.levels import Levels
from emccdproc.calibration.summary import LogSummary
from emccdproc.io.chunks import LARGEST_VALUE, Chunk
from emccdproc.lucky.windows import frequencies

#: So many frames show where even a guide of ten photons is, and last about a second.
RUN_LENGTH = 32


@dataclass(frozen=True)
class Run:
    """Neighbouring good frames, over which the field is taken not to drift."""

    numbers: FrameNumbers
    samples: Cube
    levels: Levels

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, frames: Any) -> Self:
        return type(self)(self.numbers[frames], self.samples[frames], self.levels[frames])


@dataclass(frozen=True)
class Light:
    """Turns samples into photons above the sky. With no calibration they keep their own unit."""

    calibration: Calibration | None
    sky: float = 0.0

    @property
    def gain(self) -> float:
        """The frames' own units in one of the light's."""
        return 1.0 if self.calibration is None else self.calibration.grid.noise.gain

    @property
    def trail(self) -> Trail:
        """The trail that is undone."""
        return Trail() if self.calibration is None else self.calibration.baseline.trail

    def read_noise_colour(self, shape: Shape) -> Image:
        """Return what undoing the trail does to the power of white noise, in a real transform."""
        steps = np.exp(2j * np.pi * frequencies(shape)[self.trail.axis])
        return np.abs(np.polynomial.polynomial.polyval(steps, [1, *-self.trail.taps])) ** 2

    def across_trail(self, frames: Cube) -> Cube:
        """Turn frames so that columns cross the trail. Undoing that makes neighbours unlike."""
        return frames.swapaxes(1, 2) if self.trail.axis == 0 else frames

    def runs(self, block: Chunk, log: LogSummary) -> Iterator[Run]:
        """Yield the good frames of a block, and enter the others in the ``log``."""
        if self.calibration is None:
            levels = Levels.steady(np.zeros(len(block)))
            good = Run(block.index, block.samples(LARGEST_VALUE), levels)
        else:
            readings = self.calibration.read(block)
            log.add(readings, dropped := self.calibration.dropped(readings))
            good = Run(block.index, self.calibration.samples(block), readings.levels)
            good = good[~dropped] if dropped.any() else good
        n_runs = math.ceil(len(good) / RUN_LENGTH)
        for n in range(n_runs):
            yield good[n * len(good) // n_runs : (n + 1) * len(good) // n_runs]

    def windows(self, run: Run, corner: Array, shape: Shape) -> Cube:
        """Return a window of each frame from the (y, x) ``corner``, with NaN for what it lacks."""
        windows = np.empty((len(run), *shape), np.float32)
        starts = np.clip(corner, 0, run.samples.shape[1:])
        stops = np.clip(np.add(corner, shape), 0, run.samples.shape[1:])
        if (stops - starts < shape).any():
            windows[:] = np.nan
        if (stops <= starts).any():
            return windows
        rows, columns = map(slice, starts, stops)
        target = windows[:, *map(slice, starts - corner, stops - corner)]
        if (calibration := self.calibration) is None:
            zeros = (run.levels.zero + self.sky).astype(np.float32)[:, None, None]
            np.subtract(run.samples[:, rows, columns], zeros, out=target)
            return windows
        # A trail comes into the window from the pixels before it.
        baseline, trail = calibration.baseline, self.trail
        reach = len(trail.taps) * (np.arange(2) == trail.axis)
        wider = tuple(map(slice, first := np.maximum(starts - reach, 0), stops + reach))
        baseline = replace(baseline, offsets=np.ascontiguousarray(baseline.offsets[wider]))
        samples = read_only(np.ascontiguousarray(run.samples[:, *wider]))
        gains = self.gain * run.levels.gain
        cleaned = baseline.subtract(samples, run.levels.zero + self.sky * gains)
        cleaned = cleaned[:, *map(slice, starts - first, stops - first)]
        np.multiply(cleaned, (1 / gains).astype(np.float32)[:, None, None], target)
        if (skipped := np.isnan(calibration.cosmic_limits[rows, columns])).any():
            target[:, skipped] = np.nan
        return windows
