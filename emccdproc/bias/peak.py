"""
Finding the centre of the read noise in a histogram, whatever light lies beside it.

The centre z solves ``sum(psi(x - z)) = 0``. The function psi is the most precise one
that hardly responds to pixels with 1, 2, 3... photons, so neither the amount of light
nor its unevenness moves the answer.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from emccdproc._utils import Array, Histogram
from emccdproc._utils.compile import borrowing, kernel
from emccdproc.camera.histogram_fit import Bins
from emccdproc.camera.noise import Grid, Noise, poisson_weights

#: How far a zero is sought, in read noises either way.
ZERO_RANGE = 40
_SUBSTEPS = 4
_MOST_PHOTONS = 8
# Errors from unknown light are balanced against the noise of this many samples.
_SAMPLES = 1e4
# Below these, a bump in a bright histogram could pass for the read-noise peak.
_LEAST_SHARE = 0.04
_LEAST_SAMPLES = 60
_LARGEST_ERROR = 0.15
# Flux times read noise over gain says how far small electrons bury the peak. In simulated frames,
# psi began to have false roots at 1.
_MOST_BURIED = 0.7


class ReadNoisePeaks(NamedTuple):
    """Read-noise peaks of some histograms. The error is infinite where none is seen."""

    centre: Array
    error: Array
    #: Share of the samples that hold no photon.
    share: Array


@dataclass(frozen=True, eq=False)
class ZeroFinder:
    """Finds the read-noise peak in histograms over `bins`."""

    bins: Bins
    sigma: float
    gain: float
    psi: Array
    first_tap: int
    dark_slope: float
    #: The error of a zero from one sample, in ADU. More samples lower it as their root.
    unit_error: float
    #: Its covariance with that sample's first three powers.
    covariances: Array

    def locate(self, counts: Histogram) -> ReadNoisePeaks:
        """Find the peak in each row of ``counts``."""
        counts = np.ascontiguousarray(counts, np.float64)
        place, error, share = _locate(counts, self.psi, self.first_tap, self.dark_slope)
        error = error * self.bins.width
        seen = (share >= _LEAST_SHARE) & (error < _LARGEST_ERROR * self.sigma)
        seen &= share * counts.sum(axis=1) >= _LEAST_SAMPLES
        centre = np.where(seen, self.bins.first + place * self.bins.width, 0.0)
        return ReadNoisePeaks(centre, np.where(seen, error, np.inf), np.where(seen, share, 0.0))


def shows_peak(flux: float) -> bool:
    """Tell whether light of ``flux`` electrons per sample leaves a peak that can be found."""
    return math.exp(-flux) > _LEAST_SHARE


def can_locate(noise: Noise) -> bool:
    """Tell whether the peak can be located in the few samples of one frame or line."""
    return shows_peak(noise.parallel) and noise.parallel * noise.sigma < _MOST_BURIED * noise.gain


def zero_finder(noise: Noise) -> ZeroFinder:
    """Return the finder that is most precise near ``noise.parallel`` electrons per sample."""
    # Few distinct fluxes, so that finders come from the cache.
    flux = round(math.sqrt(noise.parallel) * 5) ** 2 / 25
    return _zero_finder(replace(noise, parallel=0.0), flux)


@functools.lru_cache(maxsize=32)
def _zero_finder(noise: Noise, flux: float) -> ZeroFinder:
    sigma = max(noise.sigma, 0.7)
    bins = Bins.spanning(sigma, -ZERO_RANGE * sigma, ZERO_RANGE * sigma)
    first_tap = -int(5 * sigma / bins.width) - 1
    n_taps = int(6 * sigma / bins.width) + 3 - first_tap
    step = bins.width / _SUBSTEPS
    grid = Grid(noise, (first_tap - 1) * bins.width, noise.reach(4), step)
    size = (n_taps + 1) * _SUBSTEPS

    one, counts = noise.photon_transform(grid.omega), np.arange(_MOST_PHOTONS + 1)
    each = np.exp(noise.log_dark_transform(grid.omega)) * bins.blur(grid) * one ** counts[:, None]
    weights = poisson_weights(np.array(flux), _MOST_PHOTONS)
    mixed = weights @ each
    # How far the histogram may be from that: in each number of photons, and in the gain.
    photon_errors = (weights + 0.05 / 5.0 ** np.maximum(counts - 1, 0))[:, None] * each
    gain_error = 0.15 * (weights * counts) @ each * (one - 1)
    transforms = [mixed, 1j * grid.omega * mixed, 1j * grid.omega * each[0], 30 * mixed]
    curves = grid.probabilities(np.array([*transforms, gain_error, *photon_errors]))[:, :size]
    (density, slope, dark_slope), nuisances = curves[:3], curves[3:]

    x = grid.x[:size] / sigma
    taper = np.sin(np.pi / 2 * np.clip(np.minimum((x + 5) / 2, (6 - x) / 3), 0, 1)) ** 2
    freedom = taper / (np.maximum(density, 0) + 1e-4 * density.max())
    overlaps = (nuisances * freedom) @ nuisances.T + np.eye(len(nuisances)) / _SAMPLES
    multipliers = np.linalg.solve(overlaps, (nuisances * freedom) @ slope)
    psi = freedom * (multipliers @ nuisances - slope)
    # Row k is psi at the bins' centres when the peak lies k substeps above one of them.
    shifted = [psi[_SUBSTEPS - k :: _SUBSTEPS][:n_taps] for k in range(_SUBSTEPS + 1)]
    response = -float(psi @ dark_slope) * bins.width
    unit_error = math.sqrt(psi**2 @ np.maximum(density, 0)) / abs(float(psi @ slope))
    covariances = (x * sigma) ** np.c_[1:4] @ (psi * density) / -float(psi @ slope)
    return ZeroFinder(
        bins, sigma, noise.gain, np.array(shifted), first_tap, response, unit_error, covariances
    )


@borrowing
def _score(counts: Histogram, psi: Array, start: int) -> float:
    total = 0.0
    for tap in range(psi.size):
        total += counts[np.uint64(start + tap)] * psi[tap]
    return total


@kernel
def _locate(
    histograms: Histogram, psi: Array, first_tap: int, dark_slope: float
) -> tuple[Array, Array, Array]:
    """
    Return the place in bins of each largest peak, its error, and its share of the samples.

    The slope at a root tells the samples in the peak. At low gain there are false roots on its
    lower flank, which are known by not having half of those samples below them.
    """
    n_rows, size = histograms.shape
    places, errors, shares = np.empty(n_rows), np.empty(n_rows), np.empty(n_rows)
    for row in range(n_rows):
        places[row], errors[row], shares[row] = 0.0, np.inf, 0.0
        counts, whole = histograms[row], psi[0]
        total, passed, best, steepest, largest, before = 0.0, 0.0, 0, 0.0, 0.0, 0.0
        for index in range(size):
            total += counts[index]
        for index in range(size - 1 - psi.shape[1] - first_tap):
            passed += counts[index]
            # The outermost bins hold everything beyond them.
            if passed == 0 or index < 1 - first_tap:
                continue
            score = _score(counts, whole, index + first_tap)
            in_peak = min((before - score) / dark_slope, 2 * passed)
            if before > 0 >= score and in_peak > max(largest, (before - score) / dark_slope / 2):
                best, steepest, largest = index - 1, before - score, in_peak
            before = score
            # The upper half of a larger peak would not fit into what is left.
            if 2 * (total - passed + counts[index]) < largest:
                break
        if steepest == 0:
            continue
        for substep in range(len(psi)):
            score = _score(counts, psi[substep], best + first_tap)
            if substep and score <= 0:
                places[row] = best + (substep + score / (before - score)) / (len(psi) - 1)
                break
            before = score
        variance = 0.0
        for tap in range(whole.size):
            variance += counts[best + first_tap + tap] * (whole[tap] * whole[tap])
        errors[row], shares[row] = np.sqrt(variance) / steepest, largest / total
    return places, errors, shares
