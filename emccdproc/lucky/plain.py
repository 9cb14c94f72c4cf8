"""Shift-and-add with no camera model, for frames that cannot be counted."""

import functools

import numpy as np

from emccdproc._utils import FrameNumbers
from emccdproc.accumulate.geometry import Geometry, divide_by_flat
from emccdproc.accumulate.runner import Runner
from emccdproc.accumulate.sums import Sums
from emccdproc.io.chunks import LARGEST_VALUE, Chunk
from emccdproc.io.stack import Stack
from emccdproc.products.cards import frame_cards
from emccdproc.products.result import NOTHING_LANDS, Result


def _add_moments(geometry: Geometry, chunk: Chunk, sums: Sums | None) -> Sums:
    """Add the number of samples, their sum and their squares, by plane and pixel."""
    sums = sums or Sums(geometry.zeros(3))
    sums.frames.add(chunk, np.zeros(len(chunk)))
    known = ~np.isnan(chunk.samples(LARGEST_VALUE))
    if geometry.flat is not None:
        known &= geometry.flat.valid
        geometry.add_flat(sums.values, chunk, known)
    for n, (move, plane) in enumerate(zip(*geometry.moves(chunk), strict=True)):
        source, target = geometry.overlap(move)
        values = np.where(known[n][source], chunk.data[n][source], 0).astype(float)
        for kind, term in enumerate((known[n][source], values, values**2)):
            sums.values[plane, kind][target] += term
    return sums


def shift_and_add(stack: Stack, geometry: Geometry, wanted: FrameNumbers, runner: Runner) -> Result:
    """Return the sum of the moved frames in their own unit, with errors from the scatter."""
    sums = runner.total(stack, functools.partial(_add_moments, geometry), wanted)
    count, total, squares, *_ = by_kind = np.moveaxis(geometry.covered(sums.values), 1, 0)
    if not count.any():
        raise ValueError(NOTHING_LANDS.format(source=stack.first.name))
    mask, n = (count < 0.5)[None], np.maximum(count, 1)
    mean = total / n
    scatter = np.maximum(squares - total * mean, 0) / np.maximum(n - 1, 1)
    # Where samples are too few or too coarse to scatter, other pixels stand in.
    measured = (count > 1.5) & (scatter > 1e-12 * mean**2)
    stand_in = np.median(scatter[measured]) if measured.any() else np.var(np.diff(mean.ravel())) / 2
    scatter = np.where(measured, scatter, stand_in if stand_in > 0 else 1.0)
    frames, flat = sums.frames, geometry.mean_flat(by_kind)
    values, variance = divide_by_flat(mean * frames.n, scatter * frames.n**2 / n, flat)
    cards = {**frame_cards(frames, geometry), "EMMETHOD": "proportional"}
    arrays = values[None], variance[None], mask, np.zeros_like(mask), np.array([frames.n])
    return Result(*arrays, geometry, frames.mean_shift, cards, frames.span)
