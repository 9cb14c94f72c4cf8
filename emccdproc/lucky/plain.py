"""Shift-and-add with no camera model, for frames that cannot be counted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from astropy.nddata import CCDData

from emccdproc._utils.types import Array
from emccdproc.accumulate.geometry import Geometry
from emccdproc.accumulate.runner import Runner, chunk_length
from emccdproc.io.parser import unit_of
from emccdproc.io.stack import Chunk, Stack
from emccdproc.products.result import Output, frame_cards


@dataclass
class _Moments:
    """Samples, their sum and their squares by plane and pixel; and frames and exposure."""

    values: Array
    frames: Array

    def __add__(self, other: _Moments) -> _Moments:
        return _Moments(self.values + other.values, self.frames + other.frames)


@dataclass(frozen=True)
class _AddingPass:
    geometry: Geometry
    valid: Array

    def __call__(self, chunk: Chunk, total: _Moments | None) -> _Moments:
        geometry = self.geometry
        if total is None:
            total = _Moments(np.zeros((geometry.upsample**2, 3, *geometry.shape)), np.zeros(2))
        total.frames += len(chunk), chunk.exposure.sum()
        for n, (move, plane) in enumerate(zip(*geometry.moves(chunk.index), strict=True)):
            source, target = geometry.overlap(move)
            values = chunk.data[n][source].astype(float)
            known = np.isfinite(values) & self.valid[source]
            if chunk.mask is not None:
                known &= ~chunk.mask[n][source]
            values[~known] = 0
            for sums, term in zip(total.values[plane], (known, values, values**2), strict=True):
                sums[target] += term
        return total


def shift_and_add(stack: Stack, geometry: Geometry, output: Output, runner: Runner) -> CCDData:
    """Return the sum of the moved frames in their own unit, with errors from the scatter."""
    valid = np.ones(stack.shape, bool) if output.flat is None else output.flat.valid
    size = chunk_length(stack.shape, copies=4)
    sums = runner.total(stack, _AddingPass(geometry, valid), size, output.wanted)
    count, total, squares = np.moveaxis(geometry.covered(sums.values), 1, 0)
    mask, n = count < 0.5, np.maximum(count, 1)
    mean = total / n
    scatter = np.maximum(squares - total * mean, 0) / np.maximum(n - 1, 1)
    # Where samples are too few or too coarse to scatter, other pixels stand in.
    measured = (count > 1.5) & (scatter > 1e-12 * mean**2)
    stand_in = np.median(scatter[measured]) if measured.any() else np.var(np.diff(mean.ravel())) / 2
    scatter = np.where(measured, scatter, stand_in if stand_in > 0 else 1.0)
    n_frames = sums.frames[0]
    cards = {**frame_cards(sums.frames), "EMMETHOD": "proportional"}
    variance = scatter * n_frames**2 / n
    return output.ccd(mean * n_frames, variance, mask, geometry, cards, unit_of(stack.first))
