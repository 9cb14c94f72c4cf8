"""Cutting the box of a region out of each frame, at whole pixels."""

import numpy as np

from emccdproc._utils import Array, Cube, Image, PerFrame, Positions, Shape
from emccdproc._utils.compile import borrowing
from emccdproc.accumulate.flagged import Places
from emccdproc.bias.baseline import BiasPattern
from emccdproc.bias.trail import KERNEL_TAPS


def cut(
    samples: Cube, zeros: PerFrame, pattern: BiasPattern, skipped: Image, corners: Positions,
    shape: Shape,
) -> Image:  # fmt: skip
    """
    Return a flattened stamp of each frame, without its zero, offsets and trail.

    A sample is NaN if it is missing, ``skipped`` or off the detector.
    """
    stamps = np.empty((len(samples), *shape), np.float32)
    corners = np.ascontiguousarray(corners, np.int64)
    _cut(samples, zeros.astype(np.float32), pattern, skipped, corners, stamps)
    return stamps.reshape(len(samples), -1)


@borrowing
def _cut(
    samples: Cube, zeros: PerFrame, pattern: BiasPattern, skipped: Image, corners: Positions,
    stamps: Cube,
) -> None:  # fmt: skip
    (offsets, taps, direction), (_, height, width) = pattern, samples.shape
    for n in range(len(samples)):
        zero, left = zeros[n], corners[n, 1]
        for row in range(stamps.shape[1]):
            y, out = corners[n, 0] + row, stamps[n, row]
            for column in range(len(out)):
                out[column] = np.nan
            if not 0 <= y < height:
                continue
            raw, offset, skip = samples[n, y], offsets[y], skipped[y]
            start, stop = max(left, 0), min(left + len(out), width)
            for x in range(start, stop):
                out[x - left] = np.nan if skip[x] else np.float32(raw[x]) - zero - offset[x]
            if taps[0] == 0 and taps[1] == 0:
                continue
            for lag in range(1, KERNEL_TAPS + 1):
                tap, step = taps[lag - 1], lag * direction
                for x in range(max(start, step), min(stop, width + step)):
                    before = np.float32(raw[x - step]) - zero - offset[x - step]
                    # A missing sample takes the next with it. Its effect further on is let pass.
                    if lag == 1 or not np.isnan(before):
                        out[x - left] -= tap * before


def cut_map(image: Image, corners: Positions, shape: Shape) -> Image:
    """Return flattened stamps of one image, with NaN off the detector."""
    rows, columns = (corners[:, axis, None] + np.arange(shape[axis]) for axis in (0, 1))
    near_rows, near_columns = rows.clip(0, len(image) - 1), columns.clip(0, image.shape[1] - 1)
    inside = (rows == near_rows)[:, :, None] & (columns == near_columns)[:, None]
    stamps = np.where(inside, image[near_rows[:, :, None], near_columns[:, None]], np.nan)
    return stamps.astype(np.float32).reshape(len(corners), -1)


def mirrored(images: Array, centre: Array) -> Array:
    """Return what lies opposite each pixel about a ``centre``, or else the nearest at the edge."""
    y, x = (
        np.clip(round(2 * at) - np.arange(size), 0, size - 1)
        for at, size in zip(centre.tolist(), images.shape[-2:], strict=True)
    )
    return images[..., y[:, None], x]


def in_stamps(places: Places, corners: Positions, shape: Shape) -> tuple[Array, Array]:
    """Return the frame and the pixel of those ``places`` that lie in their frame's stamp."""
    frame, y, x = places
    y, x = y - corners[frame, 0], x - corners[frame, 1]
    inside = (y >= 0) & (y < shape[0]) & (x >= 0) & (x < shape[1])
    return frame[inside], (y * shape[1] + x)[inside]
