"""
The default estimator: unbiased, and at the Cramer-Rao floor.

At each flux, one linear combination of a pixel's sums has the least variance. A pilot
estimate from the same sums picks it. That choice is correlated with the noise, which
biases the result by a fraction of a photon; `PilotMoments` cancels that. No other pixel
enters.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from emccdproc._utils.compile import kernel
from emccdproc._utils.types import Array
from emccdproc.accumulate.kernel import COUNT, SIGNAL
from emccdproc.estimators.pilot import PilotMoments
from emccdproc.estimators.response import FLUXES, Response, at_flux

# Fainter pixels use the weights of this flux: their pilot is only noise.
_FAINTEST = 0.01
# Between these fluxes the weights fade to those of the proportional estimate.
_FADE = (13.0, 22.0)
_PILOT_FLUX = 0.5
# The bias in photons hardly changes between these numbers of samples, or beyond them.
_LADDER = np.array([1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 23, 32, 48, 75, 128, 256, 512, 1024])


@dataclass(frozen=True, eq=False)
class Unbiased:
    """The tables of the estimator, over `FLUXES`."""

    response: Response
    #: Weights of the sums at each flux; that of `COUNT` is the constant term.
    weights: Array
    pilot: Array
    pilot_means: Array

    @functools.cached_property
    def influence(self) -> Array:
        """What one sample adds to the estimate, by flux and cell."""
        return self.weights @ self.response.terms

    @functools.cached_property
    def least_variance(self) -> Array:
        """Variance per sample, when there are many."""
        return self.response.variance(self.influence)

    @functools.cached_property
    def flicker_loss(self) -> Array:
        """Flux that is lost per unit of variance of the light."""
        return np.maximum(-0.5 * (self.response.curvature * self.influence).sum(axis=1), 0)

    def _rungs(self, count: Array) -> tuple[list[int], Array]:
        """Return the numbers of samples to tabulate, and which of them each pixel uses."""
        capped = np.minimum(count, _LADDER[-1]).astype(np.intp)
        present = np.bincount(capped.ravel(), minlength=2)
        nearest = _LADDER[np.searchsorted(np.sqrt(_LADDER[1:] * _LADDER[:-1]), range(len(present)))]
        commonest = 1 + int(np.argmax(present[1:]))
        nearest[(nearest == nearest[commonest]) | (np.arange(len(present)) == 0)] = commonest
        rungs = np.unique(nearest[present > 0])
        return rungs.tolist(), np.searchsorted(rungs, nearest).take(capped)

    def __call__(self, sums: Array) -> Array:
        """Return the photons in the samples of each pixel; the sums are the first axis."""
        flat = np.ascontiguousarray(sums.reshape(len(sums), -1))
        rungs, rung = self._rungs(flat[COUNT])
        corrections = np.array([_tables(self, n)[0] for n in rungs])
        photons = _estimate(flat, self.weights, self.pilot, self.pilot_means, corrections, rung)
        return photons.reshape(sums.shape[1:])

    def variance(self, count: Array, places: Array) -> Array:
        """Return the variance per sample, for pixels with ``count`` samples."""
        rungs, rung = self._rungs(count)
        variance = np.empty(count.shape, np.float32)
        for index, n in enumerate(rungs):
            chosen = rung == index if len(rungs) > 1 else ...
            variance[chosen] = at_flux(_tables(self, n)[1], places[chosen])
        return variance


@functools.lru_cache(maxsize=256)
def _tables(estimator: Unbiased, n: int) -> tuple[Array, Array]:
    if n == 1:
        response = estimator.response
        return np.zeros(len(FLUXES)), response.variance(estimator.influence[-1])
    moments = PilotMoments(estimator.response, estimator.weights, estimator.pilot, n)
    return moments.remove_bias(), moments.variance()


@functools.lru_cache(maxsize=16)
def unbiased_estimator(response: Response, used: tuple[int, ...]) -> Unbiased:
    """Return the estimator from the ``used`` sums, of which `SIGNAL` is the first."""
    gain = response.scale.noise.gain
    values = response.terms[list(used)] / np.where(np.array(used) == SIGNAL, gain, 1)[:, None]
    means, slopes = response.given_flux @ values.T, response.slope @ values.T
    products = response.given_flux @ (values[:, None] * values).reshape(-1, values.shape[1]).T
    covariance = products.reshape(-1, len(used), len(used)) - means[:, None] * means[..., None]
    # A trace of noise on each sum keeps weights from resting on the model's fine detail.
    doubt = 1e-4 * np.diagonal(covariance, axis1=1, axis2=2) + 1e-9
    covariance += doubt[..., None] * np.eye(len(used))
    best = np.linalg.solve(covariance, slopes[..., None])[..., 0]
    faint = np.searchsorted(FLUXES, _FAINTEST)
    best[:faint] = best[faint]
    best /= (best * slopes).sum(axis=1, keepdims=True)
    fade = np.clip(np.log(np.maximum(FLUXES, 1) / _FADE[0]) / np.log(_FADE[1] / _FADE[0]), 0, 1)
    best += (fade**2 * (3 - 2 * fade))[:, None] * (np.eye(len(used))[0] - best)

    weights = np.zeros((len(FLUXES), len(response.terms)))
    weights[:, list(used)] = best
    weights[:, SIGNAL] /= gain
    weights[:, COUNT] = FLUXES - (best * means).sum(axis=1)
    # Here the cells' width would show, and the constant is known exactly.
    weights[fade == 1, COUNT] = -response.scale.noise.dark_mean / gain
    pilot = weights[np.searchsorted(FLUXES, _PILOT_FLUX)].copy()
    return Unbiased(response, weights, pilot, response.mean(pilot @ response.terms))


@kernel
def _estimate(
    sums: Array, weights: Array, pilot: Array, pilot_means: Array, corrections: Array, rung: Array
) -> Array:
    photons = np.zeros(sums.shape[1])
    for pixel in range(sums.shape[1]):
        n = sums[COUNT, pixel]
        if n < 1:
            continue
        guess = 0.0
        for kind in range(len(sums)):
            guess += pilot[kind] * sums[kind, pixel]
        # From one sample, only the proportional estimate is unbiased.
        guess = guess / n if n > 1 else np.inf
        low, span = 0, len(pilot_means) - 1
        while span > 1:
            low += span // 2 * (pilot_means[low + span // 2] <= guess)
            span -= span // 2
        part = (guess - pilot_means[low]) / (pilot_means[low + 1] - pilot_means[low])
        part = min(max(part, 0.0), 1.0)
        below, above = corrections[rung[pixel], low], corrections[rung[pixel], low + 1]
        for kind in range(len(sums)):
            below += weights[low, kind] * sums[kind, pixel]
            above += weights[low + 1, kind] * sums[kind, pixel]
        photons[pixel] = below + part * (above - below)
    return photons
