"""The weighted sums of a region in each piece, with their variances."""

import numpy as np

from emccdproc._utils import Array, Image, PerFrame
from emccdproc._utils.runs import edges_of, labels_of
from emccdproc.accumulate.kernel import COUNT, OWN_SUM, terms
from emccdproc.estimators.response import FLUXES, at_flux, flux_index
from emccdproc.photometry import counting
from emccdproc.photometry.counting import AREA, COUNTED, EXPECTED, PLAIN, PLAIN_VARIANCE, VARIANCE
from emccdproc.photometry.series import Series

#: A piece has the first six of `counting`'s totals, with the flat off and with `AREA` in pixels
#: times frames. The last is the number of frames that they stand for.
HELD, N_TOTALS = 6, 7
LIGHTS, VARIANCES = [PLAIN, COUNTED, EXPECTED], [PLAIN_VARIANCE, VARIANCE]
# A star has wings, so its profile is not taken to fall under this share of its peak.
_WINGS = 0.01
# Keeps a region that has no light, or no pixel, from dividing by zero.
_TINY = 1e-30
# The paper's methods take some hundred bytes for each sample, so they get this many at a time.
_AT_ONCE = 2**17


def totals_of(series: Series, weights: Image, sky: PerFrame, profile: Array | None = None) -> Array:
    """
    Return the `N_TOTALS` of each piece, for a star of this ``profile`` or for even light.

    Where samples are missing, the rest is scaled up by the share of the usual light in them.
    """
    frames, known = series.frames, (series.samples > 0).astype(np.float32)
    usual = (
        known if profile is None else known * (np.maximum(series.mean, 0) + frames.dark_variance)
    )
    each, estimator = _each_frame(series, weights, usual, sky, profile), frames.plan.estimator()
    totals = frames.total(each)
    if estimator.assumes_steady_light:
        totals[:, [COUNTED, VARIANCE]] = _with_own_priors(series, weights, totals[:, EXPECTED])
    elif estimator is not estimator.reference:
        totals[:, [COUNTED, VARIANCE]] = totals[:, [PLAIN, PLAIN_VARIANCE]]
    totals[:, LIGHTS] -= frames.total(_dark_left(series) * each[:, AREA])[:, None]

    present = totals[:, counting.PRESENT]
    held = frames.lengths * (present > 0)
    if series.gaps is not None:
        scale = (held * (weights @ usual) / np.maximum(present, _TINY))[:, None]
        totals[:, LIGHTS] *= scale
        totals[:, VARIANCES] *= scale**2
    if (flat := frames.plan.flat) is not None:
        error = series.mean * series.usual_map(flat.layers[1] / frames.plan.response)
        totals[:, VARIANCES] += (held**2 * (weights**2 @ error**2) * frames.plan.moved_share)[
            :, None
        ]
    totals[:, AREA], totals[:, HELD] = held * (weights @ known), held
    return totals


def _each_frame(
    series: Series, weights: Image, usual: Array, sky: PerFrame, profile: Array | None
) -> Array:
    plan, dark_variance = series.frames.plan, series.frames.dark_variance
    typical, rows = weights.mean(axis=0), series.rows_of(weights)
    watched = np.array([typical] if profile is None else [typical, typical * profile])
    changing = np.ones_like(typical) if profile is None else profile + np.float32(_WINGS)
    neighbours = counting.neighbours_in(series.region.shape, plan.calibration.baseline.trail.axis)
    # A few frames that have seen nothing, as in an occultation, still have the sky's noise.
    sky = np.maximum(np.minimum(sky, typical @ series.mean / max(typical.sum(), _TINY)), 0)
    least = np.sum(weights**2, axis=1, where=series.samples > 0)[rows] * (2 * sky + dark_variance)
    per_photon, totals = 2 * (typical**2 @ changing) / max(typical @ changing, _TINY), []
    for run, estimator in series.frames.classes:
        edges, odd = counting.runs_in(series.filled[run], watched, dark_variance)
        stamps = counting.Stamps(
            series.photons[run], series.responses, series.move_of[run], weights, rows[run], usual,
            changing,
        )  # fmt: skip
        each = counting.count(stamps, edges, neighbours, estimator.reference, plan.bin_frames)
        # A frame that departs from its run has the noise of its own light.
        more = odd * (each[:, COUNTED] - each[:, EXPECTED])
        each[:, EXPECTED] += more
        alone = odd | (np.diff(edges) <= counting.FEW_FRAMES)[labels_of(edges)]
        before = each[:, PLAIN_VARIANCE]
        change = alone * np.maximum(more * per_photon, least[run] - before)
        # Counting saves a share of the noise of light that has gone, and none of what has come.
        each[:, VARIANCE] += change * np.where(
            change < 0, each[:, VARIANCE] / np.maximum(before, _TINY), 1
        )
        each[:, PLAIN_VARIANCE] += change
        totals.append(each)
    return np.concatenate(totals)


def _dark_left(series: Series) -> PerFrame:
    """Return the dark charge in a pixel that the estimators have not taken off."""
    dark, gradient = series.frames.cutouts.dark, series.frames.plan.calibration.cic_gradient
    if gradient is None:
        return dark
    # It is smooth, so its mean in a region is its value at the middle.
    middle = np.rint(series.corners + series.region.centre).astype(int)
    return np.asarray(
        dark + gradient[*middle.clip(0, np.subtract(gradient.shape, 1)).T][series.move_of]
    )


def _with_own_priors(series: Series, weights: Image, expected: Array) -> Array:
    """Return the photons and variance by a method of the paper, whose prior is the piece's."""
    frames, used = series.frames, np.flatnonzero(weights.any(axis=0))
    # The variance is that at the usual light, scaled to what the pilots predict of the piece.
    usual = np.maximum(weights @ np.maximum(series.mean, 0), _TINY)
    level = np.maximum(expected / frames.lengths, 0) / usual
    batches = np.array_split(used, len(series.photons) * len(used) // _AT_ONCE + 1)
    found = (_in_pixels(series, some, weights[:, some], level) for some in batches if some.size)
    return sum(found, np.zeros((len(level), 2)))


def _in_pixels(series: Series, used: Array, weights: Image, level: Array) -> Array:
    frames, weights = series.frames, np.broadcast_to(weights, (len(level), len(used)))
    usual, found = np.maximum(series.mean[used], 0), np.zeros((len(level), 2))
    for run, estimator in frames.classes:
        signal = series.photons[run, used] * np.float32(estimator.gain) + estimator.dark_mean
        edges = edges_of(piece_of := labels_of(frames.edges)[run])
        starts, pieces, known = edges[:-1], piece_of[edges[:-1]], ~np.isnan(signal)
        each = terms(signal, estimator.response.grid.term_shape).reshape(-1, *signal.shape)
        sums = np.add.reduceat(np.concatenate([each, 0 * each[:1]]), starts, axis=1)
        if estimator.has_own_sum:
            own = estimator.term(signal, estimator.prior(sums)[labels_of(edges)])
            sums[OWN_SUM] = np.add.reduceat(np.where(known, own, 0), starts)
        count, sampled = np.maximum(sums[COUNT], 1), sums[COUNT] > 0
        response = np.where(known, series.responses[:, used][series.move_of[run]], 0)
        response = np.where(sampled, np.add.reduceat(response, starts) / count, 1)
        flux, scaled = usual * level[pieces, None] * response, weights[pieces] / response
        variance = estimator.variance(count, flux_index(flux))[0]
        variance = count * (variance + 2 * np.maximum(flux - FLUXES[-1], 0))
        found[pieces, 0] += np.sum(scaled * estimator.total(sums), axis=1, where=sampled)
        found[pieces, 1] += np.sum(scaled**2 * variance, axis=1, where=sampled)
    return found


def sensitivity_of(series: Series, weights: Image) -> Array:
    """
    Return how errors that all points share move the sum, for each unit of `AREA`.

    First comes how much further the calibration moves the plain sum than the count. The last
    entry is the error that the bias of single pixels and the flat give.
    """
    plan, typical = series.frames.plan, weights.mean(axis=0) * (series.samples > 0)
    estimator, index = plan.estimator(), flux_index(series.mean)
    at_each_flux = np.bincount((index + 4) // 8, typical, len(FLUXES))
    offsets = series.usual_map(np.broadcast_to(plan.calibration.offset_error, plan.skipped.shape))
    errors = offsets * at_flux(estimator.offset_slope, index)
    if plan.flat is not None:
        errors = np.hypot(errors, series.mean * series.usual_map(plan.flat.layers[1]))
    moved = np.append(at_each_flux @ estimator.excess_sensitivity, np.linalg.norm(typical * errors))
    return np.asarray(moved / max(typical.sum(), _TINY))
