"""Smooth a series as far as its own changes allow."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize_scalar

from emccdproc._utils.significance import is_rare
from emccdproc._utils.types import Array

# A variance of the model that is off by this much in its logarithm smooths all but as well.
_CLOSE_ENOUGH = 0.2
# Variances and gaps are kept above this share of the usual ones, so that the systems stay regular.
_LEAST_SHARE = 1e-6


def smoothed(values: Array, variances: Array, places: Array | None = None) -> tuple[Array, Array]:
    """
    Return the best estimate of a series, and the variance of that estimate.

    The truth is taken to be a random walk plus white jitter. The sizes of both come from the
    series, and each is zero unless it is clearly needed. Entries that are NaN or have no finite
    variance are interpolated. The ``places`` of the entries rise, by default in even steps.
    """
    values = np.asarray(values, float)
    variances = np.broadcast_to(np.asarray(variances, float), values.shape)
    known = np.isfinite(values) & np.isfinite(variances)
    if not known.any():
        return np.full(len(values), np.nan), np.full(len(values), np.inf)
    if not (variances[known] > 0).any():
        index = np.arange(len(values)) if places is None else places
        return np.interp(index, index[known], values[known]), np.zeros(len(values))
    variances = np.maximum(variances, _LEAST_SHARE * np.median(variances[known & (variances > 0)]))
    variances, places = np.where(known, variances, np.inf), _even_places(places, len(values))
    mean = np.average(values[known], weights=1 / variances[known])
    values = np.where(known, values - mean, 0.0)
    walk, jitter = _sizes(values[known], variances[known], places[known])
    weights = 1 / (variances + jitter)
    slow, slow_variance = _walk(values, weights, walk * np.diff(places))
    own = jitter * weights
    return mean + slow + own * (values - slow), (1 - own) ** 2 * slow_variance + (1 - own) * jitter


def _even_places(places: Array | None, length: int) -> Array:
    """Return places that start at 0, rise strictly, and are one apart on average."""
    if places is None or places[-1] <= places[0]:
        return np.arange(length, dtype=float)
    gaps = np.diff(places).astype(float)
    return np.concatenate([[0.0], np.maximum(gaps / gaps.mean(), _LEAST_SHARE).cumsum()])


def _sizes(values: Array, variances: Array, places: Array) -> tuple[float, float]:
    """Return the variances of the walk's step and of the jitter, by marginal likelihood."""
    if len(values) < 2 or not np.ptp(values):
        return 0.0, 0.0
    steps, gaps = np.diff(values), np.diff(places)
    pairs, shared = variances[1:] + variances[:-1], -variances[1:-1]

    def cost(walk: float, jitter: float) -> float:
        # The steps do not depend on the mean, and their covariance is tridiagonal.
        diagonal = walk * gaps + pairs + 2 * jitter
        if len(steps) == 1:
            return float(np.log(diagonal[0]) + steps[0] ** 2 / diagonal[0])
        pivots, _, solved, failed = lapack.dptsv(diagonal, shared - jitter, steps)
        return math.inf if failed else float(np.log(pivots).sum() + steps @ solved)

    # Anything under the error of the mean cannot be seen, and nothing exceeds the whole range.
    most = float(np.ptp(values)) ** 2
    least = min(1 / float((1 / variances).sum()), most / 2)
    walks, jitters = (least / (places[-1] - places[0]), most), (least, most)
    walk, walking = _best(lambda size: cost(size, 0), *walks)
    jitter, jittering = _best(lambda size: cost(0, size), *jitters)
    if not is_rare(cost(0, 0) - min(walking, jittering)):
        return 0.0, 0.0
    # Jitter alone makes neighbouring steps run against each other, beyond what the errors do.
    weights = 1 / (pairs[1:] + pairs[:-1] + 4 * jitter) ** 2
    against = -float(weights @ (steps[1:] * steps[:-1] - shared))
    if against > 0:
        guess = min(against / float(weights.sum()), jitter)
        both_walk, _ = _best(lambda size: cost(size, guess), *walks)
        both_jitter, both = _best(lambda size: cost(both_walk, size), *jitters)
        if is_rare(min(walking, jittering) - both):
            return both_walk, both_jitter
    return (walk, 0.0) if walking < jittering else (0.0, jitter)


def _best(cost: Callable[[float], float], least: float, most: float) -> tuple[float, float]:
    """Return the size that costs least, and its cost."""
    found = minimize_scalar(
        lambda log: cost(math.exp(log)), bounds=(math.log(least), math.log(most)),
        method="bounded", options={"xatol": _CLOSE_ENOUGH},
    )  # fmt: skip
    return math.exp(found.x), float(found.fun)


def _walk(values: Array, weights: Array, steps: Array) -> tuple[Array, Array]:
    """Return the posterior mean and variance of a walk whose steps have the given variances."""
    if steps.any():
        ties = 1 / steps
        diagonal = weights + np.append(ties, 0) + np.append(0, ties)
        forward, _, mean, failed = lapack.dptsv(diagonal, -ties, weights * values)
        backward = lapack.dpttrf(diagonal[::-1], -ties[::-1])[0][::-1]
        # Only a walk that is too stiff to tell from a constant can fail.
        if not failed and (precision := forward + backward - diagonal).min() > 0:
            return mean, 1 / precision
    total = weights.sum()
    return np.full(len(values), weights @ values / total), np.full(len(values), 1 / total)
