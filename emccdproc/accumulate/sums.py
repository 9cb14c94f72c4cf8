"""What a counting pass gathers. Sums of different frames add."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy import special

from emccdproc._utils import Array, Mask, Planes, SumsByKind
from emccdproc._utils.arrays import box_filter
from emccdproc.accumulate.ceiling import TOLERATED_SATURATION, Brightest, BrightPixels
from emccdproc.accumulate.geometry import Geometry
from emccdproc.accumulate.kernel import COUNT
from emccdproc.accumulate.outliers import NEIGHBOURHOOD
from emccdproc.accumulate.totals import FrameTotals
from emccdproc.calibration.calibrate import Calibration

#: What `Sums.marks` counts in each pixel: the peaks of cosmic rays and of lone flashes, and the
#: saturated samples that are not and that are among the suspects.
PEAK, FLASH, SATURATED, SATURATED_SUSPECT = MARKS = range(4)
#: So many events are listed, and the others only counted.
MOST_EVENTS = 4096
# Each bin is searched for a ceiling, and a night may have so many.
_MOST_BINS = 1e6
# Two events may be a coincidence.
_SEVERAL = 3


@dataclass(frozen=True)
class Events:
    """How many events there were, and when and where the first of them were. Any two add."""

    n: int = 0
    #: Rows of frame number, y and x, in that order. Places are in whole pixels, after any shift.
    listed: Array = field(default_factory=lambda: np.zeros((0, 3), np.int64))

    def __add__(self, other: Self) -> Self:
        if not other.n:
            return self
        rows = np.vstack([self.listed, other.listed])
        return type(self)(self.n + other.n, rows[np.lexsort(rows.T[::-1])[:MOST_EVENTS]])


@dataclass
class Sums:
    """
    Totals of some frames, by plane, kind and pixel.

    Samples that look like cosmic rays are in ``values``, and again in ``suspects``. Only the whole
    stack shows whether they keep coming back to one place, as a new and narrow star does. Flashes
    where no star is are in ``flashed`` in the same way, since they may be rays that have spread.
    """

    values: Array
    suspects: Array | None = None
    flashed: Array | None = None
    marks: Array | None = None
    frames: FrameTotals = field(default_factory=FrameTotals)
    bright: BrightPixels = field(default_factory=BrightPixels)
    #: The sharp events that are no suspects because they lie on a star.
    doubtful: Events = field(default_factory=Events)
    #: The flashes, and how many of them are under two pixels wide.
    flashes: Events = field(default_factory=Events)
    n_narrow: int = 0

    def __iadd__(self, other: Self) -> Self:
        self.values += other.values
        self.frames += other.frames
        self.bright += other.bright
        self.doubtful += other.doubtful
        self.flashes += other.flashes
        self.n_narrow += other.n_narrow
        for name in ("suspects", "flashed", "marks"):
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
    #: Pixels whose lone flashes were taken for rays, if any were.
    strewn: Mask | None = None
    #: Events that may be cosmic rays, but were kept because they may be starlight.
    doubtful: Events = field(default_factory=Events)
    #: A bin may be too short to show a ceiling that all bins together do. A pixel is saturated
    #: if its ``reach`` passes the ceiling of the sum of their ``brightest``.
    brightest: Brightest = field(default_factory=Brightest)
    reach: Planes = field(default_factory=lambda: np.zeros((1, 1, 1), np.float32))


def reject_cosmic_rays(sums: Sums, calibration: Calibration, geometry: Geometry) -> CleanSums:
    """Take out the cosmic rays, and find the saturated pixels."""
    values, frames = sums.values, sums.frames
    protected, strewn, n_rejected = np.zeros(geometry.shape, bool), None, 0
    if sums.suspects is not None and sums.marks is not None:
        peaks, flashes = sums.marks[:, [PEAK, FLASH]].sum(axis=0)
        protected = recurring(peaks, frames.n)
        if sums.n_narrow >= _SEVERAL:
            strewn = _strewn(flashes, sums.flashes, int(peaks[~protected].sum()), frames.n)
        values = values.copy()
        for suspects, guilty in (sums.suspects, ~protected), (sums.flashed, strewn):
            if suspects is not None and guilty is not None:
                plane, y, x = np.nonzero((suspects[:, COUNT] > 0) & guilty)
                values[plane, :, y, x] -= suspects[plane, :, y, x]
                n_rejected += round(suspects[plane, COUNT, y, x].sum())
    values = np.moveaxis(geometry.covered(values), 1, 0)

    brightest, reach = sums.bright.everywhere, sums.bright.reach(values[COUNT], geometry)
    ceiling = brightest.ceiling(calibration, frames.zero_sum / max(frames.n, 1), _MOST_BINS)
    saturated = reach > ceiling if math.isfinite(ceiling) else np.zeros(reach.shape, bool)
    if sums.marks is not None:
        clipped = sums.marks[:, SATURATED] + sums.marks[:, SATURATED_SUSPECT] * protected
        saturated |= geometry.covered(clipped) > TOLERATED_SATURATION * values[COUNT]
    found = n_rejected, strewn, sums.doubtful, brightest, reach
    return CleanSums(values, frames, saturated, protected, *found)


def _strewn(flashes: Array, events: Events, n_rays: int, n_frames: int) -> Mask | None:
    """
    Return the pixels whose flashes are rays, being strewn about and fewer than the sharp rays.

    Charge diffuses so far in some detectors that their widest rays have the shape of stars. Such a
    detector also gives flashes under two pixels wide, and no others are judged here. A flash that
    lasts for two frames or keeps coming back is starlight all the same.
    """
    frame, y, x = events.listed.T
    lasting = np.zeros(flashes.shape, bool)
    for lag in range(1, _SEVERAL + 1):
        near = np.hypot(y[lag:] - y[:-lag], x[lag:] - x[:-lag]) <= NEIGHBOURHOOD // 2
        again = near & (frame[lag:] == frame[:-lag] + 1)
        lasting[y[lag:][again], x[lag:][again]] = True
    lone = ~(
        recurring(flashes, n_frames) | box_filter(np.logical_or, lasting, 2 * NEIGHBOURHOOD + 1)
    )
    return lone if _SEVERAL <= flashes[lone].sum() < n_rays else None


def recurring(events: Array, n_frames: int) -> Array:
    """Return the pixels near which hits come too often for cosmic rays."""
    if events.sum() < _SEVERAL:
        return np.zeros(events.shape, bool)
    box = box_filter(np.add, events.astype(np.float32), NEIGHBOURHOOD)
    typical = float(np.minimum(box, 2 * np.median(box[::3, ::3]) + 2).mean())
    counts = np.arange(3, 30 + 3 * typical)
    unlikely = counts[np.argmax(special.pdtrc(counts - 1, typical) < 0.02 / events.size)]
    often = box >= min(unlikely, max(0.15 * n_frames, 3))
    return box_filter(np.logical_or, often, NEIGHBOURHOOD)
