"""One region through the frames of one segment."""

import functools
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from emccdproc._utils import Array, FrameNumbers, Image, PerFrame, Positions
from emccdproc._utils.runs import edges_of, labels_of
from emccdproc.accumulate.kernel import COUNT, OWN_SUM, terms
from emccdproc.estimators.base import Estimator
from emccdproc.estimators.response import FLUXES, at_flux, flux_index
from emccdproc.photometry import counting
from emccdproc.photometry.counting import AREA, COUNTED, EXPECTED, PLAIN, PLAIN_VARIANCE, VARIANCE
from emccdproc.photometry.cutouts import Cutouts
from emccdproc.photometry.plan import Plan
from emccdproc.photometry.regions import Region
from emccdproc.photometry.stamps import cut_map, in_stamps

#: A piece has the first six of `counting`'s totals, with the flat off and with `AREA` in pixels
#: times frames. The last is the number of frames that they stand for.
HELD, N_TOTALS = 6, 7
# A star has wings, so its profile is not taken to fall under this share of its peak.
_WINGS = 0.01


@dataclass(frozen=True, eq=False)
class Frames:
    """The good frames of a segment. Pieces without any are left out."""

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
        return (
            values
            if len(values) == len(self.lengths)
            else combine.reduceat(values, self.edges[:-1])
        )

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

    @property
    def dark_variance(self) -> float:
        """That of a sample without light, in photons."""
        return float(self.plan.estimator().plain_variance[0])


class Series:
    """The stamps of a region in photons, without the samples that are ``spoilt``."""

    def __init__(self, frames: Frames, region: Region, signal: Image, spoilt: Array) -> None:
        self.frames, self.region, self.photons = frames, region, signal
        for run, estimator in frames.classes:
            signal[run] -= np.float32(estimator.dark_mean)
            signal[run] *= np.float32(1 / estimator.gain)
        moves, self.move_of = frames.moves
        self._corners = region.corner + moves
        self.spoilt = self.places_of(spoilt)
        signal[self.spoilt] = np.nan
        #: Of the flat, for each move. They are NaN off the detector.
        self.responses = cut_map(frames.plan.response, self._corners, region.shape)

        values = signal if frames.plan.flat is None else signal / self.responses[self.move_of]
        total, self.gaps = values.sum(axis=0), None
        self.samples = np.full(len(total), len(values), np.float32)
        if np.isnan(total).any():
            self.gaps = np.isnan(values)
            total = np.sum(values, axis=0, where=~self.gaps)
            self.samples -= np.count_nonzero(self.gaps, axis=0)
        #: Each pixel's mean with the flat off, and the frames with that mean in their gaps.
        self.mean = total / np.maximum(self.samples, 1)
        self.filled = values if self.gaps is None else np.where(self.gaps, self.mean, values)

    def places_of(self, hits: Array) -> tuple[Array, Array]:
        """Return the frame and pixel of those ``hits`` that lie in the stamps."""
        return in_stamps(tuple(hits), self._corners[self.move_of], self.region.shape)

    def rows_of(self, weights: Image) -> PerFrame:
        """Return the row that each frame has among ``weights`` for each piece, or for all."""
        return labels_of(self.frames.edges) * (len(weights) > 1)

    def usual_map(self, image: Image) -> Array:
        """Return an image of the detector where the region most often lies."""
        corner = self._corners[np.bincount(self.move_of).argmax()]
        return np.nan_to_num(cut_map(image, corner[None], self.region.shape)[0])

    def totals(self, weights: Image, sky: PerFrame, profile: Array | None = None) -> Array:
        """
        Return the `N_TOTALS` of each piece, for a star of this ``profile`` or for even light.

        Where samples are missing, the rest is scaled up by the share of the usual light in them.
        """
        frames, known = self.frames, self.samples > 0
        usual = known * (1 if profile is None else np.maximum(self.mean, 0) + frames.dark_variance)
        usual = usual.astype(np.float32)
        each = self._each_frame(weights, usual, sky, profile)
        dark = frames.cutouts.dark
        if (gradient := frames.plan.calibration.cic_gradient) is not None:
            middle = np.rint(self._corners + self.region.centre).astype(int)
            dark = dark + gradient[*middle.clip(0, np.subtract(gradient.shape, 1)).T][self.move_of]
        totals = frames.total(each)
        if not isinstance(estimator := frames.plan.estimator(), type(estimator.reference)):
            totals[:, [COUNTED, VARIANCE]] = self._with_own_priors(weights, totals)
        totals[:, [PLAIN, COUNTED, EXPECTED]] -= frames.total(dark * each[:, AREA])[:, None]

        present = totals[:, counting.PRESENT]
        held = frames.lengths * (present > 0)
        scale = (
            held * (weights @ usual) / np.where(present > 0, present, 1)
            if self.gaps is not None
            else 1.0
        )
        totals[:, [PLAIN, COUNTED, EXPECTED]] *= np.reshape(scale, (-1, 1))
        totals[:, [PLAIN_VARIANCE, VARIANCE]] *= np.reshape(scale, (-1, 1)) ** 2
        totals[:, [PLAIN_VARIANCE, VARIANCE]] += (held**2 * (weights**2 @ self._fixed_variance()))[
            :, None
        ]
        totals[:, AREA], totals[:, HELD] = held * (weights @ known.astype(np.float32)), held
        return totals

    def _each_frame(
        self, weights: Image, usual: Array, sky: PerFrame, profile: Array | None
    ) -> Array:
        plan, typical, rows = self.frames.plan, weights.mean(axis=0), self.rows_of(weights)
        watched = np.array([typical] if profile is None else [typical, typical * profile])
        changing = np.ones_like(typical) if profile is None else profile + np.float32(_WINGS)
        neighbours = counting.neighbours_in(self.region.shape, plan.calibration.baseline.trail.axis)
        totals = []
        for run, estimator in self.frames.classes:
            edges = counting.runs_in(self.filled[run], watched, self.frames.dark_variance)
            stamps = counting.Stamps(
                self.photons[run], self.responses, self.move_of[run], weights, rows[run], usual,
                changing,
            )  # fmt: skip
            each = counting.count(stamps, edges, neighbours, estimator.reference, plan.bin_frames)
            # A few frames that have seen nothing, as in an occultation, still have the sky's noise.
            level = np.clip(
                sky[run], 0, max(float(typical @ self.mean / max(typical.sum(), 1e-30)), 0)
            )
            squares = np.sum(weights**2 * (self.samples > 0), axis=1)[rows[run]]
            lack = squares * (2 * level + self.frames.dark_variance) - each[:, PLAIN_VARIANCE]
            short = (np.diff(edges) <= counting.FEW_FRAMES)[labels_of(edges)]
            each[:, [PLAIN_VARIANCE, VARIANCE]] += (np.maximum(lack, 0) * short)[:, None]
            totals.append(each)
        return np.concatenate(totals)

    def _with_own_priors(self, weights: Image, totals: Array) -> Array:
        """Return the photons and variance by a method of the paper, whose prior is the piece's."""
        frames, found = self.frames, np.zeros((len(totals), 2))
        if not frames.plan.estimator().assumes_steady_light:
            return totals[:, [PLAIN, PLAIN_VARIANCE]]
        used = np.flatnonzero(weights.any(axis=0))
        weights = np.broadcast_to(weights[:, used], (len(totals), len(used)))
        # The variance is that at the usual light, scaled to what the pilots predict of the piece.
        usual = np.maximum(self.mean[used], 0)
        level = totals[:, EXPECTED] / frames.lengths / np.maximum(weights @ self.mean[used], 1e-30)
        for run, estimator in frames.classes:
            signal = self.photons[run, used] * np.float32(estimator.gain) + estimator.dark_mean
            edges = edges_of(piece_of := labels_of(frames.edges)[run])
            starts, pieces, known = edges[:-1], piece_of[edges[:-1]], ~np.isnan(signal)
            each = terms(signal, estimator.response.grid.term_shape).reshape(-1, *signal.shape)
            sums = np.add.reduceat(np.concatenate([each, each[:1] * 0]), starts, axis=1)
            if estimator.has_own_sum:
                own = estimator.term(signal, estimator.prior(sums)[labels_of(edges)])
                sums[OWN_SUM] = np.add.reduceat(np.where(known, own, 0), starts)
            count = sums[COUNT]
            response = np.where(known, self.responses[:, used][self.move_of[run]], 0)
            response = np.add.reduceat(response, starts)
            scaled = weights[pieces] * count / np.where(count > 0, response, 1)
            flux = (
                usual
                * np.clip(level[pieces, None], 0, FLUXES[-1] / FLUXES[1])
                * response
                / np.maximum(count, 1)
            )
            variance = estimator.variance(np.maximum(count, 1), flux_index(flux))[0]
            variance = count * (variance + 2 * np.maximum(flux - FLUXES[-1], 0))
            found[pieces, 0] += np.sum(scaled * estimator.total(sums), axis=1, where=count > 0)
            found[pieces, 1] += np.sum(scaled**2 * variance, axis=1)
        return found

    def _fixed_variance(self) -> Array:
        """Return what errors of the flat and of the bias add, which are the same in each frame."""
        plan, variance = self.frames.plan, np.zeros(len(self.mean))
        if plan.flat is not None:
            variance += (self.mean * self.usual_map(plan.flat.layers[1])) ** 2
        if np.any(error := plan.calibration.offset_error):
            slope = at_flux(plan.estimator().offset_slope, flux_index(self.mean))
            variance += (slope * self.usual_map(np.broadcast_to(error, plan.skipped.shape))) ** 2
        response = self.usual_map(plan.response)
        return variance * (self.samples > 0) / np.where(response > 0, response, 1) ** 2

    def sensitivity(self, weights: Image) -> Array:
        """Return for each unit of `AREA` how much further calibration moves the plain sum."""
        typical, table = (
            weights.mean(axis=0) * (self.samples > 0),
            self.frames.plan.estimator().excess_sensitivity,
        )
        at_each_flux = np.bincount((flux_index(self.mean) + 4) // 8, typical, len(FLUXES))
        return at_each_flux @ table / max(typical.sum(), 1e-30)
