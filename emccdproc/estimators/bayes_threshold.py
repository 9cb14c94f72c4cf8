"""The paper's main method: a Bayesian estimate from one threshold."""

import numpy as np
from numpy.polynomial import polynomial

from emccdproc._utils import Array
from emccdproc.estimators.paper import Bayesian, SingleThreshold


class BayesThreshold(SingleThreshold, Bayesian):
    """Eq. 5 to 8."""

    name = "bayes_threshold"

    def below_and_above(self, prior: Array) -> tuple[Array, Array]:
        series = _horner(prior, self.series)
        low = prior * _horner(prior, polynomial.polyder(self.series)) / series
        under = series * np.exp(-prior)
        return low, (prior - under * low) / np.maximum(1 - under, 1e-12)


def _horner(x: Array, coefficients: Array) -> Array:
    """Evaluate a polynomial in place: NumPy's makes two new images for each term."""
    total = np.full(np.shape(x), coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total *= x
        total += coefficient
    return total
