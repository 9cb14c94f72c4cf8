"""How the frames of a light curve are shared out, and all else that its pass needs to know."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from emccdproc._utils import Array, Image, Mask, Shifts
from emccdproc.accumulate.geometry import Flat
from emccdproc.calibration.calibrate import Calibration
from emccdproc.estimators.base import Estimator
from emccdproc.estimators.methods import estimator_for
from emccdproc.photometry.profile import USUAL_WIDTH
from emccdproc.photometry.rays import RaySearch
from emccdproc.photometry.regions import Layout

# A segment has about so many frames. A longer one would hardly improve the pilots.
_SEGMENT_FRAMES = 1024
# Its stamps take 64 MiB, unless that would leave it fewer frames than a pilot needs.
_SEGMENT_SAMPLES, _FEWEST_FRAMES = 2**24, 32


@dataclass(frozen=True, eq=False)
class Plan:
    """
    It pickles, and several threads may use it at once.

    A segment is a stretch of frames whose stamps are held together, to give each other pilots. It
    is fixed by frame number, so threads and chunks do not matter. A piece is the part of a bin
    that lies in one segment, and is all of it unless the bin is long.
    """

    calibration: Calibration
    method: str
    layout: Layout
    flat: Flat | None
    optimal: bool
    bin_frames: int
    bin_edges: Array
    #: Of the field in each frame.
    offsets: Shifts

    @functools.cached_property
    def segment_edges(self) -> Array:
        """Evenly spaced, but each at the edge of a bin if one is near."""
        pixels = sum(math.prod(region.shape) for region in self.layout.regions)
        length = min(max(_SEGMENT_SAMPLES // pixels, _FEWEST_FRAMES), _SEGMENT_FRAMES)
        bins, n_frames = self.bin_edges, len(self.offsets)
        even = np.linspace(0, n_frames, max(round(n_frames / length), 1) + 1).astype(np.int64)
        nearest = bins[np.rint(np.interp(even, bins, np.arange(len(bins)))).astype(int)]
        return np.unique(np.where(np.abs(nearest - even) <= length / 2, nearest, even))

    @functools.cached_property
    def piece_edges(self) -> Array:
        """Those of the bins and of the segments."""
        return np.union1d(self.bin_edges, self.segment_edges)

    def pieces_in(self, segment: int) -> Array:
        """Return the edges of a segment's pieces."""
        first, last = np.searchsorted(self.piece_edges, self.segment_edges[segment : segment + 2])
        return self.piece_edges[first : last + 1]

    @functools.cached_property
    def moves(self) -> Shifts:
        """The whole pixels by which stamps follow the field. Apertures move by the rest."""
        return np.ceil(self.offsets - 0.5).astype(np.int32)

    @functools.cached_property
    def moved_share(self) -> float:
        """The share of a flat's error that differs between the points, since the stars move."""
        spread = float(np.var(self.offsets, axis=0, dtype=float).mean())
        return spread / (spread + USUAL_WIDTH)

    @functools.cached_property
    def skipped(self) -> Mask:
        """The pixels that are hot, overscan or without a flat."""
        skipped = np.isnan(self.calibration.cosmic_limits)
        return skipped if self.flat is None else skipped | ~self.flat.valid

    @functools.cached_property
    def response(self) -> Image:
        """The flat field, which is 1 where there is none."""
        if self.flat is None:
            return np.broadcast_to(np.float32(1), self.skipped.shape)
        return np.where(self.flat.valid, self.flat.layers[0], 1)

    @functools.cached_property
    def rays(self) -> RaySearch:
        """The search for cosmic rays."""
        return RaySearch(self.calibration, self.layout.regions, self.moves)

    def estimator(self, step: int = 0) -> Estimator:
        """Return the method's estimator for a class of gain."""
        return estimator_for(self.method, self.calibration.grid_at(step))
