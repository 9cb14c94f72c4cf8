"""The kernels of photometry in plain NumPy."""

from itertools import pairwise

import numpy as np

from emccdproc.accumulate.kernel import COUNT, ROOT, SHOULDER, SIGNAL, STEP, terms
from emccdproc.photometry.counting import FEW_FRAMES


def cut(cleaned, skipped, corners, shape):
    """Return stamps of frames that are clean already, from a copy with a wide margin."""
    margin = int(np.abs(corners).max()) + max(shape)
    padded = np.pad(
        np.where(skipped, np.nan, cleaned), [(0, 0), *[(margin, margin)] * 2],
        constant_values=np.nan,
    )  # fmt: skip
    places = zip(padded, corners + margin, strict=True)
    return np.array([f[y : y + shape[0], x : x + shape[1]].ravel() for f, (y, x) in places])


def count(stamps, edges, neighbours, estimator, tables):
    """Return the totals of each frame, with each pilot from a sum that leaves the frame out."""
    noise, x = estimator.noise, stamps.photons.astype(float)
    known, response = ~np.isnan(x), stamps.responses[stamps.response_of]
    pilots, n_others = x.copy(), np.zeros(x.shape)
    for start, stop in pairwise(edges):
        for frame in range(start, stop):
            others = np.setdiff1d(np.arange(start, stop), frame)
            n_others[frame] = known[others].sum(axis=0)
            seen = np.sum(response[others], axis=0, where=known[others])
            some = n_others[frame] > 0
            pilots[frame, some] = (np.nansum(x[others], axis=0) * response[frame])[some] / seen[
                some
            ]
    flux, departures = np.fmax(pilots, 0), np.nan_to_num(x - pilots)
    around, usual = (
        sum(np.roll(each, -step, axis=-1) for step in neighbours)
        for each in (departures, stamps.profile)
    )
    nodes = np.minimum(np.rint(np.sqrt(flux / 30) * (len(tables) - 1)), len(tables) - 1)
    *weights, loss, weight, saved = np.moveaxis(tables[nodes.astype(int)], -1, 0)
    each = terms(x * noise.gain + noise.dark_mean, estimator.response.grid.term_shape)
    best = np.sum(weights * each[[COUNT, SIGNAL, STEP, SHOULDER, ROOT]].reshape(5, *x.shape), 0)
    plain_variance = 2 * pilots + noise.dark_variance / noise.gain**2
    stretched = flux + (best - flux) * (1 + loss * around * stamps.profile / usual)
    stretched += loss * plain_variance / np.maximum(n_others, 1)
    trust = n_others**2 / (n_others**2 + FEW_FRAMES**2)
    inside = stamps.weights[stamps.weights_of]
    share = inside / response
    totals = (
        share * x, share * (x + trust * weight * (stretched - x)), share**2 * plain_variance,
        share**2 * (plain_variance - trust * (2 - trust) * saved), share * pilots, share,
        inside * stamps.usual,
    )  # fmt: skip
    return np.sum(totals, axis=2, where=known).T
