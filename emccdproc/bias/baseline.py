"""Everything that comes off a sample before it is judged: zero, bias structure and trail."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from emccdproc._utils import Array, Cube, Image, Mask, PerFrame
from emccdproc._utils.arrays import read_only
from emccdproc._utils.compile import borrowing, inlined
from emccdproc._utils.significance import critical_sigmas, is_rare
from emccdproc.bias.peak import ReadNoisePeaks, ZeroFinder, zero_finder
from emccdproc.bias.probe import BiasPattern as BiasPattern
from emccdproc.bias.probe import Probe, ProbeReader
from emccdproc.bias.trail import KERNEL_TAPS, Trail, trail_filter
from emccdproc.camera.noise import Noise

# A pool of small frames, or of a zero that has not been seen to wander, has so many samples.
_POOL_SAMPLES = 1024
# Frames are pooled until their zero is good to this many read noises, which is half of the error
# at which a peak is no longer trusted.
_POOLED_ERROR = 0.075
# A zero that jumps is sought in the frames of a stack of about this length.
_CLEAR = critical_sigmas(trials=1000)


def pool_length(finder: ZeroFinder, n_pixels: int, wanders: bool) -> int:
    """Return how many frames share one zero, if each gives so many pixels to the ``finder``."""
    # Each sample moves its own zero a little, which skews the read noise as faint photons would.
    # So where a photon is small, a zero needs more samples.
    margin = min(1 + (3 * finder.sigma / finder.gain) ** 2, 3)
    needed = (finder.unit_error / finder.sigma / _POOLED_ERROR) ** 2
    if wanders and n_pixels >= needed * margin:
        return 1
    return math.ceil(max(needed, _POOL_SAMPLES * margin) / n_pixels)


def trusted(departure: Array, error: Array, scatter: float) -> Array:
    """Return as much of a measured ``departure`` as the ``scatter`` of the zero warrants."""
    trust = scatter**2 / (scatter**2 + error**2)
    return departure * np.where(np.abs(departure) > _CLEAR * error, 1, trust)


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
    finder: ZeroFinder | None = None
    scatter: float = 0.0
    #: What a fit of the whole sky adds to each peak. Bright light pulls them a little.
    correction: float = 0.0

    @functools.cached_property
    def offset_factor(self) -> float:
        """What subtraction leaves of a change in the zero. Undoing a trail scales that too."""
        return self.trail.offset_factor(self.offsets.shape)

    @functools.cached_property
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

    def probed(self, probe: Probe, samples: Cube, frame_zeros: PerFrame) -> Array:
        """Return the signal by frame and pixel of a ``probe``."""
        samples, frame_zeros, pattern = self.for_kernels(samples, frame_zeros)
        if (reader := self._readers.get(probe)) is None:
            reader = self._readers[probe] = probe.reader(pattern)
        return reader(samples, frame_zeros)

    @functools.cached_property
    def _readers(self) -> dict[Probe, ProbeReader]:
        return {}

    def peaks(self, samples: Cube) -> tuple[ReadNoisePeaks, Array]:
        """Return how far the zero of each pool of frames is from `zero`, and each frame's pool."""
        probe, finder = self.probe, self.finder
        assert probe is not None
        assert finder is not None
        pools = np.arange(len(samples)) // pool_length(finder, probe.size, self.scatter > 0)
        # The bins stay where they were when the mean zero was fitted, since that allows for them.
        origins = np.full(len(samples), self.zero - self.correction)
        signal = self.probed(probe, samples, origins)
        counts = probe.histograms(signal, 0 * origins, pools, finder.bins)
        centre, error, share = finder.locate(counts)
        return ReadNoisePeaks(centre / self.offset_factor, error / self.offset_factor, share), pools

    def at(self, zero: float) -> Self:
        """Return the baseline with another mean zero, and the same wander about it."""
        correction = 0.0 if self.probe is None else self.correction + zero - self.zero
        return replace(self, zero=zero, correction=correction)

    def frame_zeros(self, samples: Cube) -> PerFrame:
        """Return the zero of each of the frames on which this baseline was found."""
        if self.probe is None:
            return np.full(len(samples), self.zero)
        (centre, error, _), pools = self.peaks(samples)
        return self.zero + trusted(centre, error, self.scatter)[pools]

    def subtract(self, samples: Cube, frame_zeros: PerFrame) -> Cube:
        """Return the frames in ADU above the centre of the read noise, as float32."""
        cleaned = np.empty(samples.shape, np.float32)
        padded = np.zeros(samples.shape[2] + 2 * KERNEL_TAPS, np.float32)
        _subtract(samples, frame_zeros.astype(np.float32), self.pattern, padded, cleaned)
        return cleaned if self.trail.suits_kernels else self.trail.undo(cleaned)

    def following(self, samples: Cube, noise: Noise, pixels: Mask) -> Self:
        """
        Return the baseline that follows each frame's zero, on ``pixels`` that show a peak.

        ``noise.parallel`` is the light in them. Whether the zero wanders is tested on ``samples``.
        """
        probe, finder = Probe.over(pixels, noise), zero_finder(noise)
        found = replace(self, probe=probe, finder=finder, scatter=math.inf, correction=0.0)
        (centre, error, _), _ = found.peaks(samples)
        if not (seen := np.isfinite(error)).any():
            return replace(found, scatter=0.0)
        centre, weights, freedom = centre[seen], error[seen] ** -2, seen.sum() - 1
        shift = float(np.average(centre, weights=weights))
        chi_square = float(weights @ (centre - shift) ** 2)
        wanders = freedom > 0 and is_rare(chi_square, freedom)
        scatter = math.sqrt((chi_square - freedom) / weights.sum()) if wanders else 0.0
        return replace(found, zero=self.zero + shift, scatter=scatter)


@borrowing
def _subtract(
    samples: Cube, frame_zeros: PerFrame, pattern: BiasPattern, padded: Array, cleaned: Cube
) -> None:
    """``padded`` is workspace for one row, with `KERNEL_TAPS` zeros at either end."""
    (offsets, taps, direction), width = pattern, samples.shape[2]
    row = padded[KERNEL_TAPS:-KERNEL_TAPS]
    for frame in range(len(samples)):
        frame_zero = frame_zeros[frame]
        for y in range(samples.shape[1]):
            raw, offset, out = samples[frame, y], offsets[y], cleaned[frame, y]
            for x in range(width):
                row[x] = out[x] = np.float32(raw[x]) - frame_zero - offset[x]
            if taps[0] != 0 or taps[1] != 0:
                for lag in range(1, KERNEL_TAPS + 1):
                    tap, before = taps[lag - 1], padded[KERNEL_TAPS - lag * direction :]
                    for x in range(width):
                        out[x] -= tap * (before[x] if lag == 1 else _known(before[x]))


@inlined
def _known(value: float) -> float:
    """A missing sample takes the next one with it; its faint effect further on is let pass."""
    return np.float32(0) if np.isnan(value) else value  # type: ignore[return-value]
