"""Adding one chunk of frames to some sums."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from emccdproc._utils import Array, Cube, Image, Mask, PerFrame, Planes, Shifts
from emccdproc._utils.arrays import read_only
from emccdproc.accumulate.ceiling import KEPT_SHARE, least_gathered
from emccdproc.accumulate.flagged import Flagged, Places
from emccdproc.accumulate.geometry import Geometry
from emccdproc.accumulate.kernel import ABOVE, N_SUMS, OWN_SUM, STEP, add_frames, terms
from emccdproc.accumulate.outliers import RayFinder, Rays
from emccdproc.accumulate.sums import FLASH, MARKS, PEAK, SATURATED, SATURATED_SUSPECT, Events, Sums
from emccdproc.calibration.calibrate import Calibration
from emccdproc.calibration.levels import Levels
from emccdproc.calibration.limits import mask_below
from emccdproc.calibration.sunk_rows import mask_sunk_rows
from emccdproc.io.chunks import Chunk

_SAMPLES_AT_ONCE = 2**19
# The limits that flag rows are rounded down to so many steps in a factor of two, so that one
# image of them serves for many chunks.
_STEPS = 16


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
        baseline = self.calibration.baseline
        self._find_rays = RayFinder(self.calibration)
        self._least_gathered = least_gathered(self.calibration)
        self._skipped = np.isnan(self.calibration.cosmic_limits)
        self._whole_rows = ~self._skipped.any(axis=1)
        # The kernel sees a bright sample without its offset and the trail of those before it.
        self._largest_offset = float(np.fmax.reduce(baseline.offsets, None, initial=0))
        self._trail = float(np.maximum(baseline.trail.taps, 0).sum())
        self._last_limits: tuple[tuple[float, ...], Image] = (), np.zeros(0)

    def __call__(
        self, chunk: Chunk, levels: Levels, sums: Sums | None, prior: Planes | None = None
    ) -> Sums:
        """Add the chunk, whose frames have these ``levels``, to ``sums`` or to new ones."""
        geometry, calibration = self.geometry, self.calibration
        if sums is None:
            sums = Sums(geometry.zeros(N_SUMS + (self.own_term is not None)))
        samples, n_low = usable_samples(calibration, chunk, levels)
        sums.frames.n_under_floor += n_low
        sums.frames.add(chunk, levels.zero)

        frames = _Frames(samples, levels.zero.astype(np.float32), *geometry.moves(chunk))
        flagged = np.zeros(samples.shape[:2], bool)
        ready, left, pattern = calibration.baseline.for_kernels(samples, frames.zeros)
        limits = self._row_limits(levels, self._wanted_from(sums))
        for plane in np.unique(frames.planes):
            add_frames(
                ready, np.flatnonzero(frames.planes == plane), left, frames.moves, pattern,
                limits, calibration.grid.term_shape,
                (ABOVE in self.kinds, STEP in self.kinds), sums.values[plane], flagged,
            )  # fmt: skip
        if geometry.flat is not None:
            geometry.add_flat(sums.values, chunk, calibration.counted(samples))
        prior = np.broadcast_to(0.0, sums.values[:, 0].shape) if prior is None else prior
        self._add_own_sum(frames, prior, sums)
        if flagged.any():
            seen = Flagged(ready, left, pattern, frames.moves, flagged)
            rays = self._find_rays(seen, levels)
            self._add_suspects(seen, rays, frames.planes, prior, sums)
            sums.flashes += _events(seen, rays.flashes, chunk)
            sums.n_narrow += len(rays.narrow)
            sums.doubtful += _events(seen, rays.doubtful, chunk)
            raw = seen if ready is samples else replace(seen, samples=samples, zeros=frames.zeros)
            self._add_brightest(raw, rays, levels, frames.planes, sums)
        return sums

    def mask_cosmic_rays(
        self, chunk: Chunk, levels: Levels, protected: Mask, strewn: Mask | None = None
    ) -> Cube:
        """Return the cleaned and moved frames, with NaN for all that the clean sums leave out."""
        samples = usable_samples(self.calibration, chunk, levels)[0]
        zeros = levels.zero.astype(np.float32)
        cleaned, moves = self.calibration.clean(samples, zeros), self.geometry.moves(chunk)[0]
        flagged = np.any(cleaned > self._row_limits(levels, math.inf), axis=2)
        seen = Flagged(*self.calibration.baseline.for_kernels(samples, zeros), moves, flagged)
        rays, cleaned = self._find_rays(seen, levels), self.geometry.moved(cleaned, moves)
        for index, guilty in (rays.spoilt, ~protected), (rays.flashed, strewn):
            if guilty is not None:
                frame, y, x = seen.moved(*self._counted(seen, index))
                cleaned[frame[guilty[y, x]], y[guilty[y, x]], x[guilty[y, x]]] = np.nan
        return cleaned

    def _wanted_from(self, sums: Sums) -> float:
        """Return the signal from which samples may yet be among the brightest of ``sums``."""
        return max(self._least_gathered, KEPT_SHARE * sums.bright.everywhere.top)

    def _row_limits(self, levels: Levels, bright: float) -> Image:
        """Return signals that flag every row with a cosmic ray, a ``bright`` or a full sample."""
        finder = self._find_rays
        bright = min(bright, KEPT_SHARE * (self.calibration.saturation - levels.zero.max()))
        bright = bright * max(1 - self._trail / KEPT_SHARE, 1 / _STEPS) - self._largest_offset - 1
        lift = finder.lifts(levels).min() // finder.noise.gain * finder.noise.gain
        gain, bright = (
            2 ** (np.floor(_STEPS * np.log2(max(a, 1e-3))) / _STEPS)
            for a in (levels.gain.min(), bright)
        )
        key, limits = self._last_limits
        if key != (key := (float(lift), float(gain), float(bright))):
            # The kernel rounds in another order, and must not miss a sample by that.
            limits = np.minimum(finder.near(finder.limits, *key[:2]) - 0.5, key[2], order="C")
            self._last_limits = key, limits
        return limits

    def _counted(self, frames: Flagged, index: Array) -> Places:
        """Return those of some samples, given by flat index, that are in the sums."""
        frame, y, x = np.unravel_index(index, frames.samples.shape)
        counted = frames.lands(frame, y, x) & ~self._skipped[y, x]
        if frames.samples.dtype.kind == "f":
            counted &= ~np.isnan(frames.cleaned(frame, y, x))
        return frame[counted], y[counted], x[counted]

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

    def _add_suspects(
        self, frames: Flagged, rays: Rays, planes: PerFrame, prior: Planes, sums: Sums
    ) -> None:
        for kind, peaks in (PEAK, rays.peaks), (FLASH, rays.flashes):
            if peaks.size:
                _mark(sums, kind, _landed(frames, planes, self._counted(frames, peaks)))
        if rays.peaks.size:
            sums.suspects = self._with_terms(sums.suspects, frames, rays.spoilt, planes, prior)
        if rays.flashes.size:
            sums.flashed = self._with_terms(sums.flashed, frames, rays.flashed, planes, prior)

    def _with_terms(
        self, total: Array | None, frames: Flagged, index: Array, planes: PerFrame, prior: Planes
    ) -> Array:
        """Add what some samples have given to the sums to a ``total``, or to a new one."""
        if total is None:
            total = self.geometry.zeros(N_SUMS + (self.own_term is not None))
        spoilt = self._counted(frames, index)
        where, values = _landed(frames, planes, spoilt), frames.cleaned(*spoilt)
        each = list(terms(values, self.calibration.grid.term_shape))
        if self.own_term is not None:
            each.append(self.own_term(values, prior[where]))
        for kind, term in enumerate(each):
            np.add.at(total[:, kind], where, term)
        return total

    def _add_brightest(
        self, frames: Flagged, rays: Rays, levels: Levels, planes: PerFrame, sums: Sums
    ) -> None:
        """Count the samples at the known ceiling, and gather those that may show a lower one."""
        saturation, (_, _, width) = self.calibration.saturation, frames.samples.shape
        zeros = np.rint(levels.zero)
        # Each row that is counted whole and has no ray shows how high the samples go at least.
        plain = frames.rows & self._whole_rows
        plain[frames.moves.any(axis=1)] = False
        plain.flat[rays.spoilt // width] = False
        top = np.fmax.reduce(frames.highest - zeros[:, None], None, where=plain, initial=0)
        wanted = max(self._wanted_from(sums), KEPT_SHARE * (top - 1))
        lowest = np.minimum(zeros + wanted, saturation) - 1
        for rows in frames.batches(frames.highest > lowest[:, None]):
            frame, y, x = frames.above(*rows, lowest[rows[0]])
            values, counted = frames.samples[frame, y, x], ~self._skipped[y, x]
            suspect = np.isin(
                np.ravel_multi_index((frame, y, x), frames.samples.shape), rays.spoilt
            )
            where = np.array(_landed(frames, planes, (frame, y, x)))
            for kind, chosen in (SATURATED, ~suspect), (SATURATED_SUSPECT, suspect):
                _mark(sums, kind, tuple(where[:, chosen & counted & (values >= saturation)]))
            signal = np.rint(values) - zeros[frame]
            if (chosen := counted & ~suspect & (signal >= wanted)).any():
                pixels = np.ravel_multi_index(where[:, chosen], sums.values[:, 0].shape)
                gains = self.calibration.grid.noise.gain * levels.gain[frame[chosen]]
                sums.bright = sums.bright.including(pixels, signal[chosen], gains)


def usable_samples(calibration: Calibration, chunk: Chunk, levels: Levels) -> tuple[Cube, int]:
    """Return the frames without what lies too low to be a measurement, and how much that is."""
    given, offsets = chunk.samples(), calibration.baseline.offsets
    samples = mask_sunk_rows(given, levels.zero, offsets, calibration.grid.noise.sigma)
    if (samples := mask_below(samples, calibration.floor)) is given:
        return given, 0
    return samples, int(np.count_nonzero(np.isnan(samples)) - np.count_nonzero(np.isnan(given)))


def _landed(frames: Flagged, planes: PerFrame, places: Places) -> Places:
    """Return the plane, y and x of the sums that some samples went to."""
    frame, y, x = frames.moved(*places)
    return planes[frame], y, x


def _mark(sums: Sums, kind: int, where: tuple[Array, ...]) -> None:
    if not where[0].size:
        return
    if sums.marks is None:
        sums.marks = np.zeros((len(sums.values), len(MARKS), *sums.values.shape[2:]), np.int32)
    np.add.at(sums.marks[:, kind], where, 1)


def _events(frames: Flagged, index: Array, chunk: Chunk) -> Events:
    frame, y, x = np.unravel_index(index, frames.samples.shape)
    return Events(len(index), np.column_stack([chunk.index[frame], *frames.moved(frame, y, x)[1:]]))
