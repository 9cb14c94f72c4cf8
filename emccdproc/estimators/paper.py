"""What the estimators of Lantz et al. (2008) share. ``docs/paper.rst`` lists the errata."""

import functools

import numpy as np
from scipy import special

from emccdproc._utils import Array, FluxTable, Planes, SumsByKind
from emccdproc.accumulate.kernel import ABOVE, COUNT, OWN_SUM, SIGNAL
from emccdproc.estimators.base import Estimator, doubling_flux
from emccdproc.estimators.pilot import PilotMoments
from emccdproc.estimators.response import FLUXES, at_flux
from emccdproc.estimators.unbiased import Unbiased, unbiased_from


class PaperEstimator(Estimator):
    """
    An estimate of each sample's photons, given a prior from all samples of its pixel.

    Samples are in ADU above the bias.
    """

    kinds = (SIGNAL, ABOVE)

    @property
    def reference(self) -> Unbiased:
        return unbiased_from(self.response, self.kinds)

    def above(self, values: Array) -> Array:
        """Return y: 1 above the threshold and 0 below."""
        return np.clip(values - (self.response.grid.cut - 0.5), 0, 1)

    def each(self, values: Array, prior: Array) -> Array:
        """Return the estimate for each sample."""
        raise NotImplementedError

    def term(self, values: Array, prior: Array) -> Array:
        return self.each(values, prior)

    def total(self, sums: SumsByKind) -> Planes:
        return sums[OWN_SUM]

    def influence(self) -> FluxTable:
        # A sample acts directly, and through the prior.
        x, flux = self.response.x, FLUXES[:, None]
        direct = self.each(x, flux)
        slope = self.response.mean(self.each(x, flux + 1e-5) - direct) / 1e-5
        return direct + slope[:, None] * x / self.gain

    def variance_table(self, n: int) -> FluxTable:
        """Return the variance per sample over `FLUXES`, for pixels of ``n`` samples."""
        return self.response.variance(self.influence())

    def variance(self, count: Planes, index: Planes) -> tuple[Planes, float]:
        table = _variance_table(self, int(np.median(count.ravel()[:: count.size // 1000 | 1])))
        return at_flux(table, index), min(self.reference.dark_flux, doubling_flux(table, 7))


@functools.lru_cache(maxsize=32)
def _variance_table(estimator: PaperEstimator, n: int) -> FluxTable:
    return estimator.variance_table(n)


class Bayesian(PaperEstimator):
    """An estimate that leans on its prior, and is quieter where that is clipped."""

    def variance_table(self, n: int) -> FluxTable:
        response, linear = self.response, super().variance_table(n)
        if n < 2:
            return linear
        # Written as weights of the sums at each prior, the estimate has an exact variance.
        terms = response.terms.copy()
        terms[SIGNAL] /= self.gain
        weighted = (response.given_flux + 1e-3 * response.given_flux[100])[:, None] * terms
        each = self.each(response.x, FLUXES[:, None])
        normal = weighted @ terms.T + 1e-10 * np.eye(len(terms))
        weights = np.linalg.solve(normal, weighted @ each[..., None])[..., 0]
        weights[:, SIGNAL] /= self.gain
        pilot = np.zeros(len(terms))
        pilot[[COUNT, SIGNAL]] = -self.dark_mean / self.gain, 1 / self.gain
        exact = PilotMoments(response, weights, pilot, min(n, 20_000)).variance()
        return np.where(FLUXES < 2, exact, linear)


class SingleThreshold(PaperEstimator):
    """One estimate for a sample under the threshold, and one for a sample above."""

    def below_and_above(self, prior: Array) -> tuple[Array, Array]:
        """Return those two estimates."""
        raise NotImplementedError

    def each(self, values: Array, prior: Array) -> Array:
        low, high = self.below_and_above(prior)
        return low + (high - low) * self.above(values)

    def total(self, sums: SumsByKind) -> Planes:
        low, high = self.below_and_above(self.prior(sums))
        return low * sums[COUNT] + (high - low) * sums[ABOVE]

    @functools.cached_property
    def series(self) -> Array:
        """Coefficients of exp(flux) p(y = 0 | flux), a power series in the flux."""
        missed = self.response.missed
        n = np.arange(max(int(np.count_nonzero(missed > 1e-13)), 2))
        return np.maximum(missed[n], 1e-300) / special.factorial(n)
