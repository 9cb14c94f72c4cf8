"""A Bayesian estimate from each sample's whole signal."""

import functools

import numpy as np
from scipy import ndimage, special

from emccdproc._utils import Array
from emccdproc.camera.noise import poisson_weights
from emccdproc.estimators.paper import Bayesian
from emccdproc.estimators.response import FLUXES, MOST_PHOTONS


class FullPosterior(Bayesian):
    """Section 4: eq. 5 to 7 with the signal in place of y."""

    name = "full_posterior"
    has_own_sum = two_passes = True

    def each(self, values: Array, prior: Array) -> Array:
        values, prior = np.broadcast_arrays(np.nan_to_num(values), prior)
        x, (log_dark, ratios) = self.response.x, self._tables
        # The posterior mean is flux p(x | flux, one more photon) / p(x | flux).
        row = np.interp(prior, FLUXES, np.arange(len(FLUXES)))
        column = np.interp(values, x, np.arange(len(x)))
        grid = ndimage.map_coordinates(ratios, [row, column], order=1, mode="nearest")
        dark = np.interp(values, x, log_dark)
        photons = grid * prior / (prior + np.exp(dark))
        # Far out, read noise no longer matters, and eq. 1 sums to Bessel functions.
        far = (prior > 15) | (values > 18 * self.gain + 8 * self.noise.sigma)
        total = prior[far] + self.noise.parallel + 1e-12
        root = np.sqrt(total * np.maximum(values[far], 1e-6) / self.gain)
        photons[far] = root * special.i0e(2 * root) / special.i1e(2 * root) * prior[far] / total
        return photons

    @functools.cached_property
    def _tables(self) -> tuple[Array, Array]:
        """
        Tabulate the posterior mean as ``ratio * flux / (flux + odds)``.

        The odds of no photon against one take up the steep part, so that what is left
        interpolates well.
        """
        given = self.response.given_photons + 1e-15
        odds = given[0] / given[1]
        weights = poisson_weights(FLUXES, MOST_PHOTONS)
        ratios = (weights @ given[1:-1]) / (weights @ given[:-2]) * (FLUXES[:, None] + odds)
        return np.log(odds), ratios
