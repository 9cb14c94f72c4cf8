"""Splitting a noisy series into runs within which it shows no change."""

import functools
import math
from itertools import pairwise

import numpy as np
from scipy import special

from emccdproc._utils.significance import FALSE_ALARM, critical_sigmas
from emccdproc._utils.types import Array

# Windows of each length start a quarter of it apart, which loses at most an eighth of a change.
_STARTS_PER_LENGTH = 4
# The median of the square of a normal deviate.
_MEDIAN_SQUARE = float(special.chdtri(1, 0.5))
# Keeps a window that holds no weight, or all of it, from dividing by zero.
_TINY = 1e-9


def split_into_runs(values: Array, weights: Array) -> Array:
    """
    Return the edges of the runs, from 0 to the length of the series.

    ``weights`` are inverse variances, and zero where a value is unknown. A stretch is cut out
    whenever its mean differs significantly from the rest of its run. So a step is found at its
    place, and a drift becomes as many runs as its noise allows.
    """
    if (size := len(values)) < 2:
        return np.array([0, size])
    sums = np.zeros((2, size + 1))
    np.cumsum((weights, weights * values), axis=1, out=sums[:, 1:])
    limit = special.chdtri(1, FALSE_ALARM / (_STARTS_PER_LENGTH * size))
    edges, open_runs = {0, size}, [(0, size)]
    while open_runs:
        low, high = open_runs.pop()
        if high - low < 2:
            continue
        starts, stops = _windows(high - low)
        contrast = _contrast(sums[:, low : high + 1], starts, stops)
        if contrast[best := contrast.argmax()] > limit:
            cuts = sorted({low, low + int(starts[best]), low + int(stops[best]), high})
            edges.update(cuts)
            open_runs += pairwise(cuts)

    # A window's ends are only near the changes, so each edge is placed again between its two runs.
    placed, rough = [0], sorted(edges)
    for high in rough[2:]:
        places = np.arange(1, high - placed[-1])
        contrast = _contrast(sums[:, placed[-1] : high + 1], 0 * places, places)
        if places.size and contrast.max() > limit:
            placed.append(placed[-1] + int(places[contrast.argmax()]))
    return np.array([*placed, size])


@functools.lru_cache(maxsize=16)
def _windows(size: int) -> tuple[Array, Array]:
    """Return the starts and stops of every first part, and of windows of doubling lengths."""
    starts, stops = [np.zeros(size - 1, int)], [np.arange(1, size)]
    for length in (2**power for power in range(int(math.log2(size)))):
        starts.append(np.arange(1, size - length, max(length // _STARTS_PER_LENGTH, 1)))
        stops.append(starts[-1] + length)
    return np.concatenate(starts), np.concatenate(stops)


def _contrast(sums: Array, starts: Array, stops: Array) -> Array:
    """Return the chi-square between each window and the rest, from cumulative ``sums``."""
    weight, total = sums[:, -1] - sums[:, 0]
    if weight <= 0:
        return np.zeros(len(starts))
    inside, part = sums.take(stops, axis=1) - sums.take(starts, axis=1)
    share = inside / weight
    return (part - share * total) ** 2 / (weight * (share * (1 - share) + _TINY))


def excess_variance(values: Array, weights: Array) -> float:
    """
    Return how many times its stated variance a series scatters, or 1 unless it clearly does.

    It is judged on the median step between neighbours, which changes of level do not move.
    """
    known = weights > 0
    variance = 1 / weights[known]
    squares = np.diff(values[known]) ** 2 / (variance[1:] + variance[:-1])
    surplus = np.count_nonzero(squares > _MEDIAN_SQUARE) - len(squares) / 2
    if surplus <= critical_sigmas() * math.sqrt(len(squares)) / 2:
        return 1.0
    return float(np.median(squares)) / _MEDIAN_SQUARE


def labels_of(edges: Array) -> Array:
    """Return the number of the run that each element lies in."""
    return np.repeat(np.arange(len(edges) - 1), edges[1:] - edges[:-1])


def edges_of(*series: Array) -> Array:
    """Return the edges of the runs in which none of the ``series`` changes."""
    changes = np.logical_or.reduce([each[1:] != each[:-1] for each in series])
    return np.concatenate([[0], np.flatnonzero(changes) + 1, [len(series[0])]])


def starts_of(edges: Array, length: int) -> Array:
    """Return where stretches of up to ``length`` start, so that none crosses an edge."""
    return np.flatnonzero((np.arange(edges[-1]) - edges[labels_of(edges)]) % length == 0)
