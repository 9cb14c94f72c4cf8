"""The interface behind which every method sits."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from emccdproc._utils import Array, FluxTable, Planes, SumsByKind
from emccdproc.accumulate.kernel import COUNT, SIGNAL
from emccdproc.estimators.response import FLUXES, Response
from emccdproc.estimators.sensitivity import sensitivity

if TYPE_CHECKING:
    from emccdproc.estimators.unbiased import Unbiased


class Estimator:
    """Turns a pixel's sums into photons, for one camera. ``docs/methods.rst`` compares them."""

    #: What the user passes as ``method``.
    name: ClassVar[str]
    #: The kernel's sums that it needs, besides the count.
    kinds: tuple[int, ...]
    #: Whether it needs a sum of `term` too, and whether that needs the `prior` first.
    has_own_sum = two_passes = False
    uses_threshold = assumes_steady_light = True

    def __init__(self, response: Response) -> None:
        self.response, self.noise = response, response.grid.noise
        self.gain, self.dark_mean = self.noise.gain, self.noise.dark_mean
        #: Variance of one sample in the proportional estimate.
        self.plain_variance: FluxTable = 2 * FLUXES + self.noise.dark_variance / self.gain**2

    @property
    def reference(self) -> Unbiased:
        """The unbiased estimator from the same sums, which sets error bars and finds flicker."""
        raise NotImplementedError

    def total(self, sums: SumsByKind) -> Planes:
        """Return the photons in the samples of each pixel."""
        raise NotImplementedError

    def variance(self, count: Planes, index: Planes) -> tuple[Planes, float]:
        """Return the variance per sample at each `flux_index`, and its `doubling_flux`."""
        raise NotImplementedError

    def influence(self) -> FluxTable:
        """Return how one sample moves the total, by flux and by the cell of its signal."""
        raise NotImplementedError

    def prior(self, sums: SumsByKind) -> Planes:
        """Return eq. 6, counted from the dark mean and clipped at zero."""
        return np.maximum(self.proportional(sums), 0) / np.maximum(sums[COUNT], 1)

    def term(self, values: Array, prior: Array) -> Array:
        """Return what each sample adds to the method's own sum, if it has one."""
        raise NotImplementedError

    def warn_of_bias(self, proportional: Planes, count: Planes, flux: Planes, source: str) -> None:
        """Warn if the light in ``source`` is beyond what the method can measure."""

    def proportional(self, sums: SumsByKind) -> Planes:
        """Return the signal above the dark mean, in photons."""
        return (sums[SIGNAL] - sums[COUNT] * self.dark_mean) / self.gain

    @functools.cached_property
    def offset_slope(self) -> FluxTable:
        """Photons that a sample gains per ADU by which its zero is off."""
        return self.response.offset_slope(self.influence())

    @functools.cached_property
    def excess_sensitivity(self) -> FluxTable:
        """How much further errors of calibration move the plain sum than this estimate."""
        plain = self.response.x / self.gain
        return sensitivity(self.response, plain - self.influence())


def doubling_flux(variance: FluxTable, node: int) -> float:
    """Return the flux that doubles a variance, on its slope from zero to ``node``."""
    return max(float(variance[0] * FLUXES[node] / max(variance[node] - variance[0], 1e-9)), 1e-4)
