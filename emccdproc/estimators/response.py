"""How the sums of the counting pass respond to light, from the exact distribution."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from emccdproc._utils import Array, FluxTable, SumsByKind
from emccdproc.accumulate.kernel import ABOVE, terms
from emccdproc.calibration.threshold import ThresholdGrid
from emccdproc.camera.noise import given_photons, poisson_weights

MOST_PHOTONS = 64
# The plain sum's variance is 1 + 0.26 / flux times the floor: from here on, within 1% of it.
_BRIGHTEST = 30.0
_FLUX_UNIT, _N_FLUXES = 0.01, 197
_FLUX_STEP = math.log1p(_BRIGHTEST / _FLUX_UNIT) / (_N_FLUXES - 1)
#: The fluxes at which everything is tabulated. Beyond the last, counting gains nothing.
FLUXES = _FLUX_UNIT * np.expm1(_FLUX_STEP * np.arange(_N_FLUXES))


@dataclass(frozen=True, eq=False)
class Response:
    """The distribution of a sample, in cells that are single values where it matters."""

    grid: ThresholdGrid
    x: Array
    #: p(cell | n photons), and p(cell | each of `FLUXES`) with two derivatives by flux.
    given_photons: Array
    given_flux: FluxTable
    slope: FluxTable
    curvature: FluxTable
    #: What a sample in each cell adds to each sum.
    terms: SumsByKind

    @property
    def missed(self) -> Array:
        """p(y = 0 | n): the chance that n photons stay under the threshold."""
        return self.given_photons @ (1 - self.terms[ABOVE])

    def mean(self, influence: Array) -> FluxTable:
        """Return the mean at each flux of a function of the cell, or of one per flux."""
        return (self.given_flux * influence).sum(axis=1)

    def variance(self, influence: Array) -> FluxTable:
        """Return the variance of the same."""
        return self.mean((influence - self.mean(influence)[:, None]) ** 2)

    def offset_slope(self, influence: Array) -> FluxTable:
        """Return the change of that mean per ADU of offset."""
        return self.mean(np.gradient(influence, self.x, axis=-1))


@functools.lru_cache(maxsize=8)
def response_of(grid: ThresholdGrid) -> Response:
    """Tabulate the response."""
    noise = grid.noise
    if grid.code is None:
        step = 0.5 / math.ceil(1 / max(noise.sigma, 0.5))
        x, each = given_photons(noise, MOST_PHOTONS + 2, through=grid.cut, step=step)
    else:
        step = 1.0
        x, each = given_photons(noise, MOST_PHOTONS + 2, through=grid.code)
    # Past the threshold and the ramp all terms are smooth, so cells grow with the signal.
    edge = max(5 * noise.sigma, grid.cut + 2)
    width = max(step, noise.sigma / 40)
    cell = np.where(x < edge, x / width, edge / width + np.log(np.maximum(x, edge) / edge) * 40)
    at_cut = np.abs(x - grid.cut) < 1.5
    starts = np.flatnonzero((np.diff(np.floor(cell + 1e-6), prepend=-np.inf) > 0) | at_cut)
    x = np.add.reduceat(x, starts) / np.diff(starts, append=len(x))
    each = np.add.reduceat(each, starts, axis=1)
    each /= each.sum(axis=1, keepdims=True)

    weights = poisson_weights(FLUXES, MOST_PHOTONS)
    differences = (np.diff(each, order, axis=0)[: MOST_PHOTONS + 1] for order in range(3))
    mixed, slope, curvature = (weights @ difference for difference in differences)
    summed = terms(x.astype(np.float32), grid.term_shape)
    return Response(grid, x, each, mixed, slope, curvature, summed)


def flux_index(flux: Array) -> Array:
    """Return where fluxes lie in `FLUXES`, to the nearest eighth of a step."""
    # NumPy vectorises this logarithm on more processors than it does log1p or one in float64.
    ratio = np.fmax(flux, 0, dtype=np.float32) * np.float32(1 / _FLUX_UNIT) + 1
    steps = np.log(ratio) * (8 / _FLUX_STEP)
    # Kernels index with the result, so even NaN and infinity must land in the table.
    return np.fmin(steps + 0.5, 8 * (len(FLUXES) - 1)).astype(np.intp)


def at_flux(table: FluxTable, index: Array) -> Array:
    """Read a table over `FLUXES` at the result of `flux_index`."""
    nodes = np.arange(len(FLUXES))
    return np.interp(np.arange(8 * len(nodes)) / 8, nodes, table).astype(np.float32).take(index)
