"""Adding one chunk of frames to some sums."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from emccdproc._utils import Array, Cube, Mask, PerFrame, Planes, Shifts
from emccdproc._utils.arrays import read_only
from emccdproc.accumulate.geometry import Geometry
from emccdproc.accumulate.kernel import ABOVE, N_SUMS, OWN_SUM, STEP, add_frames, terms
from emccdproc.accumulate.outliers import AFFECTED, FOURTEEN_BITS, OutlierLimits, flag_outliers
from emccdproc.accumulate.sums import MARKS, Sums
from emccdproc.calibration.calibrate import Calibration
from emccdproc.calibration.levels import Levels
from emccdproc.calibration.limits import mask_below
from emccdproc.io.stack import Chunk

# Share of a limit at which a row is looked at, since a grazing track or a trail may stay under it.
_NEAR = 0.55
_SAMPLES_AT_ONCE = 2**19


class _Frames(NamedTuple):
    """A chunk as the kernels take it."""

    samples: Cube
    zeros: PerFrame
    moves: Shifts
    planes: PerFrame


@dataclass
class Accumulator:
    """Adds chunks to sums. It pickles, and several threads may use it at once."""

    calibration: Calibration
    geometry: Geometry
    #: The kinds of sum that are needed. The kernel saves time on the others.
    kinds: tuple[int, ...] = tuple(range(N_SUMS))
    #: What samples add to `OWN_SUM`, given their pixels' prior flux.
    own_term: Callable[[Array, Array], Array] | None = None

    def __post_init__(self) -> None:
        if (flat := self.geometry.flat) is not None:
            # A pixel that has no flat is skipped, as a hot one is.
            limits = np.where(flat.valid, self.calibration.cosmic_limits, np.float32(np.nan))
            self.calibration = replace(self.calibration, cosmic_limits=limits)
        calibration, noise = self.calibration, self.calibration.grid.noise
        # A speckle looks like a grazing track.
        share = _NEAR if calibration.contrast is None else 1.0
        ceiling = float(calibration.saturation)
        images = calibration.cosmic_limits, calibration.robust_mean
        self._outlier_limits = OutlierLimits(*images, noise.gain, noise.sigma, ceiling, share)
        if np.isfinite(ceiling) and calibration.brightest <= FOURTEEN_BITS:
            ceiling = min(ceiling, FOURTEEN_BITS)
        near = np.float32(_NEAR * (ceiling - calibration.baseline.zero))
        #: Signals that flag a row: a cosmic ray, or something near a ceiling.
        self._row_limits = np.minimum(images[0] * np.float32(share), near, order="C")

    def __call__(
        self, chunk: Chunk, levels: Levels, sums: Sums | None, prior: Planes | None = None
    ) -> Sums:
        """Add the chunk, whose frames have these ``levels``, to ``sums`` or to new ones."""
        geometry, calibration = self.geometry, self.calibration
        if sums is None:
            sums = Sums(geometry.zeros(N_SUMS + (self.own_term is not None)))
        given = chunk.samples()
        if (samples := mask_below(given, calibration.floor)) is not given:
            sums.frames.n_under_floor += int(np.count_nonzero(given < calibration.floor))
        sums.frames.add(chunk, levels.zero)

        frames = _Frames(samples, levels.zero.astype(np.float32), *geometry.moves(chunk))
        flagged = np.zeros(samples.shape[:2], bool)
        ready, left, pattern = calibration.baseline.for_kernels(samples, frames.zeros)
        for plane in np.unique(frames.planes):
            add_frames(
                ready, np.flatnonzero(frames.planes == plane), left, frames.moves, pattern,
                self._row_limits, calibration.grid.term_shape,
                (ABOVE in self.kinds, STEP in self.kinds), sums.values[plane], flagged,
            )  # fmt: skip
        if geometry.flat is not None:
            geometry.add_flat(sums.values, chunk, calibration.counted(samples))
        prior = np.broadcast_to(0.0, sums.values[:, 0].shape) if prior is None else prior
        self._add_own_sum(frames, prior, sums)
        if flagged.any():
            self._add_suspects(frames, flagged, prior, sums)
        return sums

    def mask_cosmic_rays(self, chunk: Chunk, levels: Levels, protected: Mask) -> Cube:
        """Return the cleaned and moved frames, with NaN for all that the clean sums leave out."""
        samples = self.calibration.samples(chunk)
        zeros = levels.zero.astype(np.float32)
        frames = _Frames(samples, zeros, *self.geometry.moves(chunk))
        cleaned = self.calibration.clean(samples, zeros)
        frame, y, x, bits, _ = self._outliers(frames, np.any(cleaned > self._row_limits, axis=2))
        rejected = (bits & AFFECTED > 0) & ~protected[y, x]
        cleaned = self.geometry.moved(cleaned, frames.moves)
        cleaned[frame[rejected], y[rejected], x[rejected]] = np.nan
        return cleaned

    def _outliers(self, frames: _Frames, flagged: Mask) -> tuple[Array, ...]:
        """Return the frame, the y and x after its move, the bits and the value of each outlier."""
        pattern, limits = self.calibration.baseline.pattern, self._outlier_limits
        found, values = flag_outliers(frames.samples, flagged, frames.zeros, pattern, limits)
        if not self.calibration.baseline.trail.suits_kernels:
            some, which = np.unique(found[:, 0], return_inverse=True)
            cleaned = self.calibration.clean(read_only(frames.samples[some]), frames.zeros[some])
            values = cleaned[which, found[:, 1], found[:, 2]]
        counted = ~np.isnan(values + limits.cosmic_ray[found[:, 1], found[:, 2]])
        found[:, 1:3] += frames.moves[found[:, 0]]
        counted &= ((found[:, 1:3] >= 0) & (found[:, 1:3] < self.geometry.shape)).all(axis=1)
        return *found[counted].T, values[counted]

    def _add_own_sum(self, frames: _Frames, prior: Planes, sums: Sums) -> None:
        if self.own_term is None:
            return
        step = max(_SAMPLES_AT_ONCE // frames.samples[0].size, 1)
        for plane in np.unique(frames.planes):
            chosen = np.flatnonzero(frames.planes == plane)
            for some in np.split(chosen, range(step, len(chosen), step)):
                values = self.calibration.clean(read_only(frames.samples[some]), frames.zeros[some])
                values = self.geometry.moved(values, frames.moves[some])
                each = np.where(np.isnan(values), 0, self.own_term(values, prior[plane]))
                sums.values[plane, OWN_SUM] += each.sum(axis=0)

    def _add_suspects(self, frames: _Frames, flagged: Mask, prior: Planes, sums: Sums) -> None:
        sums.brightest = max(sums.brightest, float(np.fmax.reduce(frames.samples[flagged], None)))
        frame, y, x, bits, values = self._outliers(frames, flagged)
        if not frame.size:
            return
        if sums.suspects is None or sums.marks is None:
            sums.suspects = np.zeros(sums.values.shape)
            sums.marks = np.zeros((len(sums.values), len(MARKS), *self.geometry.shape), np.int32)
        places = np.array([frames.planes[frame], y, x])
        for kind, bit in enumerate(MARKS):
            np.add.at(sums.marks[:, kind], tuple(places[:, bits & bit > 0]), 1)
        where, values = tuple(places[:, bits & AFFECTED > 0]), values[bits & AFFECTED > 0]
        each = list(terms(values, self.calibration.grid.term_shape))
        if self.own_term is not None:
            each.append(self.own_term(values, prior[where]))
        for kind, term in enumerate(each):
            np.add.at(sums.suspects[:, kind], where, term)
