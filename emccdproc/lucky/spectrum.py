"""The pass that adds up the power spectra of the frames, in groups whose scatter gives errors."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from scipy import fft, ndimage

from emccdproc._utils import Array, Cube, FrameNumbers, Image, Shape
from emccdproc._utils.runs import edges_of
from emccdproc.calibration.summary import LogSummary
from emccdproc.io.chunks import Chunk
from emccdproc.lucky.drift import Drift
from emccdproc.lucky.light import Light, Run
from emccdproc.lucky.sample import Sample
from emccdproc.lucky.windows import frequencies

#: So many groups give an error to an eighth of itself, and each outlasts the speckles.
N_GROUPS = 32
#: The highest frequency that pixels record in every direction, in cycles per pixel.
NYQUIST = 0.5
# Zeros beside a window move what wraps round it by so many pixels, which is several speckles.
_PADDING = 8
# A frame holds a cosmic ray if its variance is so many times this quantile of its run's, which
# even the luckiest frames seldom reach. A ray that is missed adds a few frames' worth of power.
_STRUCK, _USUAL = 3, 0.8
# The filter is made from so many first runs.
_FILTER_RUNS = 2


def padded(shape: Shape) -> Shape:
    """Return the shape of a window with zeros beside it."""
    height, width = (fft.next_fast_len(size + _PADDING, real=True) for size in shape)
    return height, width


def ring_means(k: Array, values: Array, shape: Shape) -> tuple[Array, Array, Array]:
    """Return the mean frequency, the mean value and the number of values in each ring."""
    rings = np.rint(k * min(shape)).astype(np.intp)
    counts = np.bincount(rings)
    held = counts > 0
    radii, means = (np.bincount(rings, each)[held] / counts[held] for each in (k, values))
    return radii, means, counts[held]


@dataclass(frozen=True)
class Window:
    """The part of the frames whose spectrum is taken."""

    #: The (y, x) of the star in the first frames.
    star: Array
    shape: Shape
    #: Below this frequency the seeing disc rules the power, and the speckles do not show.
    seeing_frequency: float

    def corner(self, run: Run, drift: Array) -> Array:
        """Return its first (y, x) in a run. It follows the star, but stays on the detector."""
        room = np.subtract(run.samples.shape[1:], self.shape)
        return np.clip(self.star + drift - np.array(self.shape) // 2, 0, room)


@dataclass
class Spectra:
    """Sums over frames. The first four have an axis of groups in front."""

    #: The frames, less the share that is lost with their run's mean.
    n_frames: Array
    power: Cube
    #: The imaginary part of the bispectrum, summed over one of its frequencies.
    skew: Cube
    #: In proportion to the variance of the speckles in each pixel, without that of the noise.
    speckles: Cube
    #: The power of the filtered windows with zeros beside them, in which nothing wraps round.
    padded_power: Image
    #: The light in each pixel, and the numbers of its samples that were missing or saturated.
    light: Image
    missing: Image
    saturated: Image
    n_used: int = 0
    log: LogSummary = field(default_factory=LogSummary)

    @classmethod
    def empty(cls, shape: Shape) -> Self:
        """Return the sums of no frames."""
        power, skew = np.zeros((2, N_GROUPS, shape[0], shape[1] // 2 + 1))
        speckles = np.zeros((N_GROUPS, shape[0] - 1, shape[1] - 2))
        padded_power = np.zeros(frequencies(padded(shape))[0].shape)
        return cls(np.zeros(N_GROUPS), power, skew, speckles, padded_power, *np.zeros((3, *shape)))

    def __iadd__(self, other: Self) -> Self:
        for name, value in vars(other).items():
            vars(self)[name] += value
        return self

    def mean_and_deviations(self, sums: Array) -> tuple[Array, Array]:
        """Return the mean of sums by group, and rows whose squares add up to its variance."""
        held = self.n_frames > 0
        counts, n_groups = self.n_frames[held], np.count_nonzero(held)
        mean = sums.sum(axis=0) / counts.sum()
        scale = math.sqrt(n_groups / (n_groups - 1)) / counts.sum()
        return mean, (sums[held] - np.multiply.outer(counts, mean)) * scale


@dataclass(frozen=True)
class SpectrumPass:
    """The work of the pass."""

    light: Light
    drift: Drift
    window: Window
    n_frames: int
    #: Passes the frequencies at which the speckles stand out of the noise.
    filter: Image

    @classmethod
    def learnt_from(cls, sample: Sample, window: Window, n_frames: int) -> Self:
        """Return the pass, with a Wiener filter from the first frames."""
        ky, kx = frequencies(window.shape)
        k, power = np.hypot(ky, kx), np.zeros(ky.shape)
        for run, offset in zip(sample.runs[:_FILTER_RUNS], sample.offsets, strict=False):
            windows = sample.light.windows(run, window.corner(run, offset), window.shape)
            power += _power(fft.rfft2(_changes(run, windows).values))
        # The bias of rows and columns, which changes from frame to frame, lies on the axes.
        inside = (ky != 0) & (kx != 0)
        radii, means, _ = ring_means(k[inside], power[inside], window.shape)
        floor = power[inside & (k > NYQUIST)].mean()
        means = ndimage.gaussian_filter1d(means, 1)
        gain = np.divide(means - floor, means, np.zeros_like(means), where=means > floor)
        above_seeing = -np.expm1(-((k / window.seeing_frequency) ** 4))
        weights = np.interp(k, radii, gain) * above_seeing * inside * (k < NYQUIST)
        return cls(sample.light, sample.drift, window, n_frames, weights.astype(np.float32))

    def __call__(self, block: Chunk, total: Spectra | None) -> Spectra:
        total = total or Spectra.empty(self.window.shape)
        for run in self.light.runs(block, total.log):
            can_move = run.samples.shape[1:] != self.window.shape
            corner = self.window.corner(run, self.drift(run) if can_move else np.zeros(2, int))
            changes = _changes(run, self.light.windows(run, corner, self.window.shape))
            if len(changes.numbers) > 1:
                total.n_used += len(changes.numbers)
                total.light += len(changes.numbers) * changes.mean
                total.missing += changes.missing
                total.saturated += self._saturated(run, corner)
                self._add(total, changes.numbers, changes.values)
        return total

    def _saturated(self, run: Run, corner: Array) -> Image | int:
        samples = run.samples[:, *map(slice, corner, corner + self.window.shape)]
        if self.light.calibration is not None:
            limit = self.light.calibration.saturation
        else:
            limit = np.iinfo(np.uint16).max if samples.dtype == np.uint16 else math.inf
        if samples.max() < limit:
            return 0
        # A pixel that is always saturated is a defect, which goes with the mean.
        return np.count_nonzero(samples >= limit, axis=0) % len(run)

    def _add(self, total: Spectra, numbers: FrameNumbers, changes: Cube) -> None:
        shape = self.window.shape
        spectra = fft.rfft2(changes)
        filtered = spectra * self.filter
        detail = fft.irfft2(filtered, shape)
        # Frames of unknown unit may hold values whose cubes single precision cannot.
        scale = np.float32(max(detail.max(), np.finfo(np.float32).tiny))
        detail /= scale
        total.padded_power += _power(fft.rfft2(detail, padded(shape))) * float(scale) ** 2
        squares = fft.rfft2(np.square(detail, out=detail))
        skew = (np.conjugate(squares, out=squares) * filtered).imag
        # Steps along a row are blind to the seeing disc, and two rows do not share their noise.
        steps = changes[..., 2:] - changes[..., :-2]
        groups = numbers * N_GROUPS // self.n_frames
        edges = edges_of(groups).tolist()
        for part in map(slice, edges, edges[1:]):
            group = groups[part.start]
            total.n_frames[group] += len(groups[part]) * (1 - 1 / len(numbers))
            total.power[group] += _power(spectra[part])
            total.skew[group] += skew[part].sum(axis=0).astype(float) * float(scale) ** 2
            total.speckles[group] += np.einsum("nyx,nyx->yx", steps[part, 1:], steps[part, :-1])


def _power(spectra: Cube) -> Image:
    parts = spectra.view(np.float32)
    squares = np.einsum("nyx,nyx->yx", parts, parts).astype(float)
    return squares[:, ::2] + squares[:, 1::2]


class _Changes(NamedTuple):
    """Windows less their mean, and the number of samples that each pixel lacks."""

    numbers: FrameNumbers
    values: Cube
    mean: Image
    missing: Image | int


def _changes(run: Run, windows: Cube) -> _Changes:
    """
    Return how the window changes over the frames of a run that no cosmic ray has struck.

    Speckles change from frame to frame. Hot pixels, the sky and the bias's pattern do not, so
    they go with the mean and make no fringes.
    """
    changes = _less_mean(run.numbers, windows)
    variances = np.einsum("nyx,nyx->n", changes.values, changes.values)
    clean = variances <= _STRUCK * np.quantile(variances, _USUAL, method="lower")
    return changes if clean.all() else _less_mean(run.numbers[clean], windows[clean])


def _less_mean(numbers: FrameNumbers, windows: Cube) -> _Changes:
    mean = windows.mean(axis=0)
    if np.isfinite(mean).all():
        return _Changes(numbers, windows - mean, mean, 0)
    known = np.isfinite(windows)
    counts = known.sum(axis=0, dtype=np.float32)
    mean = np.where(known, windows, 0).sum(axis=0) / np.maximum(counts, 1)
    return _Changes(numbers, np.where(known, windows - mean, 0), mean, len(windows) - counts)
