"""The first frames, from which the scene and its guide are learnt."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from emccdproc._utils import Array, Cube, FrameNumbers, Image, Shape
from emccdproc._utils.arrays import subsample
from emccdproc.calibration.calibrate import Calibration
from emccdproc.calibration.limits import mean_images
from emccdproc.calibration.screening import first_frames
from emccdproc.calibration.summary import LogSummary
from emccdproc.io.repeats import with_repeats
from emccdproc.io.stack import Stack, head_length
from emccdproc.lucky.drift import Drift, first_lit
from emccdproc.lucky.light import Light, Run
from emccdproc.lucky.windows import despiked, gaussian, smoothed

#: More frames than these teach next to nothing more.
MOST_FRAMES = 1024
# The typical peak is the median of so many frames' peaks.
_FRAMES_FOR_PEAK = 15
# The sky is this quantile of so many patches on a side, so most of them may hold light.
_SKY_QUANTILE, _PATCHES = 0.2, 8
# The long exposure is smoothed by a Gaussian of so many pixels, which is about one speckle.
_SMOOTHING = 2.0
# Without a model, the noise is judged from the differences between samples. So many times this
# quantile of them is six deviations of normal noise.
_STEP_QUANTILE, _STEPS = 0.7, 4


@dataclass(frozen=True)
class Sample:
    """Good frames from the start of a stack, and what they show without being aligned."""

    light: Light
    drift: Drift
    runs: list[Run]
    #: The drift of each run.
    offsets: list[Array]
    #: Smooth, with the drift undone. No single frame or pixel stands out in it.
    long_exposure: Image
    #: How far noise may lift one sample above its neighbours.
    noise_margin: float

    @property
    def numbers(self) -> FrameNumbers:
        """The frames' places in the stack."""
        return np.concatenate([run.numbers for run in self.runs])

    def lengthened(self, stack: Stack, length: int) -> Self:
        """Return the sample of more frames, which are seen as these are."""
        runs = _first_runs(stack, self.light, length)
        return replace(self, runs=runs, offsets=[self.drift(run) for run in runs])


def _first_runs(stack: Stack, light: Light, length: int) -> list[Run]:
    if (calibration := light.calibration) is None:
        head = stack.head(length)
    else:
        head = first_frames(stack, length, calibration.grid.noise, calibration.baseline.zero)
    if not (runs := list(light.runs(with_repeats(head, None), log := LogSummary()))):
        raise ValueError(
            f"The first frames of {stack.first.name} are all bad: {log.description}. Leave them "
            "out."
        )
    return runs


def sample_of(stack: Stack, calibration: Calibration | None, length: int | None = None) -> Sample:
    """Read so many first frames, or some millions of samples."""
    light = Light(calibration)
    runs = _first_runs(stack, light, min(length or head_length(stack.shape), MOST_FRAMES))
    # The first run may be blank, or under a cloud.
    levels = [np.nan_to_num(run.samples[:, ::_PATCHES]).mean() for run in runs]
    typical = light.windows(runs[np.argsort(levels)[len(runs) // 2]], np.zeros(2, int), stack.shape)
    light = replace(light, sky=_sky(typical))
    margin = _noise_margin(typical, light)
    typical = np.nan_to_num(typical[:_FRAMES_FOR_PEAK] - np.float32(light.sky))
    ceiling = max(float(np.median(despiked(typical, margin).max(axis=(1, 2)))), margin)

    drift = Drift(light, margin, ceiling)
    means = [drift.mean(run) for run in runs]
    drift = drift.against(first_lit(means))
    offsets = [drift.of_image(mean) for mean in means]
    moved = [_moved(mean, offset) for mean, offset in zip(means, offsets, strict=True)]
    mean = np.nan_to_num(mean_images(np.array(moved))[0])
    drift = drift.against(mean)
    offsets = [drift.of_image(each) for each in means]
    # Zeros beyond the edges would make a ridge of a scene that fills the frame.
    long, weight = smoothed(np.array([mean, np.ones_like(mean)]), gaussian(_SMOOTHING))
    return Sample(light, drift, runs, offsets, long / weight, margin)


def _moved(image: Image, offset: Array) -> Image:
    return ndimage.shift(image, -offset, order=0, cval=np.nan) if offset.any() else image


def _patches(shape: Shape) -> tuple[int, int, int]:
    side = max(min(shape) // _PATCHES, 1)
    return shape[0] // side, shape[1] // side, side


def _sky(frames: Cube) -> float:
    mean = mean_images(frames)[0]
    rows, columns, side = _patches(mean.shape)
    patches = mean[: rows * side, : columns * side].reshape(rows, side, columns, side)
    counts = np.isfinite(patches).sum(axis=(1, 3))
    if not counts.any():
        raise ValueError("The first frames are wholly masked or NaN. Leave them out.")
    means = np.nansum(patches, axis=(1, 3))[counts > 0] / counts[counts > 0]
    return float(np.quantile(means, _SKY_QUANTILE))


def _noise_margin(frames: Cube, light: Light) -> float:
    if light.calibration is None:
        steps = np.abs(np.diff(subsample(frames)))
        return _STEPS * float(np.quantile(steps, _STEP_QUANTILE)) if steps.size else 0.0
    # Three photons' worth of gain, and two or three deviations of the sky and the read noise.
    noise = light.calibration.grid.noise
    return 3 + 2 * math.sqrt(2 * max(light.sky, 0)) + 3 * noise.sigma / noise.gain
