"""What a counting pass gathers. Sums of different frames add."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy import special

from emccdproc._utils import Array, Mask, SumsByKind
from emccdproc._utils.arrays import box_filter
from emccdproc.accumulate.geometry import Geometry
from emccdproc.accumulate.kernel import COUNT
from emccdproc.accumulate.outliers import FOURTEEN_BITS, HIT, NEW_HIT, SATURATED, TOP_CODE
from emccdproc.accumulate.totals import FrameTotals
from emccdproc.calibration.calibrate import Calibration

#: The kinds of outlier that are counted in each pixel, in the order of `Sums.marks`.
MARKS = (HIT, NEW_HIT, SATURATED, TOP_CODE)
# Clipping a smaller share of a pixel's samples changes its flux by far less than that.
_TOLERATED_SATURATION = 0.005
_NEIGHBOURHOOD = 9


@dataclass
class Sums:
    """
    Totals of some frames, by plane, kind and pixel.

    Samples that look like cosmic rays are in ``values``, and again in ``suspects``. Only
    the whole stack shows whether they keep coming back to one place, as a star does.
    """

    values: Array
    suspects: Array | None = None
    marks: Array | None = None
    frames: FrameTotals = field(default_factory=FrameTotals)
    brightest: float = -math.inf

    def __iadd__(self, other: Self) -> Self:
        self.values += other.values
        self.frames += other.frames
        self.brightest = max(self.brightest, other.brightest)
        for name in ("suspects", "marks"):
            ours, theirs = getattr(self, name), getattr(other, name)
            if theirs is not None:
                setattr(self, name, theirs if ours is None else np.add(ours, theirs, out=ours))
        return self


@dataclass(frozen=True)
class CleanSums:
    """Sums by kind, plane and pixel, without the cosmic rays."""

    values: SumsByKind
    frames: FrameTotals
    saturated: Mask
    #: Pixels whose suspect samples were kept, and the number of samples that were not.
    protected: Mask
    n_rejected: int = 0


def reject_cosmic_rays(sums: Sums, calibration: Calibration, geometry: Geometry) -> CleanSums:
    """Take out the cosmic rays, and find the saturated pixels."""
    if sums.suspects is None or sums.marks is None:
        values = np.moveaxis(geometry.covered(sums.values), 1, 0)
        nothing = np.zeros(values.shape[1:], bool)
        return CleanSums(values, sums.frames, nothing, nothing[0])
    hits, new_hits, saturated, top_code = np.moveaxis(sums.marks, 1, 0)
    protected = _recurring(new_hits.sum(axis=0), sums.frames.n)
    plane, y, x = np.nonzero((sums.suspects[:, COUNT] > 0) & ~protected)
    rejected, values = sums.suspects[plane, :, y, x], sums.values.copy()
    values[plane, :, y, x] -= rejected
    if max(sums.brightest, calibration.brightest) == FOURTEEN_BITS:
        saturated = saturated + top_code * np.isfinite(calibration.saturation)
    saturated = geometry.covered(np.maximum(saturated - hits * ~protected, 0))
    values = np.moveaxis(geometry.covered(values), 1, 0)
    saturated = saturated > _TOLERATED_SATURATION * values[COUNT]
    return CleanSums(values, sums.frames, saturated, protected, round(rejected[:, COUNT].sum()))


def _recurring(events: Array, n_frames: int) -> Array:
    """Return the pixels near which hits come too often for cosmic rays."""
    if events.sum() < 3:
        return np.zeros(events.shape, bool)
    box = box_filter(np.add, events.astype(np.float32), _NEIGHBOURHOOD)
    typical = float(np.minimum(box, 2 * np.median(box[::3, ::3]) + 2).mean())
    counts = np.arange(3, 30 + 3 * typical)
    unlikely = counts[np.argmax(special.pdtrc(counts - 1, typical) < 0.02 / events.size)]
    often = box >= min(unlikely, max(0.15 * n_frames, 3))
    return box_filter(np.logical_or, often, _NEIGHBOURHOOD)
