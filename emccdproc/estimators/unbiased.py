"""
The default estimator: unbiased, and at the Cramer-Rao floor.

At each flux, one linear combination of a pixel's sums has the least variance. A pilot
estimate from the same sums picks it. That choice is correlated with the noise, which
biases the result by a fraction of a photon; `PilotMoments` cancels that. No other pixel
enters.
"""

import functools
from typing import Self

import numpy as np

from emccdproc._utils import Array, FluxTable, Planes, SumsByKind
from emccdproc._utils.compile import borrowing
from emccdproc.accumulate.kernel import COUNT, N_SUMS, ROOT, SHOULDER, SIGNAL, STEP
from emccdproc.calibration.threshold import FAINTEST
from emccdproc.estimators.base import Estimator, doubling_flux
from emccdproc.estimators.pilot import PilotMoments
from emccdproc.estimators.response import FLUXES, Response, at_flux

# Fainter pixels use the weights of this node of `FLUXES`: their pilot is only noise.
_FAINT = int(np.abs(FLUXES - FAINTEST).argmin())
# Over the tables' last factor of two in flux, the weights fade to those of the plain sum.
_FADE = FLUXES[-1] / 2, FLUXES[-1]
# The pilot's least slope against the flux, where its slope in faint light is 1. From 0.05 to
# 0.2 the variance of 200 frames moves by 0.002 floors; near zero the pilot loses bright light.
_LEAST_PILOT_SLOPE = 0.1
# Noise added to each sum, as a share of its variance, so that the weights do not rest on the
# model's fine detail. It costs under 0.001 floors.
_SOFTENING = 1e-4
_ALL_KINDS = SIGNAL, STEP, SHOULDER, ROOT
# The bias in photons hardly changes between these numbers of samples, or beyond them.
_TABULATED = np.array([1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 23, 32, 48, 75, 128, 256, 512, 1024])


class Unbiased(Estimator):
    """The best linear combination of the ``kinds`` of sum, of which `SIGNAL` is the first."""

    name = "unbiased"
    uses_threshold = assumes_steady_light = False

    def __init__(self, response: Response, kinds: tuple[int, ...] = _ALL_KINDS) -> None:
        super().__init__(response)
        self.kinds = kinds
        #: Weights of the sums at each flux; that of `COUNT` is the constant term.
        self.weights = _best_weights(response, kinds)
        self.pilot = _pilot_weights(response, self.weights[_FAINT])
        self.pilot_means = response.mean(self.pilot @ response.terms)
        influence = self.influence()
        #: Variance per sample when there are many, and the flux whose noise equals darkness's.
        self.least_variance = response.variance(influence)
        self.dark_flux = doubling_flux(self.least_variance, 20)
        #: Flux that is lost per unit of variance of the light.
        self.flicker_loss = np.maximum(-0.5 * (response.curvature * influence).sum(axis=1), 0)

    @property
    def reference(self) -> Self:
        return self

    def influence(self) -> FluxTable:
        return self.weights @ self.response.terms

    def _tabulated(self, count: Planes) -> tuple[list[int], Array]:
        """Return the numbers of samples to tabulate, and which of them each pixel uses."""
        capped = np.minimum(count, _TABULATED[-1]).astype(np.intp)
        present = np.bincount(capped.ravel(), minlength=2)
        edges = np.sqrt(_TABULATED[1:] * _TABULATED[:-1])
        nearest = _TABULATED[np.searchsorted(edges, range(len(present)))]
        commonest = 1 + int(np.argmax(present[1:]))
        nearest[(nearest == nearest[commonest]) | (np.arange(len(present)) == 0)] = commonest
        counts = np.unique(nearest[present > 0])
        return counts.tolist(), np.searchsorted(counts, nearest).take(capped)

    def total(self, sums: SumsByKind) -> Planes:
        flat = np.ascontiguousarray(sums[:N_SUMS].reshape(N_SUMS, -1))
        counts, which = self._tabulated(flat[COUNT])
        corrections = np.array([_tables(self, n)[0] for n in counts])
        nodes, photons = np.zeros(which.size, np.uint32), np.empty(which.size)
        tables = self.weights, self.pilot, self.pilot_means, corrections
        _estimate(flat, *tables, which, nodes, photons)
        return photons.reshape(sums.shape[1:])

    def variance(self, count: Planes, index: Planes) -> tuple[Planes, float]:
        counts, which = self._tabulated(count)
        variance = np.empty(count.shape, np.float32)
        for row, n in enumerate(counts):
            chosen = which == row if len(counts) > 1 else ...
            variance[chosen] = at_flux(_tables(self, n)[1], index[chosen])
        return variance, self.dark_flux


@functools.lru_cache(maxsize=256)
def _tables(estimator: Unbiased, n: int) -> tuple[Array, Array]:
    if n == 1:
        response = estimator.response
        return np.zeros(len(FLUXES)), response.variance(estimator.influence()[-1])
    moments = PilotMoments(estimator.response, estimator.weights, estimator.pilot, n)
    return moments.remove_bias(), moments.variance()


@functools.lru_cache(maxsize=16)
def unbiased_from(response: Response, kinds: tuple[int, ...]) -> Unbiased:
    """Return the estimator that makes do with some ``kinds`` of sum."""
    return Unbiased(response, kinds)


def _best_weights(response: Response, kinds: tuple[int, ...]) -> FluxTable:
    gain = response.grid.noise.gain
    values = response.terms[list(kinds)] / np.where(np.array(kinds) == SIGNAL, gain, 1)[:, None]
    means, slopes = response.given_flux @ values.T, response.slope @ values.T
    products = response.given_flux @ (values[:, None] * values).reshape(-1, values.shape[1]).T
    covariance = products.reshape(-1, len(kinds), len(kinds)) - means[:, None] * means[..., None]
    softening = _SOFTENING * np.diagonal(covariance, axis1=1, axis2=2) + 1e-9
    covariance += softening[..., None] * np.eye(len(kinds))
    best = np.linalg.solve(covariance, slopes[..., None])[..., 0]
    best[:_FAINT] = best[_FAINT]
    best /= (best * slopes).sum(axis=1, keepdims=True)
    fade = np.clip(np.log(np.maximum(FLUXES, 1) / _FADE[0]) / np.log(_FADE[1] / _FADE[0]), 0, 1)
    best += (fade**2 * (3 - 2 * fade))[:, None] * (np.eye(len(kinds))[0] - best)

    weights = np.zeros((len(FLUXES), len(response.terms)))
    weights[:, list(kinds)] = best
    weights[:, SIGNAL] /= gain
    # In bright light the cells' width would show in the mean signal, which is known exactly.
    # A sudden change to that would tilt the estimate, and so add variance.
    means[:, 0] += fade * (FLUXES + response.grid.noise.dark_mean / gain - means[:, 0])
    weights[:, COUNT] = FLUXES - (best * means).sum(axis=1)
    return weights


def _pilot_weights(response: Response, faint: Array) -> Array:
    """
    Return the pilot's weights of the sums, from those that are best in ``faint`` light.

    The best weights change fastest there, so that is where a noisy pilot costs variance.
    But they saturate in bright light, and some of the plain sum keeps the pilot rising.
    """
    least_slope = (response.slope @ (faint @ response.terms)).min()
    pilot = faint.copy()
    pilot[SIGNAL] += max(_LEAST_PILOT_SLOPE - least_slope, 0) / response.grid.noise.gain
    return pilot


@borrowing
def _estimate(
    sums: SumsByKind, weights: FluxTable, pilot: Array, pilot_means: FluxTable, corrections: Array,
    which: Array, nodes: Array, photons: Array,
) -> None:  # fmt: skip
    """Fill in the ``photons``. The unsigned ``nodes`` start as zeros, and are only workspace."""
    n_pixels = sums.shape[1]
    for pixel in range(n_pixels):
        n, guess = sums[COUNT, pixel], 0.0
        for kind in range(N_SUMS):
            guess += pilot[kind] * sums[kind, pixel]
        # From one sample, only the proportional estimate is unbiased.
        photons[pixel] = guess / n if n > 1 else np.inf
    # Each step of a bisection waits for the last, so all pixels take one step at a time.
    span = len(pilot_means) - 1
    while span > 1:
        half = np.uint32(span >> 1)
        for pixel in range(n_pixels):
            nodes[pixel] += half * np.uint32(pilot_means[nodes[pixel] + half] <= photons[pixel])
        span -= span >> 1
    for pixel in range(n_pixels):
        low = nodes[pixel]
        part = (photons[pixel] - pilot_means[low]) / (pilot_means[low + 1] - pilot_means[low])
        part = min(max(part, 0.0), 1.0)
        below, above = corrections[which[pixel], low], corrections[which[pixel], low + 1]
        for kind in range(N_SUMS):
            below += weights[low, kind] * sums[kind, pixel]
            above += weights[low + 1, kind] * sums[kind, pixel]
        photons[pixel] = 0.0 if sums[COUNT, pixel] < 1 else below + part * (above - below)
