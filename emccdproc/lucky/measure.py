"""The measuring pass: the position and the quality of every frame."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Self

import numpy as np
from scipy import ndimage

from emccdproc._utils import (
    Array,
    Cube,
    FrameNumbers,
    Mask,
    PerFrame,
    Positions,
    Region,
    Shape,
    warn,
)
from emccdproc._utils.arrays import subsample
from emccdproc._utils.runs import edges_of
from emccdproc._utils.validators import check_choice, check_number
from emccdproc.accumulate.runner import Runner, part_numbers
from emccdproc.calibration.calibrate import Calibration
from emccdproc.calibration.screening import first_frames
from emccdproc.calibration.summary import LogSummary
from emccdproc.io.chunks import LARGEST_VALUE, Chunk
from emccdproc.io.regions import region_mask
from emccdproc.io.repeats import with_repeats
from emccdproc.io.stack import Stack, head_length
from emccdproc.lucky.correlation import Correlator, correlator
from emccdproc.lucky.star import StarTracker, core_sigma, star_tracker
from emccdproc.lucky.windows import despiked, gaussian, long_exposure, smoothed

_FWHM = 2.355
_REFERENCE_FRAMES = 24
_SPECKLED = 1.3
_MOST_SAMPLE_FRAMES = 200
_LEAST_SIGNAL_FRACTION = 0.4
# Measuring a frame takes about so many times its memory.
_COPIES = 16


def _energy(windows: Cube, operator: Callable[..., Array]) -> PerFrame:
    return np.sqrt([np.square(operator(window, 1.0), dtype=float).sum() for window in windows])


#: Each grows in proportion to the flux, by which it is then divided.
MEASURES: dict[str, Callable[[Array], Array]] = {
    "brightest_pixel": lambda windows: windows.max(axis=(1, 2)),
    "sharpness": lambda windows: _energy(windows, ndimage.gaussian_filter),
    "gradient": lambda windows: _energy(windows, ndimage.gaussian_gradient_magnitude),
    "laplacian": lambda windows: _energy(windows, ndimage.gaussian_laplace),
}


@dataclass(frozen=True)
class GuideOptions:
    """The arguments of `select_frames` that steer the measuring."""

    guide: Region = None
    align: str = "auto"
    quality: Any = "peak"
    core_fwhm: float | None = None

    def __post_init__(self) -> None:
        check_choice("align", self.align, ("auto", "star", "correlation"))
        if not callable(self.quality):
            check_choice("quality, if not a function,", self.quality, ("peak", *MEASURES))
        if self.core_fwhm is not None:
            check_number("core_fwhm", self.core_fwhm, least=1)

    def position_or_region(self, shape: Shape) -> tuple[Array | None, Array | None]:
        """Return the guide as a (y, x) position, or as a region."""
        guide = self.guide
        if guide is None:
            return None, None
        is_pair = isinstance(guide, tuple | list | np.ndarray) and len(guide) == 2
        if not (is_pair and all(isinstance(v, int | float | np.number) for v in guide)):
            return None, region_mask("guide", guide, shape)
        position = np.array(guide[::-1], float)
        if not ((position >= 0) & (position <= np.array(shape) - 1)).all():
            raise ValueError(
                f"guide {tuple(guide)} lies outside frames of {shape[1]} x {shape[0]} pixels. "
                "Give it as (x, y), from 0."
            )
        return position, None


@dataclass(frozen=True)
class Measurements:
    """Each frame's (y, x) and quality. Both are NaN where the target was not found."""

    position: Positions
    quality: PerFrame
    align: str
    n_dropped: int = 0


@dataclass(frozen=True)
class _Light:
    """Turns samples into light above the sky."""

    calibration: Calibration | None
    sky: float = 0.0

    def __call__(self, block: Chunk, log: LogSummary) -> Iterator[tuple[FrameNumbers, Cube]]:
        """Yield the good frames of a block, a few at a time, and enter the others in the log."""
        calibration, dropped = self.calibration, np.zeros(len(block), bool)
        if calibration is not None:
            readings = calibration.read(block)
            log.add(readings, dropped := calibration.dropped(readings))
        for start, stop in pairwise(edges_of(part_numbers(block, _COPIES), dropped).tolist()):
            if dropped[start]:
                continue
            chunk = block[start:stop]
            if calibration is None:
                yield chunk.index, chunk.samples(LARGEST_VALUE) - np.float32(self.sky)
                continue
            levels = readings.levels[start:stop]
            light = calibration.clean(
                calibration.samples(chunk), levels.zero + self.sky * levels.gain
            )
            if (levels.gain != 1).any():
                light /= levels.gain[:, None, None]
            yield chunk.index, light


@dataclass
class _Rows:
    """Rows of frame, y, x, measure, flux and surrounding flux, and the log of all frames."""

    rows: list[Array] = field(default_factory=list)
    log: LogSummary = field(default_factory=LogSummary)

    def __iadd__(self, other: Self) -> Self:
        self.rows += other.rows
        self.log += other.log
        return self


@dataclass(frozen=True)
class _MeasuringPass:
    """The work of the pass."""

    light: _Light
    tracker: StarTracker | Correlator
    quality: Any
    #: The frames from which the tracker was made.
    sample: FrameNumbers

    def __call__(self, block: Chunk, total: _Rows | None) -> _Rows:
        total = total or _Rows()
        for frames, light in self.light(block, total.log):
            places = np.searchsorted(self.sample, frames)
            found = self.tracker(
                light, np.where(np.isin(frames, self.sample), places, len(self.sample))
            )
            if callable(self.quality):
                measure = np.array([float(self.quality(window)) for window in found.windows])
            elif self.quality == "peak":
                measure = found.peak
            else:
                measure = MEASURES[self.quality](found.windows)
            columns = frames, found.position, measure, found.flux, found.surroundings
            total.rows.append(np.column_stack(columns))
        return total


def _sky_and_noise_margin(frames: Cube, calibration: Calibration | None) -> tuple[float, float]:
    """Return the sky's level, and how far noise may lift one sample above its neighbours."""
    side = max(min(frames.shape[1:]) // 8, 1)
    rows, columns = (size // side for size in frames.shape[1:])
    patches = frames[:16, : rows * side, : columns * side].reshape(-1, rows, side, columns, side)
    counts = np.isfinite(patches).sum(axis=(0, 2, 4))
    if not counts.any():
        raise ValueError("The first frames are wholly masked or NaN. Leave them out.")
    means = np.nansum(patches, axis=(0, 2, 4))[counts > 0] / counts[counts > 0]
    sky = float(np.quantile(means, 0.2))
    if calibration is not None:
        noise = calibration.grid.noise
        spread = noise.gain * (3 + 2 * math.sqrt(2 * max(sky, 0) / noise.gain))
        return sky, spread + 3 * noise.sigma
    values = subsample(frames[:16])
    steps = np.abs(np.diff(values))
    return sky, 4 * float(np.quantile(steps, 0.7)) if steps.size else 0.0


def _tracker(frames: Cube, noise_margin: float, guiding: GuideOptions) -> StarTracker | Correlator:
    position, region = guiding.position_or_region((frames.shape[1], frames.shape[2]))
    sigma = guiding.core_fwhm and guiding.core_fwhm / _FWHM
    first = frames[:_REFERENCE_FRAMES]
    if guiding.align == "correlation" and position is not None:
        raise ValueError("align='correlation' needs a region as its guide, or none, not a point.")
    named = guiding.align == "star" or position is not None
    if named or (guiding.align == "auto" and _is_stellar(first, noise_margin, region)):
        return star_tracker(frames, noise_margin, position, region, sigma)
    finest = sigma or min(core_sigma(np.nan_to_num(first)), 1.5)
    found = correlator(first, noise_margin, region, finest)
    # Where fine detail drowns in noise, coarser detail may still give the shift.
    while not sigma and found.sigma < min(found.shape) / 30 and found.signal_fraction(first) < 0.85:
        found = correlator(first, noise_margin, region, 2.5 * found.sigma)
    return found


def _is_stellar(frames: Cube, noise_margin: float, region: Mask | None) -> bool:
    """Tell whether the bright light is compact, or one patch of speckles."""
    mean = long_exposure(frames, noise_margin)
    seen = mean if region is None else np.where(region, mean, 0)
    bright = seen > 0.15 * seen.max()
    if np.count_nonzero(bright) < min(1500, 0.15 * mean.size):
        return True
    patches = np.bincount(ndimage.label(bright)[0].ravel())[1:]
    if bright.mean() > 0.4 or patches.max() < 0.8 * patches.sum():
        return False
    clean = despiked(np.nan_to_num(frames), noise_margin)
    # Neighbouring rows share their speckles, but not their noise.
    fine, coarse = (
        (images[:, 1:] * images[:, :-1])[:, bright[1:]].sum()
        for images in (clean, smoothed(clean, gaussian(3.0)))
    )
    return bool(fine > _SPECKLED * coarse)


def measure(
    stack: Stack, calibration: Calibration | None, guiding: GuideOptions, runner: Runner
) -> Measurements:
    """Measure all frames, cleaned by the ``calibration`` if there is a model."""
    length = min(head_length(stack.shape), _MOST_SAMPLE_FRAMES)
    if calibration is None:
        head = stack.head(length)
    else:
        head = first_frames(stack, length, calibration.grid.noise, calibration.baseline.zero)
    if not (parts := list(_Light(calibration)(with_repeats(head, None), log := LogSummary()))):
        raise ValueError(
            f"The first frames of {stack.first.name} are all bad: {log.description}. Leave them "
            "out."
        )
    numbers, sample = map(np.concatenate, zip(*parts, strict=True))
    sky, noise_margin = _sky_and_noise_margin(sample, calibration)
    sample -= np.float32(sky)
    tracker = _tracker(sample, noise_margin, guiding)
    if tracker.signal_fraction(sample) < _LEAST_SIGNAL_FRACTION:
        warn(
            f"The guide in {stack.first.name} is too faint to follow: the frames are aligned "
            "on noise, which makes a false sharp core. Choose a brighter guide, or take "
            "longer frames."
        )
    total = runner.total(
        stack, _MeasuringPass(_Light(calibration, sky), tracker, guiding.quality, numbers)
    )
    total.log.warn(stack.name)
    rows = np.concatenate(total.rows)
    rows = rows[np.argsort(rows[:, 0])]
    ranked = _ranked(rows[:, 3], rows[:, 4], per_flux=not callable(guiding.quality))
    ranked[_flux_spikes(rows[:, 5], rows[:, 4])] = np.nan
    found = np.full((len(rows) + total.log.n_dropped, 3), np.nan)
    found[rows[:, 0].astype(int)] = np.column_stack([ranked, rows[:, 1:3]])
    found[np.isnan(found[:, 0])] = np.nan
    return Measurements(found[:, 1:], found[:, 0], tracker.name, total.log.n_dropped)


def _flux_spikes(surroundings: PerFrame, flux: PerFrame) -> Mask:
    """Return the frames with far more light than those around them: a cosmic ray's."""
    known = np.isfinite(surroundings)
    spikes = np.zeros(len(flux), bool)
    if known.sum() >= 10:
        excess = surroundings[known] - ndimage.median_filter(surroundings[known], 9, mode="mirror")
        spread = 1.483 * np.median(np.abs(np.diff(surroundings[known]))) / math.sqrt(2)
        spikes[known] = excess > max(6 * spread, 0.15 * np.median(flux))
    return spikes


def _ranked(measure: PerFrame, flux: PerFrame, per_flux: bool) -> PerFrame:
    """
    Return the quality of each frame.

    Ranking on the peak alone would pick frames whose noise added light, and bias the guide
    star's flux. A frame with an odd flux has lost part of its target, or has been hit.
    """
    median_flux = float(np.median(flux))
    spread = 1.483 * float(np.median(np.abs(flux - median_flux)))
    median_flux = max(median_flux, spread, 1e-30)
    # Under a cloud, noise divided by little light must not pass for a sharp frame.
    quality = measure / np.maximum(flux, 0.7 * median_flux) if per_flux else measure.copy()
    quality[~np.isfinite(quality)] = np.nan
    odd = np.abs(flux - median_flux) > max(4.5 * spread, 0.1 * median_flux)
    if odd.any() and np.isfinite(quality[~odd]).any():
        quality[odd] = np.minimum(quality[odd], np.nanquantile(quality[~odd], 0.05))
        quality[odd & (flux < 0.25 * median_flux)] = np.nan
    return quality
