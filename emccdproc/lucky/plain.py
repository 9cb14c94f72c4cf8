"""Shift-and-add with no camera model, for frames that cannot be counted."""

import functools

import numpy as np

from emccdproc._utils import FrameNumbers
from emccdproc.accumulate.geometry import Geometry, divide_by_flat
from emccdproc.accumulate.runner import Runner, chunk_length
from emccdproc.accumulate.sums import Sums
from emccdproc.io.stack import LARGEST_VALUE, Chunk, Stack
from emccdproc.products.cards import frame_cards
from emccdproc.products.result import NOTHING_LANDS, Result


def _add_moments(geometry: Geometry, chunk: Chunk, sums: Sums | None) -> Sums:
    """Add the number of samples, their sum and their squares, by plane and pixel."""
    sums = sums or Sums(np.zeros((geometry.upsample**2, 3, *geometry.shape)))
    sums.frames.add(chunk, geometry)
    for n, (move, plane) in enumerate(zip(*geometry.moves(chunk), strict=True)):
        source, target = geometry.overlap(move)
        values = chunk.data[n][source].astype(float)
        known = np.abs(values) < LARGEST_VALUE
        if geometry.flat is not None:
            known &= geometry.flat.valid[source]
        if chunk.mask is not None:
            known &= ~chunk.mask[n][source]
        values[~known] = 0
        for total, term in zip(sums.values[plane], (known, values, values**2), strict=True):
            total[target] += term
    return sums


def shift_and_add(stack: Stack, geometry: Geometry, wanted: FrameNumbers, runner: Runner) -> Result:
    """Return the sum of the moved frames in their own unit, with errors from the scatter."""
    size = chunk_length(stack.shape, copies=4)
    sums = runner.total(stack, functools.partial(_add_moments, geometry), size, wanted)
    count, total, squares = np.moveaxis(geometry.covered(sums.values), 1, 0)
    if not count.any():
        raise ValueError(NOTHING_LANDS.format(source=stack.first.name))
    mask, n = (count < 0.5)[None], np.maximum(count, 1)
    mean = total / n
    scatter = np.maximum(squares - total * mean, 0) / np.maximum(n - 1, 1)
    # Where samples are too few or too coarse to scatter, other pixels stand in.
    measured = (count > 1.5) & (scatter > 1e-12 * mean**2)
    stand_in = np.median(scatter[measured]) if measured.any() else np.var(np.diff(mean.ravel())) / 2
    scatter = np.where(measured, scatter, stand_in if stand_in > 0 else 1.0)
    frames, flat = sums.frames, geometry.mean_flat(sums.frames.moves)
    values, variance = divide_by_flat(mean * frames.n, scatter * frames.n**2 / n, flat)
    cards = {**frame_cards(frames, geometry), "EMMETHOD": "proportional"}
    arrays = values[None], variance[None], mask, np.zeros_like(mask), np.array([frames.n])
    return Result(*arrays, geometry, frames.shift_sum / frames.n, cards)
