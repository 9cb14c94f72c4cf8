"""Classical photon counting with one threshold."""

import math

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from emccdproc._utils import Array, FluxTable, Planes, SumsByKind
from emccdproc.accumulate.kernel import ABOVE, COUNT
from emccdproc.estimators.paper import SingleThreshold
from emccdproc.estimators.response import FLUXES


class Threshold(SingleThreshold):
    """Section 2, with the correction for coincidences, missed photons and false counts."""

    name = "threshold"

    def _under(self, flux: Array) -> Array:
        return polynomial.polyval(flux, self.series) * np.exp(-flux)

    def each(self, values: Array, prior: Array) -> Array:
        return self.above(values) + 0 * prior

    def total(self, sums: SumsByKind) -> Planes:
        count = np.maximum(sums[COUNT], 1)
        under = 1 - sums[ABOVE] / count
        # Fewer counts than darkness gives stand for a negative flux, on the same slope.
        flux = np.concatenate([[-1.0], FLUXES])
        loss = -np.log(self._under(FLUXES))
        loss = np.concatenate([[loss[0] - (loss[1] - loss[0]) / FLUXES[1]], loss])
        counted = np.interp(-np.log(np.maximum(under, 1e-12)), loss, flux) * sums[COUNT]
        # With every frame above the threshold, counting gives only a lower limit.
        return np.where(under * count < 0.5, self.proportional(sums), counted)

    def variance_table(self, n: int) -> FluxTable:
        # The counts are binomial. Beyond so many frames only the scale changes.
        n = min(n, 2000)
        above, flux = np.arange(n + 1.0), FLUXES[:, None]
        under = np.clip(self._under(flux), 1e-12, 1 - 1e-12)
        log_ways = -math.log(n + 1) - special.betaln(above + 1, n + 1 - above)
        chance = np.exp(log_ways + above * np.log1p(-under) + (n - above) * np.log(under))
        totals = np.tile(self.total(np.array([0 * above + n, 0 * above, above])), (len(FLUXES), 1))
        weights = self.response.given_flux * self.response.terms[ABOVE] / (1 - under)
        photons = (self.response.x - self.dark_mean) / self.gain
        totals[:, -1] = n * (weights @ photons)
        scatter = weights @ photons**2 - (weights @ photons) ** 2
        mean = (chance * totals).sum(axis=1, keepdims=True)
        return (chance * (totals - mean) ** 2).sum(axis=1) / n + chance[:, -1] * scatter

    def influence(self) -> FluxTable:
        above = self.response.terms[ABOVE]
        return above / np.maximum(self.response.slope @ above, 0.05)[:, None]
