"""Frames as guides see them: without spikes, in expected photons."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from emccdproc._utils import Array, Cube, FrameNumbers, Image, PerFrame, Positions, Shape
from emccdproc.lucky.expected import ExpectedPhotons
from emccdproc.lucky.guide import CORRELATION, Box, Guide
from emccdproc.lucky.light import Light
from emccdproc.lucky.sample import Sample
from emccdproc.lucky.threads import Answer, each
from emccdproc.lucky.windows import FRAMES_TO_COMPARE, clean_windows, cutouts, window_of

# So many samples and their transforms stay in the processor's cache.
_SAMPLES_AT_ONCE = 2**18


def batches(n_frames: int, shape: Shape) -> Iterator[slice]:
    """Yield the frames that are worked on together, in windows of this ``shape``."""
    n = max(n_frames // max(_SAMPLES_AT_ONCE // int(shape[0] * shape[1]), FRAMES_TO_COMPARE), 1)
    return (slice(k * n_frames // n, (k + 1) * n_frames // n) for k in range(n) if n_frames)


@dataclass(frozen=True)
class View:
    """How windows of light are prepared for a guide. It holds no frames, so it can travel."""

    light: Light
    noise_margin: float
    typical_peak: float
    long_exposure: Image
    #: None for frames that cannot be counted, which stay linear.
    expected: ExpectedPhotons | None

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """Return the view that suits the scene in a sample."""
        light, expected = sample.light, None
        if light.calibration is not None:
            peak = float(sample.long_exposure.max())
            expected = ExpectedPhotons.of(light.calibration.grid.noise, light.sky, peak)
        return cls(light, sample.noise_margin, sample.drift.ceiling, sample.long_exposure, expected)

    def cleaned(self, windows: Cube, guide: Guide | None = None) -> Cube:
        """Return windows of light without gaps, spikes and the rows of cosmic rays."""
        fill: Array | np.float32 = np.float32(0)
        if guide is not None and guide.name == CORRELATION:
            # Sky in the gaps would make edges of an object that fills the frame.
            fill = window_of(self.long_exposure, guide.corner, guide.shape)
        if np.isnan(windows.min()):
            windows = np.where(np.isnan(windows), fill, windows)
        return clean_windows(windows, self.noise_margin, self.typical_peak)

    def photons(self, cleaned: Cube) -> Cube:
        """Return the expected photons in cleaned windows."""
        return cleaned if self.expected is None else self.expected(cleaned)


@dataclass(frozen=True)
class Scene:
    """The whole frames of a sample, with their drift undone if the guide is to follow it."""

    view: View
    photons: Cube
    numbers: FrameNumbers
    drifts: bool
    threads: int

    @classmethod
    def of(cls, sample: Sample, view: View, drifts: bool, threads: int) -> Self:
        """Return the scene in a sample."""
        shape, numbers = sample.long_exposure.shape, sample.numbers
        photons = np.empty((len(numbers), *shape), np.float32)

        def fill(n: int) -> None:
            run, corner = sample.runs[n], sample.offsets[n] * drifts
            target = photons[np.searchsorted(numbers, run.numbers[0]) :][: len(run)]
            for some in batches(len(run), shape):
                target[some] = view.photons(
                    view.cleaned(view.light.windows(run[some], corner, shape))
                )

        each(fill, range(len(sample.runs)), threads)
        return cls(view, photons, numbers, drifts, threads)

    def __len__(self) -> int:
        return len(self.numbers)

    def first(self, n_frames: int) -> Self:
        """Return the scene in so many of the frames."""
        return replace(self, photons=self.photons[:n_frames], numbers=self.numbers[:n_frames])

    def upright(self, box: Box) -> Cube:
        """Return a ``box`` of each frame, turned so that its columns run across any trail."""
        return self.view.light.across_trail(self.photons[:, *box])

    def windows(self, guide: Guide, frames: slice = slice(None)) -> Cube:
        """Return the guide's window of some frames."""
        chosen = np.arange(len(self))[frames]
        if guide.name == CORRELATION:
            return np.array([window_of(self.photons[n], guide.corner, guide.shape) for n in chosen])
        corners = np.tile(guide.corner, (len(chosen), 1))
        return cutouts(self.photons, chosen, corners, *guide.shape)

    def in_batches(self, guide: Guide, work: Callable[[slice], Answer]) -> list[Answer]:
        """Return what ``work`` gives for each batch of frames."""
        return each(work, batches(len(self), guide.shape), self.threads)

    def peaks(self, guide: Guide, spectra: Array | None = None) -> tuple[Positions, PerFrame]:
        """Return the place and height of the peak in each frame, whose ``spectra`` may be known."""

        def find(some: slice) -> tuple[Positions, PerFrame]:
            given = guide.spectra(self.windows(guide, some)) if spectra is None else spectra[some]
            return guide.match(given, self.numbers[some])[2:]

        tops, peaks = map(np.concatenate, zip(*self.in_batches(guide, find), strict=True))
        return tops, peaks


def moved(frames: Cube, chosen: FrameNumbers, corners: Array, shape: Shape) -> Cube:
    """Return windows of the ``chosen`` frames, from corners that are rounded to whole pixels."""
    return cutouts(frames, chosen, np.rint(corners).astype(np.int64), *map(int, shape))
