"""Cosmic rays in the rows that the regions cover, in a field that may have moved."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from emccdproc._utils import Array, Cube, FrameNumbers, Mask, PerFrame, Positions, Shifts
from emccdproc._utils.arrays import subsample
from emccdproc._utils.runs import edges_of
from emccdproc.accumulate.flagged import Flagged
from emccdproc.accumulate.outliers import SPREAD, RayFinder
from emccdproc.accumulate.sums import recurring
from emccdproc.bias.baseline import BiasPattern
from emccdproc.calibration.calibrate import Calibration
from emccdproc.calibration.levels import Levels
from emccdproc.photometry.regions import Region

# The limits for rays move with the field once in so many frames, since that takes milliseconds.
_STRETCH = 64
# A star's brightest pixel lies within so many pixels of where the user put it.
_ON_THE_STAR = 2
# So many pixels give the limit and the light of the sky.
_GLANCE = 2**12


class Hits(NamedTuple):
    """The fields of `Rays` that light curves need, each as rows of frames, of y and of x."""

    spoilt: Array
    peaks: Array
    doubtful: Array
    flashes: Array
    flashed: Array

    @classmethod
    def joined(cls, hits: list[Self]) -> Self:
        """Return the hits of all."""
        return cls(*map(np.hstack, zip(*hits, strict=True)))


class RaySearch:
    """Searches whole rows, since a tail may reach a region from a ray far outside it."""

    def __init__(self, calibration: Calibration, regions: list[Region], moves: Shifts) -> None:
        self._calibration, self._shape, self._moves = calibration, calibration.hot.shape, moves
        self.searches = bool(np.isfinite(calibration.cosmic_limits).any())
        #: Where the field lay in the frames that the limits come from, and in each stretch.
        self._start = np.median(moves[: calibration.n_frames], axis=0).astype(int)
        whole = np.pad(moves, [(0, -len(moves) % _STRETCH), (0, 0)], "symmetric")
        self._usual = np.median(whole.reshape(-1, _STRETCH, 2), axis=1).astype(int)
        self._last = (0, 0), RayFinder(calibration)
        self._bands = np.array(
            [[r.corner[0] - SPREAD, r.corner[0] + r.shape[0] + SPREAD] for r in regions]
        )

    def __call__(
        self, samples: Cube, zeros: PerFrame, pattern: BiasPattern, levels: Levels,
        frames: FrameNumbers,
    ) -> Hits:  # fmt: skip
        """Return the hits in the ``frames`` of these numbers."""
        if not self.searches:
            return Hits(*np.zeros((len(Hits._fields), 3, 0), np.intp))
        edges = edges_of(*self._usual[frames // _STRETCH].T)
        runs = map(slice, edges[:-1], edges[1:])
        return Hits.joined(
            [self._search(samples[r], zeros[r], pattern, levels[r], frames[r]) for r in runs]
        )

    def _search(
        self, samples: Cube, zeros: PerFrame, pattern: BiasPattern, levels: Levels,
        frames: FrameNumbers,
    ) -> Hits:  # fmt: skip
        finder, moves = self._finder(frames[0]), self._moves[frames]
        lowest, flagged = finder.lowest(zeros, levels), np.zeros(samples.shape[:2], bool)
        edges = edges_of(rows := self._rows(moves[:, 0].min(), moves[:, 0].max()))
        lift, gain = finder.lifts(levels).min(), levels.gain.min()
        for band in map(slice, edges[:-1], edges[1:]):
            if rows[band.start]:
                # Most rows pass their limits in no frame, and that is quicker to see.
                highest = np.fmax.reduce(samples[:, band]) - (zeros.min() + pattern.offsets[band])
                passed = highest >= finder.near(finder.limits[band], lift, gain)
                y = band.start + np.flatnonzero(passed.any(axis=1))
                flagged[:, y] = np.fmax.reduce(samples[:, y], axis=2) > lowest[:, y]
        # Each frame is searched in its own rows alone, whatever frames come with it.
        distinct, which = np.unique(moves[:, 0], return_inverse=True)
        flagged &= np.array([self._rows(dy, dy) for dy in distinct])[which]
        rays = finder(Flagged(samples, zeros, pattern, 0 * moves, flagged), levels)
        places = (np.unravel_index(getattr(rays, name), samples.shape) for name in Hits._fields)
        return Hits(*(np.array([frames[frame], y, x]) for frame, y, x in places))

    def without_strays(self, hits: Hits, stars: Positions) -> Hits:
        """
        Leave out the hits of frames in which one of the given ``stars`` has passed for a ray.

        That befalls a narrow star in a frame that has strayed from the others of its stretch.
        """
        frames, moves = hits.peaks[0], self._moves[hits.peaks[0]]
        strayed = np.any(moves != self._usual[frames // _STRETCH], axis=1)
        away = np.linalg.norm((hits.peaks[1:].T - moves)[:, None] - stars, axis=2)
        mistaken = frames[strayed & np.any(away <= _ON_THE_STAR, axis=1)]
        return Hits(*(places[:, ~np.isin(places[0], mistaken)] for places in hits))

    def without_stars(self, hits: Hits, n_frames: int) -> Hits:
        """Leave out what keeps coming back to one place in the field, since that is a star."""
        moves, rows, last = self._moves, self._rows(0, 0), np.subtract(self._shape, 1)[:, None]

        def in_field(places: Array) -> tuple[Array, ...]:
            return tuple(np.clip(places[1:] - moves[places[0]].T, 0, last))

        def lone(events: Array, *kinds: Array) -> list[Array]:
            if not events.size:
                return list(kinds)
            counts, stars = np.zeros(self._shape, np.int32), np.zeros(self._shape, bool)
            np.add.at(counts, in_field(events), 1)
            stars[rows] = recurring(counts[rows], n_frames)
            return [places[:, ~stars[in_field(places)]] for places in kinds]

        spoilt, peaks = lone(hits.peaks, hits.spoilt, hits.peaks)
        return Hits(spoilt, peaks, hits.doubtful, *lone(hits.flashes, hits.flashes, hits.flashed))

    def _rows(self, least: int, most: int) -> Mask:
        y = np.arange(self._shape[0])[:, None]
        return np.any((y >= self._bands[:, 0] + least) & (y < self._bands[:, 1] + most), axis=1)

    def _finder(self, frame: int) -> RayFinder:
        """Return the finder that expects the stars where the stretch of a frame has them."""
        move = tuple((self._usual[frame // _STRETCH] - self._start).tolist())
        known, finder = self._last
        if move != known:
            calibration, skipped = self._calibration, np.isnan(self._calibration.cosmic_limits)
            limits, light = (
                np.roll(
                    np.where(skipped, np.median(subsample(image, _GLANCE)), image), move, (0, 1)
                )
                for image in (calibration.cosmic_limits, calibration.robust_mean)
            )
            limits[skipped] = np.nan
            finder = RayFinder(replace(calibration, cosmic_limits=limits, robust_mean=light))
            self._last = move, finder
        return finder
