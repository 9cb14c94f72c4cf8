"""A threshold for faint light, with no correction for coincidences."""

import numpy as np

from emccdproc._utils import Array, Planes, warn
from emccdproc.estimators.paper import SingleThreshold


class LinearThreshold(SingleThreshold):
    """Eq. B1: unbiased as long as no pixel gets two photons in one frame."""

    name = "linear_threshold"

    def below_and_above(self, prior: Array) -> tuple[Array, Array]:
        false, found = 1 - self.response.missed[:2]
        return -false / (found - false) + 0 * prior, (1 - false) / (found - false) + 0 * prior

    def warn_of_bias(self, proportional: Planes, count: Planes, flux: Planes, source: str) -> None:
        """Warn if the mean, or beyond doubt some pixel, has over 0.1 photons per frame."""
        expected = 0.1 * count
        beyond = proportional > expected + 6 * np.sqrt(2 * expected) + 14
        if proportional.sum() > expected.sum() or beyond.any():
            warn(
                f"Eq. B1 reads low by half the flux per frame, and {source} reaches "
                f"{flux.max():.2f} photons. Use method='unbiased'."
            )
