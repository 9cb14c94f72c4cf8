"""The pixels on which each frame is measured, and the kernels that read them."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from emccdproc._utils import Array, Cube, Histogram, Image, Mask, PerFrame
from emccdproc._utils.arrays import GOLDEN_RATIO, dither
from emccdproc._utils.compile import borrowing
from emccdproc._utils.lanes import prefetch
from emccdproc.camera.histogram_fit import Bins
from emccdproc.camera.noise import Noise

#: So many successive pixels of a probe make a patch of about 4 rows by 8 columns.
PATCH = 32
#: So many amplified electrons give the gain to about 7%, with an error that is nearly normal.
ENOUGH_EVENTS = 400
_BAND, _SAMPLES_PER_LINE = 4, 32
# Four patches side by side fill whole cache lines, and are cheap to fetch.
_BLOCK = 4 * PATCH
# Larger frames are subsampled for speed: to the first number if the sky gives enough events, and
# to no more than the last. An error in the zero costs more where a photon is under so many read
# noises, and one in the gain where light is bright, so those get the middle number at least.
_FEWEST, _USUAL, _MOST, _LARGE_PHOTON = 4096, 8192, 32768, 12
# The copies of a histogram among which successive samples are dealt.
_COPIES = 4
# The probes of one calibration mostly have one size.
_dither = functools.lru_cache(maxsize=2)(dither)


class BiasPattern(NamedTuple):
    """What is the same in every frame: each pixel's offset, and the filter that undoes a trail."""

    offsets: Image
    taps: Array
    direction: int


@dataclass(frozen=True, eq=False)
class Probe:
    """Pixels in the order of a path that winds up and down through bands of four rows."""

    rows: Array
    columns: Array
    dither: Array

    @classmethod
    def over(cls, pixels: Mask, light: Noise) -> Self:
        """Choose among ``pixels``, which hold ``light.parallel`` electrons each."""
        height, width = pixels.shape
        padded = np.zeros((math.ceil(height / _BAND), _BAND, width), bool)
        padded.reshape(-1, width)[:height] = pixels
        path = padded.swapaxes(1, 2).copy()
        path[1::2] = path[1::2, ::-1]
        path[:, 1::2] = path[:, 1::2, ::-1]
        steps = np.flatnonzero(path)
        easy = light.gain > _LARGE_PHOTON * light.sigma and light.parallel < 1
        wanted = ENOUGH_EVENTS / max(light.parallel, ENOUGH_EVENTS / _MOST)
        if steps.size > (most := int(max(wanted, _FEWEST if easy else _USUAL))):
            blocks = np.arange(most // _BLOCK) * GOLDEN_RATIO % 1 * (steps.size // _BLOCK)
            if steps.size < _BAND * most:
                # Among few blocks the golden ratio would choose many twice.
                blocks = np.linspace(0, steps.size // _BLOCK - 1, most // _BLOCK)
            starts = np.unique(blocks.astype(int)) * _BLOCK
            steps = steps[(starts[:, None] + np.arange(_BLOCK)).ravel()]
        band, column, row = np.unravel_index(steps, path.shape)
        rows = band * _BAND + np.where(column % 2, _BAND - 1 - row, row)
        return cls(rows, np.where(band % 2, width - 1 - column, column), _dither(steps.size))

    @property
    def size(self) -> int:
        """The number of pixels."""
        return self.rows.size

    def reader(self, pattern: BiasPattern) -> "ProbeReader":
        """Return what reads these pixels with a ``pattern`` off."""
        offsets, taps, direction = pattern
        filters = np.r_[1, -taps] if taps[:2].any() else np.ones(1)
        columns = self.columns - direction * np.arange(len(filters))[:, None]
        inside = (columns >= 0) & (columns < offsets.shape[1])
        places = self.rows * offsets.shape[1] + np.where(inside, columns, self.columns)
        factors = (filters[:, None] * inside).astype(np.float32)
        fixed = (factors * offsets.reshape(-1)[places]).sum(axis=0, dtype=np.float32)
        # One place in each stretch of memory that is fetched at once.
        stretches = np.flatnonzero(np.bincount(places.ravel() // _SAMPLES_PER_LINE))
        lines = stretches.astype(np.uint32) * _SAMPLES_PER_LINE
        per_zero, last = factors.sum(axis=0), int(places.max())
        return ProbeReader(places.astype(np.uint32), factors, fixed, per_zero, lines, last)

    def histograms(self, signal: Array, origins: PerFrame, labels: Array, bins: Bins) -> Histogram:
        """Return a histogram of ``signal - origins`` for each label. Negative ones are skipped."""
        counts = np.zeros((labels.max() + 1, (bins.size + 1) * _COPIES), np.uint32)
        starts = ((-origins - bins.first) / bins.width + 0.5).astype(np.float32)
        scale, places = np.float32(1 / bins.width), np.empty(self.size, np.uint32)
        _bin_signal(signal, self.dither, scale, starts, labels, places, counts)
        copies = (counts[:, copy:-_COPIES:_COPIES] for copy in range(_COPIES))
        return np.asarray(sum(copies), float)


class ProbeReader(NamedTuple):
    """Where the samples that make each value lie, and what is fixed in it."""

    places: Array
    factors: Array
    fixed: Array
    per_zero: Array
    lines: Array
    last_place: int

    def __call__(self, samples: Cube, frame_zeros: PerFrame) -> Array:
        """Return the signal above the zero, by frame and pixel of the probe."""
        signal = np.empty((len(samples), len(self.fixed)), np.float32)
        frames = samples.reshape(len(samples), -1)
        if self.last_place >= frames.shape[1] or len(frame_zeros) != len(frames):
            raise ValueError("The probe does not match the frames.")
        raw = np.empty(len(self.fixed), frames.dtype)
        _gather(frames, *self[:-1], frame_zeros.astype(np.float32), raw, signal)
        return signal


@borrowing
def _gather(
    frames: Array, places: Array, factors: Array, fixed: Array, per_zero: Array, lines: Array,
    zeros: PerFrame, raw: Array, signal: Array,
) -> None:  # fmt: skip
    """``raw`` is workspace for a frame's samples, so that only their fetching is not vectorised."""
    size = signal.shape[1]
    for frame in range(len(frames)):
        pixels, values, zero, ahead = frames[frame], signal[frame], zeros[frame], 0
        for n in range(size):
            values[n] = -fixed[n] - zero * per_zero[n]
        for lag in range(len(places)):
            place, factor = places[lag], factors[lag]
            for start in range(0, size, _BLOCK):
                stop = min(start + _BLOCK, size)
                # The next frame is asked for bit by bit, or most of the requests would be dropped.
                while ahead * size < stop * len(lines):
                    prefetch(pixels, pixels.size + lines[ahead])
                    ahead += 1
                for n in range(np.uint32(start), np.uint32(stop)):
                    raw[n] = pixels[place[n]]
            for n in range(size):
                values[n] += factor[n] * np.float32(raw[n])


@borrowing
def _bin_signal(
    signal: Array, dither: Array, scale: np.float32, starts: PerFrame, labels: Array,
    places: Array, counts: Histogram,
) -> None:  # fmt: skip
    """
    Add to ``counts`` by label, bin and copy, with one more bin for the missing samples.

    Most samples fall in a few bins, and would wait for each other if they shared one copy of them.
    ``places`` is workspace for a frame, so that only the counting is not vectorised.
    """
    missing = np.float32(counts.shape[1] // _COPIES - 1)
    last = missing - np.float32(1)
    for frame in range(len(signal)):
        if labels[frame] >= 0:
            values, histogram, start = signal[frame], counts[labels[frame]], starts[frame]
            for n in range(values.size):
                place = (values[n] + dither[n]) * scale + start
                place = np.float32(0) if place < 0 else place
                place = last if place > last else place
                places[n] = np.int32(place if place == place else missing) * _COPIES + n % _COPIES
            for n in range(values.size):
                histogram[places[n]] += 1
