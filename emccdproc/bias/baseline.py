"""Everything that comes off a sample before it is judged: zero, bias structure and trail."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from emccdproc._utils import Array, Cube, Histogram, Image, Mask, PerFrame, Pixels
from emccdproc._utils.arrays import GOLDEN_RATIO, dither
from emccdproc._utils.compile import inlined, kernel
from emccdproc._utils.lanes import prefetch
from emccdproc.bias.peak import ReadNoisePeaks, ZeroFinder, zero_finder
from emccdproc.camera.histogram_fit import Bins
from emccdproc.camera.noise import Noise

# A zero is fitted to between so many samples: frames are subsampled, or pooled.
_PROBE_SAMPLES = 8192
_POOL_SAMPLES = 1024
_RUN = 32


def trail_filter(trail: tuple[float, ...]) -> Array:
    """Return the shares of the three pixels before a sample that undo its trail."""
    first, second = (*trail, 0.0, 0.0)[:2]
    return np.array([first, second - first**2, first**3 - 2 * first * second], np.float32)


class BiasPattern(NamedTuple):
    """What is the same in every frame: each pixel's offset, and the filter that undoes a trail."""

    offsets: Image
    taps: Array
    direction: int


@dataclass(frozen=True)
class Probe:
    """The pixels on which each frame's zero is measured."""

    finder: ZeroFinder
    rows: Array
    columns: Array
    dither: Array
    samples_per_zero: float = _POOL_SAMPLES


@dataclass(frozen=True)
class Baseline:
    """
    How to bring raw samples to ADU above the centre of the read noise.

    With no probe, every frame has the same ``zero``. If ``steady``, a frame keeps it
    unless its own is clearly another, so that a clean camera gains no noise.
    """

    zero: float
    offsets: Image
    taps: Array
    direction: int = 1
    probe: Probe | None = None
    steady: bool = True
    scatter: float = 0.0
    share: float = 0.0
    #: What a fit of the whole sky adds to each peak. Bright light pulls them a little.
    correction: float = 0.0

    @property
    def pool(self) -> int:
        """Frames that share one zero."""
        probe = self.probe
        return 1 if probe is None else math.ceil(probe.samples_per_zero / probe.rows.size)

    @property
    def pattern(self) -> BiasPattern:
        """The offsets and the trail, as kernels take them."""
        return BiasPattern(self.offsets, self.taps, int(self.direction))

    def histograms(self, samples: Cube) -> Histogram:
        """Return a histogram of the probe for each pool of frames."""
        assert self.probe is not None
        probe, bins = self.probe, self.probe.finder.bins
        counts = np.zeros((math.ceil(len(samples) / self.pool), bins.size))
        pixels = probe.rows, probe.columns
        _bin_probe(samples, self.pattern, self.zero, pixels, probe.dither, bins, self.pool, counts)
        return counts

    def peaks(self, counts: Histogram) -> ReadNoisePeaks:
        """Return how far the zero of each histogram is from `zero`."""
        assert self.probe is not None
        centre, error, share = self.probe.finder.locate(counts)
        # Undoing the trail scales a constant offset too.
        scale = 1 / (1 - float(self.taps.sum()))
        return ReadNoisePeaks(centre * scale + self.correction, error * scale, share)

    def moved(self, residual: float) -> Self:
        """Return the baseline that leaves none of a ``residual`` in subtracted frames."""
        step = residual / (1 - float(self.taps.sum()))
        return replace(self, zero=self.zero + step, correction=self.correction + step)

    def frame_zeros(self, samples: Cube) -> PerFrame:
        """Return the zero of each frame."""
        if self.probe is None:
            return np.full(len(samples), self.zero)
        peaks = self.peaks(self.histograms(samples))
        clear = np.abs(peaks.centre) > 4.5 * peaks.error
        spread = 0.0 if self.steady else max(self.scatter, 0.1 * self.probe.finder.sigma)
        trust = np.where(clear, 1.0, spread**2 / (spread**2 + peaks.error**2))
        return np.repeat(self.zero + trust * peaks.centre, self.pool)[: len(samples)]

    def subtract(self, samples: Cube, frame_zeros: PerFrame) -> Cube:
        """Return the frames in ADU above the centre of the read noise, as float32."""
        cleaned = np.empty(samples.shape, np.float32)
        _subtract(samples, frame_zeros.astype(np.float32), self.pattern, cleaned)
        return cleaned


def _probe_over(pixels: Mask, finder: ZeroFinder, most: int) -> Probe:
    index = np.flatnonzero(pixels)
    if index.size > most:
        # Short runs, scattered over all rows and columns, are cheap to fetch.
        runs = np.arange(most // _RUN) * GOLDEN_RATIO % 1 * (index.size // _RUN)
        index = index[(np.unique(runs.astype(int))[:, None] * _RUN + np.arange(_RUN)).ravel()]
    rows, columns = np.divmod(index, pixels.shape[1])
    return Probe(finder, rows, columns, dither(index.size))


def _places_to_look(samples: Cube, usable: Mask, overscan: Mask | None) -> Iterator[Array]:
    yield usable
    if overscan is not None and (overscan & usable).any():
        yield overscan & usable
    if min(usable.shape) >= 16:
        # Judged by the rows beside it, a pixel is not chosen for its own low noise.
        mean = np.nan_to_num(samples[:16].mean(axis=0, dtype=np.float32), nan=1e9)
        along = ndimage.uniform_filter1d(mean.astype(float), 5, axis=1)
        around = ndimage.correlate1d(along, [1, 1, 0, 1, 1], axis=0, mode="mirror")
        for share in (0.25, 0.03):
            yield usable & (around <= np.quantile(around[usable], share))


def _fit_at(
    start: Baseline, samples: Cube, noise: Noise, pixels: Mask
) -> tuple[float, Baseline] | None:
    """Return the zero's error and the baseline, if the peak shows in these pixels."""
    # An error in the zero costs less the more ADU a photon has.
    most = _PROBE_SAMPLES // (3 if noise.gain > 12 * noise.sigma else 1)
    probe = _probe_over(pixels, zero_finder(noise, 0.3), most)
    # Hidden peaks would leave a bright histogram's edge as the only landmark.
    low = np.nanquantile(samples[:, probe.rows, probe.columns][:256], 0.02)
    if np.isnan(low):
        return None
    found = replace(start, probe=probe, zero=float(low) + 2 * noise.sigma)
    for _ in range(2 if noise.gain >= 6 * noise.sigma else 3):
        counts = found.histograms(samples)
        peaks = found.peaks(counts)
        if np.isfinite(peaks.error).mean() < 0.7:
            peaks = found.peaks(counts.sum(axis=0, keepdims=True))
        seen = np.isfinite(peaks.error)
        if not seen.any():
            return None
        centres, weights = peaks.centre[seen], peaks.error[seen] ** -2
        shift = float(np.average(centres, weights=weights))
        share = float(np.clip(peaks.share[seen].mean(), 0.01, 1))
        # Few distinct fluxes, so that finders come from the cache.
        flux = round(math.sqrt(-math.log(share)) * 5) ** 2 / 25
        # At low gain, light buries the peak, and a small histogram has false ones.
        buried = math.exp(2 * min(flux, 2.2)) if noise.gain < 6 * noise.sigma else 1.0
        finder, n_samples = zero_finder(noise, flux), _POOL_SAMPLES * buried
        probe = replace(probe, finder=finder, samples_per_zero=n_samples)
        found = replace(found, zero=found.zero + shift, probe=probe, share=share)
    freedom = centres.size - 1
    excess = float(weights @ (centres - shift) ** 2) - freedom
    wanders = excess > 5 * math.sqrt(2 * freedom) + 0.1 * freedom + 6
    scatter = math.sqrt(excess / weights.sum()) if wanders else 0.0
    if not wanders:
        # One histogram of everything is free of the small bias of many poor fits.
        peaks = found.peaks(found.histograms(samples).sum(axis=0, keepdims=True))
        found = replace(found, zero=found.zero + float(peaks.centre[0]))
    return weights.sum() ** -0.5, replace(found, steady=not wanders, scatter=scatter)


def fit_baseline(
    start: Baseline, samples: Cube, noise: Noise, usable: Mask, overscan: Mask | None
) -> Baseline | None:
    """
    Measure the zero of the first frames, or return None if light hides it.

    The result is `steady` at ``start.zero`` unless the frames show otherwise.
    """
    attempts = []
    for pixels in _places_to_look(samples, usable, overscan):
        if pixels.any() and (attempt := _fit_at(start, samples, noise, pixels)):
            attempts.append(attempt)
            if attempt[1].share > 0.6:
                break
    if not attempts:
        return None
    error, found = min(attempts, key=lambda attempt: attempt[0])
    if found.steady and abs(found.zero - start.zero) < 3.5 * error:
        return replace(found, zero=start.zero)
    return replace(found, steady=False)


@kernel
def _bin_probe(
    samples: Cube, pattern: BiasPattern, zero: float, probe: Pixels, dither: Array, bins: Bins,
    pool: int, counts: Histogram,
) -> None:  # fmt: skip
    (offsets, taps, direction), (rows, columns), (first, width, _) = pattern, probe, bins
    n_taps = 3 if taps[0] != 0 or taps[1] != 0 else 0
    # Where a sample lies, and what is fixed in its value, are the same in every frame.
    places = np.zeros((n_taps + 1, rows.size), np.uint32)
    factors = np.zeros((n_taps + 1, rows.size), np.float32)
    fixed = (dither - first) / width + 0.5
    for lag in range(n_taps + 1):
        for n in range(rows.size):
            column = columns[n] - lag * direction
            inside = 0 <= column < samples.shape[2]
            column = column if inside else columns[n]
            places[lag, n] = rows[n] * samples.shape[2] + column
            factors[lag, n] = inside * (-taps[lag - 1] if lag else 1.0) / width
            fixed[n] -= factors[lag, n] * (zero + offsets[rows[n], column])
    last, start = np.float32(counts.shape[1] - 1), fixed.astype(np.float32)
    position = start.copy()
    for frame in range(len(samples)):
        pixels, histogram = samples[frame].ravel(), counts[frame // pool]
        for n in range(0, rows.size, _RUN // 2):
            prefetch(pixels, pixels.size + places[0, n])
        for lag in range(n_taps + 1):
            before = position if lag else start
            for n in range(rows.size):
                position[n] = before[n] + factors[lag, n] * np.float32(pixels[places[lag, n]])
        for value in position:
            if not np.isnan(value):
                histogram[np.uint32(min(max(value, np.float32(0)), last))] += 1


@kernel
def _subtract(samples: Cube, frame_zeros: PerFrame, pattern: BiasPattern, cleaned: Cube) -> None:
    (offsets, taps, direction), width = pattern, samples.shape[2]
    padded = np.zeros(width + 6, np.float32)
    row = padded[3:-3]
    one, two = padded[3 - direction :], padded[3 - 2 * direction :]
    three = padded[3 - 3 * direction :]
    first, second, third = taps[0], taps[1], taps[2]
    for frame in range(len(samples)):
        frame_zero = frame_zeros[frame]
        for y in range(samples.shape[1]):
            raw, offset, out = samples[frame, y], offsets[y], cleaned[frame, y]
            for x in range(width):
                row[x] = out[x] = np.float32(raw[x]) - frame_zero - offset[x]
            if first != 0 or second != 0:
                for x in range(width):
                    out[x] -= first * one[x] + (second * _known(two[x]) + third * _known(three[x]))


@inlined
def _known(value: float) -> float:
    """A missing sample takes the next one with it; its faint effect further on is let pass."""
    return np.float32(0) if np.isnan(value) else value  # type: ignore[return-value]
