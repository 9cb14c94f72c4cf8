"""After the pass: the camera as the night has shown it, and the check against the plain sum."""

from typing import NamedTuple, Self

import numpy as np

from emccdproc._utils import Array, PerFrame
from emccdproc._utils.significance import critical_sigmas, is_rare
from emccdproc.bias.baseline import pool_length
from emccdproc.calibration.calibrate import Calibration
from emccdproc.calibration.night import Night
from emccdproc.camera.histogram_fit import BIAS, GAIN, READ_NOISE
from emccdproc.estimators.cross_check import TOLERATED_LOSS
from emccdproc.estimators.sensitivity import plain_sensitivity, shared_error
from emccdproc.photometry.counting import AREA, COUNTED, EXPECTED, PLAIN, PLAIN_VARIANCE, VARIANCE
from emccdproc.photometry.plan import Plan
from emccdproc.photometry.segment import Measured, Pieces
from emccdproc.photometry.summing import HELD

# The squares of so many photons' differences have the relative scatter of one normal square.
_PHOTONS_PER_SQUARE = 20


class Settled(NamedTuple):
    """The pieces of a whole night. Their `COUNTED` and `VARIANCE` are final."""

    pieces: Pieces
    #: By region: its area in all frames, how far errors of calibration move its whole sum, and the
    #: error that the bias of single pixels and the flat give to that sum.
    areas: Array
    sensitivity: Array
    fixed_errors: Array
    #: Whether the plain sum has shown that counting loses light.
    flickers: bool

    @classmethod
    def of(cls, plan: Plan, segments: list[Measured], night: Night) -> Self:
        """Join the segments, whose own pieces are given up one by one."""
        n_pieces, first = len(plan.piece_edges) - 1, segments[0].pieces
        pieces = Pieces(*(np.empty((n_pieces, *each.shape[1:]), each.dtype) for each in first))
        departures, start = night.departure_table(plan.piece_edges), 0
        sums, excess = np.zeros(first.totals.shape[1:]), np.zeros(segments[0].sensitivity.shape)
        squares = np.zeros(len(sums))
        for n, segment in enumerate(segments):
            run = slice(start, start := start + len(segment.pieces.totals))
            _correct(plan, segment, departures[:, run], night.read_noise)
            for whole, part in zip(pieces, segment.pieces, strict=True):
                whole[run] = part
            sums += (own := segment.pieces.totals.sum(axis=0, dtype=float))
            difference = segment.pieces.totals[..., PLAIN] - segment.pieces.totals[..., COUNTED]
            squares += np.sum(difference.astype(float) ** 2, axis=0)
            excess += own[:, AREA, None] * segment.sensitivity
            segments[n] = segment._replace(pieces=first)

        excess, fixed_errors = excess[:, :-1], excess[:, -1]
        weights, estimator = np.ones(len(sums)), plan.estimator()
        if estimator is estimator.reference and "flicker" not in plan.calibration.options.skip:
            systematic = shared_error(excess, night.covariance)
            weights = _weights_of_counting(plan, sums, squares, systematic)
        for totals, weight in zip(pieces.totals.swapaxes(0, 1), weights, strict=True):
            if weight < 1:
                totals[:, COUNTED] += (1 - weight) * (totals[:, PLAIN] - totals[:, COUNTED])
                gained = totals[:, PLAIN_VARIANCE] - totals[:, VARIANCE]
                totals[:, VARIANCE] += (1 - weight) ** 2 * gained
        plain = [plain_sensitivity(estimator.noise, each[PLAIN], each[AREA]) for each in sums]
        sensitivity = plain - weights[:, None] * excess
        return cls(pieces, sums[:, AREA], sensitivity, fixed_errors, bool(np.any(weights < 1)))

    def net_sensitivity(self, plan: Plan, star: int) -> Array:
        """Return the sensitivity of a star's whole sum, with its sky off."""
        if not (layout := plan.layout).skies:
            return np.asarray(self.sensitivity[star])
        sky = len(layout.stars) + layout.sky_of[star]
        share = self.areas[star] / max(self.areas[sky], 1)
        return np.asarray(self.sensitivity[star] - share * self.sensitivity[sky])

    def errors_of_zeros(self, plan: Plan, jitter: float) -> tuple[Array, PerFrame]:
        """Return how each star moves with the zero, and the variance of each piece's zeros."""
        held = self.pieces.totals[:, : len(plan.layout.stars), HELD]
        slopes = [self.net_sensitivity(plan, star)[BIAS] for star in range(held.shape[1])]
        variance = _variance_of_zeros(plan.calibration, jitter, held.max(axis=1))
        return slopes / np.maximum(held.sum(axis=0, dtype=float), 1), variance


def _correct(plan: Plan, segment: Measured, departures: Array, read_noise: float) -> None:
    """Correct a segment's totals in a straight line, as `corrected` does a pixel."""
    if not (departures.any() or read_noise):
        return
    estimator, totals, excess = plan.estimator(), segment.pieces.totals, segment.sensitivity
    (gain, zero, sky), area = departures[..., None], totals[..., AREA]
    dark = estimator.dark_mean / estimator.gain
    charge = np.maximum(totals[..., PLAIN].sum(axis=0) / np.maximum(area.sum(axis=0), 1), 0) + dark
    # The share of a change of gain that shows in the count.
    share = np.clip(1 - excess[:, GAIN] * estimator.gain / np.maximum(charge, 1e-9), 0, 2)
    of_counting = share, excess[:, BIAS] * zero + excess[:, READ_NOISE] * read_noise
    for kind, (shown, spared) in (PLAIN, (1, 0)), (EXPECTED, (1, 0)), (COUNTED, of_counting):
        light = totals[..., kind] + area * (dark + spared - zero / estimator.gain - shown * sky)
        totals[..., kind] = light / (1 + shown * np.expm1(gain)) - area * dark


def _weights_of_counting(plan: Plan, sums: Array, squares: Array, systematic: Array) -> Array:
    """
    Return the weight that counting keeps in each region. The plain sum has the rest.

    Counting reads light low that varies from pixel to pixel, as speckles do. The two sums differ
    by a known variance, and of a clear loss no more is left than is tolerated, and that noise.
    If the ``squares`` of the differences are clearly too large, counting adds noise of its own.
    """
    difference = sums[:, PLAIN] - sums[:, COUNTED]
    variance = np.maximum(sums[:, PLAIN_VARIANCE] - sums[:, VARIANCE], 1)
    chance = critical_sigmas(len(sums)) ** 2 * (variance + systematic**2)
    clear = np.sqrt(np.maximum(difference**2 - chance, 0))
    allowed = TOLERATED_LOSS * np.maximum(sums[:, PLAIN], 0) + np.sqrt(variance)
    weights, n_stars = allowed / np.maximum(clear, allowed), len(plan.layout.stars)
    # The square of an amplified photon has a long tail, so few photons prove little.
    freedom = np.minimum(len(plan.piece_edges) - 1, variance / _PHOTONS_PER_SQUARE)
    noisy = is_rare(
        freedom * squares / (variance + systematic**2), np.maximum(freedom, 1), len(sums)
    )
    weights = np.where(noisy, np.minimum(weights, variance / np.maximum(squares, 1)), weights)
    if plan.layout.skies:
        # What is wrong in the sky is wrong under the star too, where fewer pixels show it.
        weights[:n_stars] = np.minimum(weights[:n_stars], weights[n_stars:][plan.layout.sky_of])
    return np.asarray(weights)


def _variance_of_zeros(calibration: Calibration, jitter: float, n_frames: PerFrame) -> PerFrame:
    """Return that of the summed errors of so many zeros, given the ``jitter`` that they left."""
    baseline, variance = calibration.baseline, jitter * calibration.grid.noise.gain**2 * n_frames
    if baseline.probe is None or baseline.finder is None:
        return variance
    # A zero that is followed has the error of its measurement, which its own pixels do not show.
    pool = pool_length(baseline.finder, baseline.probe.size, baseline.scatter > 0)
    error = baseline.finder.unit_error**2 / (baseline.probe.size * pool)
    left = error * baseline.scatter**2 / (error + baseline.scatter**2)
    return np.maximum(variance, left * n_frames * np.minimum(n_frames, pool))
