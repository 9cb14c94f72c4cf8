"""The one counting pass: chunks of frames go into a few sums per pixel, and sums add."""

from __future__ import annotations

import copy
import functools
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from emccdproc._utils.arrays import box_filter
from emccdproc._utils.types import Array
from emccdproc.accumulate import kernel as kernels
from emccdproc.accumulate import outliers as hits
from emccdproc.accumulate.geometry import Geometry
from emccdproc.accumulate.kernel import COUNT, N_SUMS
from emccdproc.calibration.calibrate import Calibration
from emccdproc.estimators.paper import OWN_SUM, Estimator
from emccdproc.io.stack import Chunk

_MARKS = (hits.HIT, hits.NEW_HIT, hits.SATURATED, hits.TOP_CODE)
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
    #: Frames, their exposure, and the sums of their levels and of the squares.
    frames: Array = field(default_factory=lambda: np.zeros(4))
    brightest: float = -np.inf

    @property
    def n_frames(self) -> int:
        """Frames that have been added."""
        return int(self.frames[0])

    def __iadd__(self, other: Sums) -> Sums:
        self.values += other.values
        self.frames += other.frames
        self.brightest = max(self.brightest, other.brightest)
        for name in ("suspects", "marks"):
            ours, theirs = getattr(self, name), getattr(other, name)
            if theirs is not None:
                setattr(
                    self, name, theirs.copy() if ours is None else np.add(ours, theirs, out=ours)
                )
        return self

    def __add__(self, other: Sums) -> Sums:
        return copy.deepcopy(self).__iadd__(other)


@dataclass(frozen=True)
class CleanSums:
    """Sums by kind, plane and pixel, without the cosmic rays."""

    values: Array
    saturated: Array
    #: Pixels whose suspect samples were kept, and the number that were not.
    protected: Array
    n_dropped: int


@dataclass(frozen=True)
class Accumulator:
    """Adds chunks to sums. It pickles, and several threads may use it at once."""

    calibration: Calibration
    geometry: Geometry
    want_above: bool = True
    want_shape: bool = True
    #: A method that needs a sum of its own, and the prior in each plane and pixel.
    own: Estimator | None = None
    prior: Array | None = None

    @property
    def _track_share(self) -> float:
        """Share of the limit at which a grazing track is sought. A speckle looks like one."""
        return 0.55 if self.calibration.contrast is None else 1.0

    @functools.cached_property
    def _limits(self) -> Array:
        """Signals that flag a row: a cosmic ray, or something near a ceiling."""
        calibration = self.calibration
        ceiling = calibration.saturation
        if np.isfinite(ceiling) and calibration.brightest <= hits.FOURTEEN_BITS:
            ceiling = min(ceiling, hits.FOURTEEN_BITS)
        near = np.float32(0.55 * (ceiling - calibration.baseline.zero))
        return np.minimum(
            calibration.cosmic_limits * np.float32(self._track_share), near, order="C"
        )

    def __call__(self, chunk: Chunk, total: Sums | None, frame_zeros: Array | None = None) -> Sums:
        geometry, baseline = self.geometry, self.calibration.baseline
        if total is None:
            kinds = N_SUMS + (self.own is not None)
            total = Sums(np.zeros((geometry.upsample**2, kinds, *geometry.shape)))
        samples = chunk.samples()
        frame_zeros = baseline.frame_zeros(samples) if frame_zeros is None else frame_zeros
        total.frames += (
            len(chunk),
            chunk.exposure.sum(),
            frame_zeros.sum(),
            frame_zeros @ frame_zeros,
        )
        frame_zeros = frame_zeros.astype(np.float32)
        moves, planes = geometry.moves(chunk.index)
        flagged = np.zeros(samples.shape[:2], bool)
        for plane in np.unique(planes):
            kernels.tally(
                samples, np.flatnonzero(planes == plane), frame_zeros, moves, baseline.offsets,
                self._limits, baseline.taps, baseline.direction, self.calibration.scale.constants,
                self.want_above, self.want_shape, total.values[plane], flagged,
            )  # fmt: skip
        if self.own is not None:
            self._add_own_sum(samples, frame_zeros, moves, planes, total)
        if flagged.any():
            self._add_suspects(samples, flagged, frame_zeros, moves, planes, total)
        return total

    def cleaned(self, samples: Array, frame_zeros: Array) -> Array:
        """Return frames as the kernel sees them, with NaN for what it skips."""
        cleaned = self.calibration.baseline.subtract(samples, frame_zeros)
        cleaned[:, np.isnan(self.calibration.cosmic_limits)] = np.nan
        return cleaned

    def mask_cosmic_rays(self, samples: Array, protected: Array) -> Array:
        """Return cleaned frames with NaN for cosmic rays too, but for ``protected`` pixels."""
        frame_zeros = self.calibration.baseline.frame_zeros(samples).astype(np.float32)
        cleaned = self.cleaned(samples, frame_zeros)
        places, _ = self.flag_outliers(
            samples, np.asarray((cleaned > self._limits).any(axis=2)), frame_zeros
        )
        frame, y, x, bits = places.T
        affected = (bits & hits.AFFECTED > 0) & ~protected[y, x]
        cleaned[frame[affected], y[affected], x[affected]] = np.nan
        return cleaned

    def flag_outliers(
        self, samples: Array, flagged: Array, frame_zeros: Array
    ) -> tuple[Array, Array]:
        """Return rows of frame, y, x and bits for odd samples, and their values."""
        calibration = self.calibration
        baseline, noise = calibration.baseline, calibration.scale.noise
        places, values = hits.flag_outliers(
            samples, flagged, frame_zeros, baseline.offsets, baseline.taps, baseline.direction,
            calibration.cosmic_limits, calibration.robust_mean, noise.gain, noise.sigma,
            float(calibration.saturation), self._track_share,
        )  # fmt: skip
        counted = ~np.isnan(values + calibration.cosmic_limits[places[:, 1], places[:, 2]])
        return places[counted], values[counted]

    def _add_own_sum(
        self, samples: Array, frame_zeros: Array, moves: Array, planes: Array, total: Sums
    ) -> None:
        assert self.own is not None
        step = len(samples) if self.geometry.shifts is None else 1
        step = max(min(step, 2**19 // samples[0].size), 1)
        for at in range(0, len(samples), step):
            source, target = self.geometry.overlap(moves[at])
            values = self.cleaned(samples[at : at + step], frame_zeros[at : at + step])
            values = values[(slice(None), *source)]
            prior = np.zeros(1) if self.prior is None else self.prior[planes[at]][target]
            terms = np.where(np.isnan(values), 0, self.own.term(values, prior))
            total.values[planes[at], OWN_SUM][target] += terms.sum(axis=0)

    def _add_suspects(
        self,
        samples: Array,
        flagged: Array,
        frame_zeros: Array,
        moves: Array,
        planes: Array,
        total: Sums,
    ) -> None:
        total.brightest = max(total.brightest, float(np.fmax.reduce(samples[flagged], axis=None)))
        places, values = self.flag_outliers(samples, flagged, frame_zeros)
        landed = places[:, 1:3] + moves[places[:, 0]]
        inside = ((landed >= 0) & (landed < self.geometry.shape)).all(axis=1)
        if not inside.any():
            return
        (y, x), (frame, _, _, bits), values = landed[inside].T, places[inside].T, values[inside]
        plane = planes[frame]
        if total.suspects is None or total.marks is None:
            total.suspects = np.zeros(total.values.shape)
            total.marks = np.zeros((len(total.values), len(_MARKS), *self.geometry.shape), np.int32)
        for kind, bit in enumerate(_MARKS):
            marked = bits & bit > 0
            np.add.at(total.marks[:, kind], (plane[marked], y[marked], x[marked]), 1)
        affected = bits & hits.AFFECTED > 0
        where, values = (plane[affected], y[affected], x[affected]), values[affected]
        terms = list(kernels.terms(values, self.calibration.scale.constants))
        if self.own is not None:
            prior = np.zeros(1) if self.prior is None else self.prior[where]
            terms.append(self.own.term(values, prior))
        for kind, term in enumerate(terms):
            np.add.at(total.suspects[:, kind], where, term)

    def reject_cosmic_rays(self, sums: Sums, protected: Array | None = None) -> CleanSums:
        """Take out the cosmic rays, and find the saturated pixels."""
        cover, values = self.geometry.covered, sums.values
        if sums.suspects is None or sums.marks is None:
            values = np.moveaxis(cover(values), 1, 0)
            nothing = np.zeros(values.shape[1:], bool)
            return CleanSums(values, nothing, nothing[0], 0)
        n_hits, new_hits, saturated, top_code = np.moveaxis(sums.marks, 1, 0)
        if protected is None:
            protected = _recurring(new_hits.sum(axis=0), sums.n_frames)
        plane, y, x = np.nonzero((sums.suspects[:, COUNT] > 0) & ~protected)
        dropped, values = sums.suspects[plane, :, y, x], values.copy()
        values[plane, :, y, x] -= dropped
        if max(sums.brightest, self.calibration.brightest) == hits.FOURTEEN_BITS:
            saturated = saturated + top_code * np.isfinite(self.calibration.saturation)
        saturated = cover(np.maximum(saturated - n_hits * ~protected, 0))
        n_dropped = round(dropped[:, COUNT].sum())
        values = np.moveaxis(cover(values), 1, 0)
        return CleanSums(
            values, saturated > _TOLERATED_SATURATION * values[COUNT], protected, n_dropped
        )

    def masking(self, pixels: Array) -> Accumulator:
        """Return a pass that also skips these pixels of the detector."""
        limits = np.where(pixels, np.float32(np.nan), self.calibration.cosmic_limits)
        return replace(self, calibration=replace(self.calibration, cosmic_limits=limits))


def _recurring(events: Array, n_frames: int) -> Array:
    """Return the pixels near which hits come too often for cosmic rays."""
    if events.sum() < 3:
        return np.zeros(events.shape, bool)
    box = box_filter(np.add, events.astype(np.float32), _NEIGHBOURHOOD)
    robust_mean = float(np.minimum(box, 2 * np.median(box[::3, ::3]) + 2).mean())
    counts = np.arange(3, 30 + 3 * robust_mean)
    unlikely = counts[np.argmax(special.pdtrc(counts - 1, robust_mean) < 0.02 / events.size)]
    often = box >= min(unlikely, max(0.15 * n_frames, 3))
    return box_filter(np.logical_or, often, _NEIGHBOURHOOD)
