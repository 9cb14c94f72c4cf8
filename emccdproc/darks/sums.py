"""What one pass over the darks gathers. Sums of different frames add."""

import math
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from emccdproc._utils import Array, Cube, Histogram, Mask
from emccdproc._utils.arrays import DITHER, DITHER_SIZE
from emccdproc._utils.compile import borrowing
from emccdproc.bias.baseline import Baseline
from emccdproc.calibration.sky import SkySums, mask_cosmic_ray_rows
from emccdproc.camera.histogram_fit import Bins
from emccdproc.camera.noise import Noise
from emccdproc.io.chunks import Chunk


@dataclass
class DarkSums:
    """Totals over some darks."""

    #: A histogram for each exposure time; -1 stands for an unknown one.
    skies: dict[float, SkySums]
    #: For each pixel: samples, those far from the bias, and their sum.
    pixels: Array
    #: The same without the rows that cosmic rays have hit.
    clean_pixels: Array
    #: A histogram for each column, and for each row.
    columns: Histogram
    rows: Histogram
    #: Frames, and the sums of their zeros and of the squares.
    zero_sums: Array

    def __add__(self, other: Self) -> Self:
        skies = dict(self.skies)
        for exposure, sky in other.skies.items():
            skies[exposure] = skies[exposure] + sky if exposure in skies else sky
        names = [field.name for field in fields(self)[1:]]
        return type(self)(skies, *(getattr(self, n) + getattr(other, n) for n in names))


@dataclass(frozen=True)
class DarkPass:
    """Totals chunks of darks, for the camera as it is known so far."""

    baseline: Baseline
    noise: Noise
    bins: Bins
    core_bins: Bins
    sky: Mask
    #: The pixels on which the bias of each line is measured.
    lines: Mask
    #: Where a very bright sample can only be a cosmic ray.
    quiet: Mask

    def __call__(self, chunk: Chunk, total: DarkSums | None) -> DarkSums:
        sums = self.run(chunk)[0]
        return sums if total is None else total + sums

    def run(self, chunk: Chunk) -> tuple[DarkSums, Cube]:
        """Return the sums of a chunk, and its cleaned frames without their cosmic rays."""
        samples = chunk.samples()
        frame_zeros = self.baseline.frame_zeros(samples)
        cleaned = self.baseline.subtract(samples, frame_zeros)
        _, height, width = cleaned.shape
        pixels, clean_pixels = np.zeros((2, 3, height, width))
        _add_pixels(cleaned, 5 * self.noise.sigma, self.noise.reach(0), pixels)
        mask_cosmic_ray_rows(cleaned, self.quiet, self.noise.reach(0) * 0.75)
        _add_pixels(cleaned, math.inf, math.inf, clean_pixels)

        exposures = np.nan_to_num(chunk.exposure, nan=-1)
        skies = {}
        for exposure in np.unique(exposures):
            chosen = exposures == exposure
            frames = cleaned if chosen.all() else cleaned[chosen]
            skies[float(exposure)] = SkySums.of(frames, self.sky, self.bins, chunk.index[0])

        core = self.core_bins
        columns, rows = (np.zeros((n, core.size), np.int64) for n in (width, height))
        lines = np.where(self.lines, cleaned, np.float32(np.nan))
        _add_lines(lines, DITHER, chunk.index[0], core, columns, rows)
        zero_sums = np.array([len(frame_zeros), frame_zeros.sum(), frame_zeros @ frame_zeros])
        return DarkSums(skies, pixels, clean_pixels, columns, rows, zero_sums), cleaned


@borrowing
def _add_pixels(cleaned: Cube, far: float, most: float, sums: Array) -> None:
    n_frames, height, width = cleaned.shape
    for y in range(height):
        for frame in range(n_frames):
            for x in range(width):
                value = cleaned[frame, y, x]
                known = value == value
                sums[0, y, x] += known
                sums[1, y, x] += abs(value) > far
                # A cosmic ray should not look like a star.
                sums[2, y, x] += (most if value > most else value) if known else 0.0


@borrowing
def _add_lines(
    cleaned: Cube, dither: Array, first_frame: int, bins: Bins, columns: Histogram, rows: Histogram
) -> None:
    n_frames, height, n_columns = cleaned.shape
    scale, start = np.float32(1 / bins.width), np.float32(0.5 - bins.first / bins.width)
    last = np.float32(rows.shape[1] - 1)
    for frame in range(n_frames):
        for y in range(height):
            turn = ((first_frame + frame) * height + y) * (n_columns | 1)
            for x in range(n_columns):
                value = cleaned[frame, y, x] + dither[(turn + x) & (DITHER_SIZE - 1)]
                place = value * scale + start
                if not np.isnan(place):
                    index = np.uint32(min(max(place, np.float32(0)), last))
                    columns[x, index] += 1
                    rows[y, index] += 1
