"""The estimators of Lantz et al. (2008), with the errata of ``docs/paper.rst`` applied."""

from __future__ import annotations

import functools

import numpy as np
from numpy.polynomial import polynomial
from scipy import ndimage, special

from emccdproc._utils.types import Array
from emccdproc.accumulate.kernel import ABOVE, COUNT, SIGNAL
from emccdproc.camera.noise import poisson_weights
from emccdproc.estimators.pilot import PilotMoments
from emccdproc.estimators.response import FLUXES, MOST_PHOTONS, Response

#: The sum of a method's `term`, which follows those of the kernel.
OWN_SUM = -1


def _horner(x: Array, coefficients: Array) -> Array:
    """Evaluate a polynomial in place: NumPy's makes two new images for each term."""
    total = np.full(np.shape(x), coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total *= x
        total += coefficient
    return total


class Estimator:
    """
    An estimate of each sample's photons, given a prior from all samples of its pixel.

    Samples are in ADU above the bias. ``sums`` has the sums on its first axis.
    """

    #: Whether the total needs a sum of `term`, and whether that needs the prior first.
    has_term = False
    two_passes = False

    def __init__(self, response: Response) -> None:
        self.response = response
        self.gain, self.dark_mean = response.scale.noise.gain, response.scale.noise.dark_mean

    def proportional(self, sums: Array) -> Array:
        """Return the signal above the dark mean, in photons."""
        return (sums[SIGNAL] - sums[COUNT] * self.dark_mean) / self.gain

    def prior(self, sums: Array) -> Array:
        """Return eq. 6, counted from the dark mean and clipped at zero."""
        return np.maximum(self.proportional(sums), 0) / np.maximum(sums[COUNT], 1)

    def above(self, values: Array) -> Array:
        """Return y: 1 above the threshold and 0 below."""
        return np.clip(values - (self.response.scale.cut - 0.5), 0, 1)

    def each(self, values: Array, prior: Array) -> Array:
        """Return the estimate for each sample."""
        raise NotImplementedError

    def term(self, values: Array, prior: Array) -> Array:
        """Return what each sample adds to `OWN_SUM`."""
        return self.each(values, prior)

    def total(self, sums: Array) -> Array:
        """Return the sum of `each` over the samples of each pixel."""
        return sums[OWN_SUM]

    def influence(self) -> Array:
        """Return how one sample moves the total, directly and through the prior."""
        x, flux = self.response.x, FLUXES[:, None]
        direct = self.each(x, flux)
        slope = self.response.mean(self.each(x, flux + 1e-5) - direct) / 1e-5
        return direct + slope[:, None] * x / self.gain

    def variance(self, n: int) -> Array:
        """Return the variance per sample over `FLUXES`, for pixels of ``n`` samples."""
        return self.response.variance(self.influence())


class _Bayes(Estimator):
    """An estimate that leans on its prior, and is quieter where that is clipped."""

    def variance(self, n: int) -> Array:
        response, linear = self.response, super().variance(n)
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


class Proportional(Estimator):
    """The plain sum."""

    def each(self, values: Array, prior: Array) -> Array:
        return (values - self.dark_mean) / self.gain + 0 * prior

    def total(self, sums: Array) -> Array:
        return self.proportional(sums)


class _TwoLevels(Estimator):
    """One estimate for a sample under the threshold, and one for a sample above."""

    def levels(self, prior: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def each(self, values: Array, prior: Array) -> Array:
        low, high = self.levels(prior)
        return low + (high - low) * self.above(values)

    def total(self, sums: Array) -> Array:
        low, high = self.levels(self.prior(sums))
        return low * sums[COUNT] + (high - low) * sums[ABOVE]

    @functools.cached_property
    def series(self) -> Array:
        """Coefficients of exp(flux) p(y = 0 | flux), a power series in the flux."""
        missed = self.response.missed
        n = np.arange(max(int(np.count_nonzero(missed > 1e-13)), 2))
        return np.maximum(missed[n], 1e-300) / special.factorial(n)


class BayesThreshold(_TwoLevels, _Bayes):
    """Eq. 5 to 8."""

    def levels(self, prior: Array) -> tuple[Array, Array]:
        series = _horner(prior, self.series)
        low = prior * _horner(prior, polynomial.polyder(self.series)) / series
        under = series * np.exp(-prior)
        return low, (prior - under * low) / np.maximum(1 - under, 1e-12)


class LinearThreshold(_TwoLevels):
    """Eq. B1: unbiased as long as no pixel gets two photons in one frame."""

    def levels(self, prior: Array) -> tuple[Array, Array]:
        false, found = 1 - self.response.missed[:2]
        return -false / (found - false) + 0 * prior, (1 - false) / (found - false) + 0 * prior


class Threshold(_TwoLevels):
    """Section 2, with the correction for coincidences, missed photons and false counts."""

    def _under(self, flux: Array) -> Array:
        return polynomial.polyval(flux, self.series) * np.exp(-flux)

    def each(self, values: Array, prior: Array) -> Array:
        return self.above(values) + 0 * prior

    def total(self, sums: Array) -> Array:
        count = np.maximum(sums[COUNT], 1)
        under = 1 - sums[ABOVE] / count
        # Fewer counts than darkness gives stand for a negative flux, on the same slope.
        flux = np.concatenate([[-1.0], FLUXES])
        loss = -np.log(self._under(FLUXES))
        loss = np.concatenate([[loss[0] - (loss[1] - loss[0]) / FLUXES[1]], loss])
        counted = np.interp(-np.log(np.maximum(under, 1e-12)), loss, flux) * sums[COUNT]
        # With every frame above the threshold, counting gives only a lower limit.
        return np.where(under * count < 0.5, self.proportional(sums), counted)

    def variance(self, n: int) -> Array:
        # The counts are binomial. Beyond so many frames only the scale changes.
        n = min(n, 2000)
        above, flux = np.arange(n + 1.0), FLUXES[:, None]
        under = np.clip(self._under(flux), 1e-12, 1 - 1e-12)
        log_ways = (
            special.gammaln(n + 1) - special.gammaln(above + 1) - special.gammaln(n + 1 - above)
        )
        chance = np.exp(log_ways + above * np.log1p(-under) + (n - above) * np.log(under))
        totals = np.tile(self.total(np.array([0 * above + n, 0 * above, above])), (len(FLUXES), 1))
        weights = self.response.given_flux * self.response.terms[ABOVE] / (1 - under)
        photons = (self.response.x - self.dark_mean) / self.gain
        totals[:, -1] = n * (weights @ photons)
        scatter = weights @ photons**2 - (weights @ photons) ** 2
        mean = (chance * totals).sum(axis=1, keepdims=True)
        return (chance * (totals - mean) ** 2).sum(axis=1) / n + chance[:, -1] * scatter

    def influence(self) -> Array:
        above = self.response.terms[ABOVE]
        return above / np.maximum(self.response.slope @ above, 0.05)[:, None]


class FullPosterior(_Bayes):
    """Section 4: eq. 5 to 7 with the signal in place of y."""

    has_term = two_passes = True

    def each(self, values: Array, prior: Array) -> Array:
        values, prior = np.broadcast_arrays(np.nan_to_num(values), prior)
        x, (log_dark, ratios) = self.response.x, self._tables
        # The posterior mean is flux p(x | flux, one more photon) / p(x | flux).
        row = np.interp(prior, FLUXES, np.arange(len(FLUXES)))
        column = np.interp(values, x, np.arange(len(x)))
        scale = ndimage.map_coordinates(ratios, [row, column], order=1, mode="nearest")
        dark = np.interp(values, x, log_dark)
        photons = scale * prior / (prior + np.exp(dark))
        # Far out, read noise no longer matters, and eq. 1 sums to Bessel functions.
        far = (prior > 15) | (values > 18 * self.gain + 8 * self.response.scale.noise.sigma)
        total = prior[far] + self.response.scale.noise.parallel + 1e-12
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


class Basden(Estimator):
    """Section 6: the likeliest whole light level of each sample, corrected by eq. 14."""

    has_term = True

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

    def prior(self, sums: Array) -> Array:
        return np.maximum(sums[OWN_SUM] / np.maximum(sums[COUNT], 1) - self._dark, 0)

    def each(self, values: Array, prior: Array) -> Array:
        return (self.term(values, prior) - self._dark) / (1 + 0.7 * np.exp(-prior / 3))

    def total(self, sums: Array) -> Array:
        net = sums[OWN_SUM] - self._dark * sums[COUNT]
        return net / (1 + 0.7 * np.exp(-self.prior(sums) / 3))

    def influence(self) -> Array:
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


ESTIMATORS: dict[str, type[Estimator]] = {
    "bayes_threshold": BayesThreshold,
    "full_posterior": FullPosterior,
    "basden": Basden,
    "threshold": Threshold,
    "linear_threshold": LinearThreshold,
    "proportional": Proportional,
}
METHODS = ("unbiased", *ESTIMATORS)
