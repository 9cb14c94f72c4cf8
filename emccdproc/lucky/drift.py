"""
Where the whole field has drifted to.

Each run of frames is matched with the first frames on its own. So no run needs the one before,
they can be measured in any order, and a guide is known by its place among the other stars.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import fft, ndimage

from emccdproc._utils import Array, Cube, Image, PerFrame
from emccdproc._utils.arrays import read_only
from emccdproc._utils.compile import borrowing
from emccdproc.calibration.levels import Levels
from emccdproc.lucky.light import Light, Run
from emccdproc.lucky.windows import brightest, despiked, fit_peaks

# The guide is sought within many pixels, so the drift is measured in cells of so many on a side.
_CELL = 4
# Light that is smooth over this share of the frame is sky or vignetting, which do not drift.
_SMOOTH_SHARE = 1 / 8
# With less than this share of the pattern's power, under a cloud or at the edge, noise matches it.
_LEAST_OVERLAP = 0.2
# The drift is measured once in so many runs at least, or every few seconds.
_MOST_BETWEEN = 8


@borrowing
def _add_capped(samples: Cube, zeros: PerFrame, ceiling: float, total: Image) -> None:
    for frame in range(len(samples)):
        zero, top = np.float32(zeros[frame]), np.float32(ceiling)
        for y in range(samples.shape[1]):
            row, sums = samples[frame, y], total[y]
            for x in range(len(row)):
                value = np.float32(row[x]) - zero
                sums[x] += np.float32(0) if np.isnan(value) else min(value, top)


@dataclass(frozen=True)
class Drift:
    """Gives the whole-pixel (dy, dx) by which the field of a run lies from the first frames'."""

    light: Light
    noise_margin: float
    #: Brighter light counts for no more, so that a cosmic ray cannot outweigh the stars.
    ceiling: float
    #: The conjugate spectrum of the pattern, and how much of it is left at each displacement.
    pattern: Array | None = None
    overlap: Image | None = None

    def __call__(self, run: Run) -> Array:
        return self.of_image(self.mean(run))

    def along(self, runs: list[Run]) -> list[Array]:
        """Return the drift of each run. Those between two that agree need not be measured."""
        if not runs:
            return []
        found = {n: self(runs[n]) for n in {0, len(runs) - 1}}

        def fill(first: int, last: int) -> None:
            if last - first <= 1:
                return
            if last - first < _MOST_BETWEEN and np.abs(found[last] - found[first]).max() < _CELL:
                found.update(dict.fromkeys(range(first + 1, last), found[first]))
                return
            middle = (first + last) // 2
            found[middle] = self(runs[middle])
            fill(first, middle)
            fill(middle, last)

        fill(0, len(runs) - 1)
        return [found[n] for n in range(len(runs))]

    def mean(self, run: Run) -> Image:
        """Return the mean light of a run, without hot pixels."""
        light, shape = self.light, (run.samples.shape[1], run.samples.shape[2])
        total = np.zeros(shape, np.float32)
        zeros = run.levels.zero + light.sky * light.gain
        _add_capped(read_only(run.samples), zeros, self.ceiling * light.gain, total)
        levels = Levels.steady(np.array([-light.sky * light.gain]))
        mean = Run(run.numbers[:1], total[None] / np.float32(len(run)), levels)
        image = light.windows(mean, np.zeros(2, int), shape)
        image[np.isnan(image)] = 0
        return despiked(image, self.noise_margin / len(run) ** 0.5)[0]

    def of_image(self, image: Image) -> Array:
        """Return the drift of a mean image."""
        if self.pattern is None or self.overlap is None:
            return np.zeros(2, int)
        cells, padded = _cells(image), self.overlap.shape
        spectrum = fft.rfft2(cells - np.median(cells), padded)
        match = (fft.irfft2(spectrum * self.pattern, padded) / self.overlap)[None]
        place = fit_peaks(match, brightest(match))[0][0]
        half = np.divide(padded, 2)
        return np.rint(_CELL * ((place + half) % padded - half)).astype(int)

    def against(self, image: Image) -> Self:
        """Return the drift that is measured from a mean ``image``."""
        cells = _cells(image)
        if min(cells.shape) < _CELL:
            return self
        width = max(_SMOOTH_SHARE * min(cells.shape), _CELL)
        detail = cells - ndimage.gaussian_filter(cells, width)
        padded = tuple(fft.next_fast_len(2 * size, real=True) for size in cells.shape)
        pattern, squares, frame = fft.rfft2([detail, detail**2, np.ones_like(detail)], padded)
        left = fft.irfft2(frame * squares.conj(), padded)
        if not left.max() > 0:
            return self
        overlap = np.sqrt(np.maximum(left / left.max(), _LEAST_OVERLAP))
        return replace(self, pattern=pattern.conj() / np.abs(pattern).max(), overlap=overlap)


def first_lit(means: list[Image]) -> Image:
    """Return the first of some mean images that shows the field, and not just noise."""
    powers = np.array([cells.var() if (cells := _cells(mean)).size else 0 for mean in means])
    return means[np.argmax(powers - powers.min() >= _LEAST_OVERLAP * np.ptp(powers))]


def _cells(image: Image) -> Image:
    rows, columns = (size // _CELL for size in image.shape)
    by_row = image[: rows * _CELL, : columns * _CELL].reshape(rows, _CELL, columns * _CELL)
    return np.asarray(by_row.sum(axis=1).reshape(rows, columns, _CELL).sum(axis=2))
