"""The good frames of a segment: their pieces, their moves and their classes of gain."""

import functools
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from emccdproc._utils import Array, FrameNumbers, PerFrame, Positions
from emccdproc._utils.runs import edges_of
from emccdproc.estimators.base import Estimator
from emccdproc.photometry.cutouts import Cutouts
from emccdproc.photometry.plan import Plan


@dataclass(frozen=True, eq=False)
class GoodFrames:
    """Pieces without any such frame are left out."""

    plan: Plan
    cutouts: Cutouts
    #: The edges of the pieces among these frames.
    edges: FrameNumbers

    @functools.cached_property
    def lengths(self) -> Array:
        """The frames in each piece."""
        return np.diff(self.edges)

    def total(self, values: Array, combine: np.ufunc = np.add) -> Array:
        """Return the sum over each piece, or what else ``combine`` makes of its frames."""
        if len(values) == len(self.lengths):
            return values
        return combine.reduceat(values, self.edges[:-1])

    @functools.cached_property
    def moves(self) -> tuple[Positions, PerFrame]:
        """The distinct moves, and which of them each frame has made."""
        moves = self.plan.moves[self.cutouts.frames]
        distinct, which = np.unique(moves[:, 0] + 1j * moves[:, 1], return_inverse=True)
        return np.column_stack([distinct.real, distinct.imag]).astype(np.int64), which

    @functools.cached_property
    def phases(self) -> Positions:
        """How far the field lies from the stamps in each piece, or in all if that is nothing."""
        rest = self.plan.offsets[self.cutouts.frames] - self.plan.moves[self.cutouts.frames]
        return self.total(rest) / self.lengths[:, None] if rest.any() else rest[:1]

    @functools.cached_property
    def classes(self) -> list[tuple[slice, Estimator]]:
        """The runs of frames that have one class of gain, and their estimators."""
        steps = self.cutouts.steps
        runs = pairwise(edges_of(steps).tolist())
        return [(slice(a, b), self.plan.estimator(int(steps[a]))) for a, b in runs]

    @functools.cached_property
    def dark_variance(self) -> float:
        """That of a sample without light, in photons."""
        return float(self.plan.estimator().plain_variance[0])
