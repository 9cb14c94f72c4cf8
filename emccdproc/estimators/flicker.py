"""
Light that is not steady.

Counting reads such light low, and the proportional estimate does not. Their difference,
pooled over pixels, measures the contrast; the default then gives counting only as much
weight as keeps the loss small.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from emccdproc._utils import Array, FluxTable, Planes
from emccdproc._utils.compile import kernel
from emccdproc.estimators.response import FLUXES

#: Share of a pixel's flux that flicker may cost.
TOLERATED_LOSS = 0.004
# The squared contrast assumed where light is known to vary, but not by how much.
_ASSUMED = 0.5
# Pixels are pooled by flux, in groups this many steps of `flux_index` wide, and in squares.
_GROUP = 8 * 16
_N_GROUPS = 8 * len(FLUXES) // _GROUP + 1
_SQUARE = 6


@dataclass(frozen=True)
class FlickerEvidence:
    """
    Sums over groups of pixels, and over squares. Evidence from more frames adds.

    The rows are: proportional less counted photons; the variance of that; what it would
    be at a contrast of 1; and how far errors of gain and zero could move it.
    """

    groups: Array
    squares: Array

    @classmethod
    def of(cls, difference: Planes, count: Planes, index: Planes, tables: FluxTable) -> Self:
        """Pool a stack of images; ``tables`` gives the last three rows per sample."""
        _, height, width = difference.shape
        groups = np.zeros((4, _N_GROUPS))
        squares = np.zeros((4, math.ceil(height / _SQUARE), math.ceil(width / _SQUARE)))
        _pool(difference, count, index, tables, groups, squares)
        # The planes of an upsampled image all hold the same samples.
        return cls(groups / len(difference), squares / len(difference))

    def __add__(self, other: Self) -> Self:
        return type(self)(self.groups + other.groups, self.squares + other.squares)


@dataclass(frozen=True)
class Flicker:
    """What was found: a squared contrast for each group of fluxes and each square."""

    contrast: float
    by_group: Array
    by_square: Array

    def squared_contrast(self, index: Planes, rows: Array, columns: Array) -> Planes:
        """Return the value for pixels at these fluxes and positions."""
        grouped = np.interp(index / _GROUP - 0.5, np.arange(_N_GROUPS), self.by_group)
        return np.maximum(grouped, self.by_square[rows // _SQUARE, columns // _SQUARE])


def _measured(rows: Array) -> tuple[Array, Array]:
    """Return the squared contrast and its error."""
    difference, variance, unit, systematic_error = rows
    # One large event can make a large difference, so the variance grows with it.
    error = np.sqrt(variance + 2 * np.abs(difference) + systematic_error**2) + 1e-9
    unit = np.maximum(unit, 1e-12)
    return difference / unit, error / unit


def detect_flicker(evidence: FlickerEvidence, seen_before: float | None) -> Flicker | None:
    """Return the flicker, if the sums show any or the first frames showed a contrast."""
    groups, errors = _measured(evidence.groups)
    squares, square_errors = _measured(evidence.squares)
    weights = evidence.groups[2] / (errors * evidence.groups[2] + 1e-9) ** 2
    weights = weights / max(weights.max(), 1e-300)
    pooled = (evidence.groups * weights ** np.array([[1], [2], [1], [1]])).sum(axis=1)
    overall, overall_error = _measured(pooled)
    local = squares > 5.5 * square_errors
    clear = overall > 4 * overall_error
    if not (clear or (groups > 4.5 * errors).any() or local.any() or seen_before is not None):
        return None
    by_group = np.clip(groups + 2.5 * errors, 0, max(_ASSUMED, overall if clear else 0))
    by_group = np.where(groups > 3 * errors, groups + errors, by_group)
    by_square = ndimage.maximum_filter(np.where(local, squares + square_errors, 0), 3)
    found = max(groups[groups > 4.5 * errors].max(initial=0), squares[local].max(initial=0))
    contrast = math.sqrt(overall) if clear else seen_before or math.sqrt(found)
    return Flicker(contrast, by_group, by_square)


@kernel
def _pool(
    difference: Planes, count: Planes, index: Planes, tables: FluxTable, groups: Array,
    squares: Array,
) -> None:  # fmt: skip
    for plane in range(len(difference)):
        for y in range(difference.shape[1]):
            for x in range(difference.shape[2]):
                step, n = index[plane, y, x], count[plane, y, x]
                # One sample gives both estimates the same value, and says nothing.
                if n < 2:
                    continue
                for row in range(4):
                    value = n * tables[(step + 4) // 8, row - 1] if row else difference[plane, y, x]
                    groups[row, step // _GROUP] += value
                    squares[row, y // _SQUARE, x // _SQUARE] += value
