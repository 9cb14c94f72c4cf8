"""Everything that comes off a sample before it is judged: zero, bias structure and trail."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from emccdproc._utils import Array, Cube, Histogram, Image, Mask, PerFrame, Pixels
from emccdproc._utils.arrays import GOLDEN_RATIO, dither, read_only
from emccdproc._utils.compile import inlined, kernel
from emccdproc._utils.lanes import prefetch
from emccdproc._utils.significance import critical_sigmas, is_rare
from emccdproc.bias.peak import ReadNoisePeaks, ZeroFinder, zero_finder
from emccdproc.bias.trail import Trail, trail_filter
from emccdproc.camera.histogram_fit import Bins
from emccdproc.camera.noise import Noise

# Larger frames are subsampled to so many pixels, for speed.
_PROBE_SAMPLES = 8192
# A pool of small frames, or of a zero that has not been seen to wander, has so many samples.
_POOL_SAMPLES = 1024
# Frames are pooled until their zero is good to this many read noises, which is half of the error
# at which a peak is no longer trusted.
_POOLED_ERROR = 0.075
_RUN = 32
# A zero that jumps is sought in the frames of a stack of about this length.
_CLEAR = critical_sigmas(trials=1000)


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
    #: Each sample moves its own zero a little, which skews the read noise as faint photons would.
    #: So where a photon is small, a zero needs so many times the samples.
    margin: float = 1.0


@dataclass(frozen=True)
class Baseline:
    """
    How to bring raw samples to ADU above the centre of the read noise.

    With no probe, every frame has the same ``zero``. With one, each moves towards its own as far
    as the ``scatter`` of the zero warrants, and all the way if its own is clearly another. So a
    steady camera gains no noise.
    """

    zero: float
    offsets: Image
    trail: Trail = Trail()  # noqa: RUF009 - it is immutable.
    probe: Probe | None = None
    scatter: float = 0.0
    #: What a fit of the whole sky adds to each peak. Bright light pulls them a little.
    correction: float = 0.0

    @property
    def pool(self) -> int:
        """Frames that share one zero."""
        if (probe := self.probe) is None:
            return 1
        needed = (probe.finder.unit_error / probe.finder.sigma / _POOLED_ERROR) ** 2
        if self.scatter and probe.rows.size >= needed * probe.margin:
            return 1
        return math.ceil(max(needed, _POOL_SAMPLES * probe.margin) / probe.rows.size)

    @property
    def offset_factor(self) -> float:
        """What subtraction leaves of a change in the zero. Undoing a trail scales that too."""
        return self.trail.offset_factor(self.offsets.shape)

    @property
    def pattern(self) -> BiasPattern:
        """The offsets, and the trail if they can undo it, as kernels take them."""
        taps = trail_filter(self.trail.shares if self.trail.suits_kernels else ())
        return BiasPattern(self.offsets, taps, int(self.trail.direction))

    def for_kernels(
        self, samples: Cube, frame_zeros: PerFrame
    ) -> tuple[Cube, PerFrame, BiasPattern]:
        """Return the frames and what is yet to come off, after any trail that kernels lack."""
        if self.trail.suits_kernels:
            return samples, frame_zeros, self.pattern
        nothing = self.pattern._replace(offsets=np.zeros_like(self.offsets))
        return read_only(self.subtract(samples, frame_zeros)), np.zeros_like(frame_zeros), nothing

    def peaks(self, samples: Cube) -> ReadNoisePeaks:
        """Return how far the zero of each pool of frames is from `zero`."""
        assert self.probe is not None
        probe, bins, pool = self.probe, self.probe.finder.bins, self.pool
        counts = np.zeros((math.ceil(len(samples) / pool), bins.size))
        # The bins stay where they were when the mean zero was fitted, since that allows for them.
        origins = np.full(len(samples), self.zero - self.correction)
        samples, zeros, pattern = self.for_kernels(samples, origins)
        pixels = probe.rows, probe.columns
        _bin_probe(samples, pattern, zeros[0], pixels, probe.dither, bins, pool, counts)
        centre, error, share = probe.finder.locate(counts)
        return ReadNoisePeaks(centre / self.offset_factor, error / self.offset_factor, share)

    def at(self, zero: float) -> Self:
        """Return the baseline with another mean zero, and the same wander about it."""
        return replace(self, zero=zero, correction=self.correction + zero - self.zero)

    def frame_zeros(self, samples: Cube) -> PerFrame:
        """Return the zero of each frame."""
        if self.probe is None:
            return np.full(len(samples), self.zero)
        centre, error, _ = self.peaks(samples)
        trust = self.scatter**2 / (self.scatter**2 + error**2)
        trust[np.abs(centre) > _CLEAR * error] = 1
        return np.repeat(self.zero + trust * centre, self.pool)[: len(samples)]

    def subtract(self, samples: Cube, frame_zeros: PerFrame) -> Cube:
        """Return the frames in ADU above the centre of the read noise, as float32."""
        cleaned = np.empty(samples.shape, np.float32)
        _subtract(samples, frame_zeros.astype(np.float32), self.pattern, cleaned)
        return cleaned if self.trail.suits_kernels else self.trail.undo(cleaned)

    def following(self, samples: Cube, noise: Noise, pixels: Mask) -> Self:
        """
        Return the baseline that follows each frame's zero, on ``pixels`` that show a peak.

        ``noise.parallel`` is the light in them. Whether the zero wanders is tested on ``samples``.
        """
        # An error in the zero costs less the more ADU a photon has.
        most = _PROBE_SAMPLES // (3 if noise.gain > 12 * noise.sigma else 1)
        probe = _probe_over(pixels, zero_finder(noise), most)
        probe = replace(probe, margin=min(1 + (3 * noise.sigma / noise.gain) ** 2, 3))
        found = replace(self, probe=probe, scatter=math.inf, correction=0.0)
        centre, error, _ = found.peaks(samples)
        if not (seen := np.isfinite(error)).any():
            return replace(found, scatter=0.0)
        centre, weights, freedom = centre[seen], error[seen] ** -2, seen.sum() - 1
        shift = float(np.average(centre, weights=weights))
        chi_square = float(weights @ (centre - shift) ** 2)
        wanders = freedom > 0 and is_rare(chi_square, freedom)
        scatter = math.sqrt((chi_square - freedom) / weights.sum()) if wanders else 0.0
        return replace(found, zero=self.zero + shift, scatter=scatter)


def _probe_over(pixels: Mask, finder: ZeroFinder, most: int) -> Probe:
    index = np.flatnonzero(pixels)
    if index.size > most:
        # Short runs, scattered over all rows and columns, are cheap to fetch.
        runs = np.arange(most // _RUN) * GOLDEN_RATIO % 1 * (index.size // _RUN)
        index = index[(np.unique(runs.astype(int))[:, None] * _RUN + np.arange(_RUN)).ravel()]
    rows, columns = np.divmod(index, pixels.shape[1])
    return Probe(finder, rows, columns, dither(index.size))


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
