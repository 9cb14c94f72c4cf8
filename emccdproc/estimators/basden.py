"""Basden's method of several thresholds."""

import functools

import numpy as np
from scipy import special

from emccdproc._utils import Array, FluxTable, Planes, SumsByKind
from emccdproc.accumulate.kernel import COUNT, OWN_SUM
from emccdproc.estimators.paper import PaperEstimator
from emccdproc.estimators.response import FLUXES


class Basden(PaperEstimator):
    """Section 6: the likeliest whole light level of each sample, corrected by eq. 14."""

    name = "basden"
    has_own_sum = True

    @functools.cached_property
    def _boundaries(self) -> Array:
        return basden_boundaries(60) * self.gain

    def term(self, values: Array, prior: Array) -> Array:
        values = np.nan_to_num(values)
        # Beyond the table the boundaries are one photon apart.
        beyond = np.maximum(np.floor((values - self._boundaries[-1]) / self.gain), 0)
        return self.above(values) * (1 + np.searchsorted(self._boundaries, values) + beyond)

    @functools.cached_property
    def _dark(self) -> float:
        return float(self.response.given_flux[0] @ self.term(self.response.x, FLUXES[:1]))

    def prior(self, sums: SumsByKind) -> Planes:
        return np.maximum(sums[OWN_SUM] / np.maximum(sums[COUNT], 1) - self._dark, 0)

    def each(self, values: Array, prior: Array) -> Array:
        return (self.term(values, prior) - self._dark) / (1 + 0.7 * np.exp(-prior / 3))

    def total(self, sums: SumsByKind) -> Planes:
        net = sums[OWN_SUM] - self._dark * sums[COUNT]
        return net / (1 + 0.7 * np.exp(-self.prior(sums) / 3))

    def influence(self) -> FluxTable:
        levels = self.term(self.response.x, FLUXES[:1])
        mean = np.maximum(self.response.mean(levels) - self._dark, 0)[:, None]
        excess = 0.7 * np.exp(-mean / 3)
        return levels * (1 + excess * (1 + mean / 3)) / (1 + excess) ** 2


def basden_boundaries(count: int) -> Array:
    """Return the signals, in photons, at which light level l + 1 is as likely as l (fig. 9)."""
    levels = np.arange(1.0, count + 1)

    def log_density(level: Array, x: Array) -> Array:
        root = 2 * np.sqrt(level * x)
        return 0.5 * np.log(level) - level + root + np.log(special.i1e(root))

    low, high = levels - 0.5, levels + 0.5
    for _ in range(30):
        middle = (low + high) / 2
        past = log_density(levels + 1, middle) > log_density(levels, middle)
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return low
