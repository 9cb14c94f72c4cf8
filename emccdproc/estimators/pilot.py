"""
The exact mean and variance of an estimate whose weights follow a pilot.

The pilot is a sum over independent samples, so its distribution, jointly with the first
two moments of the other sums, is a power of one sample's Fourier transform.
"""

import numpy as np
from scipy import fft

from emccdproc._utils import Array, FluxTable
from emccdproc._utils.compile import borrowing
from emccdproc.estimators.response import FLUXES, Response

# Beyond this, a float has no whole number that it converts to.
_FARTHEST = 2.0**62
# One electron passes this many times its mean signal with a chance of exp(-10).
_LARGEST_ELECTRON = 10
# What a bend in the correction costs, against bias. At 30 a photon of 1.1 read noises keeps a
# bias of 0.02 photons in five frames; a lower cost adds variance when frames are few.
_STIFFNESS = 10
# The bias that is let pass, in photons and as a share of them: a tenth of the 0.02 and 0.5%
# that the estimator is tested to.
_BIAS_PHOTONS, _BIAS_SHARE = 0.002, 0.0005
_NODES = np.arange(len(FLUXES))
_TESTED = _NODES[:-8:6]
# The correction is a broken line through these nodes.
_KNOTS = np.unique([*_NODES[::4], _NODES[-1]])
_LINES = np.array([np.interp(_NODES, _KNOTS, row) for row in np.eye(len(_KNOTS))]).T


def _moments(response: Response, used: Array, pilot: Array, n: int) -> tuple[Array, Array, Array]:
    """
    Return the pilot's possible values at each tested flux, and the sums' moments there.

    The moments are means times the chance of that value. The first of the ``used`` sums
    is the count, and the others are taken about their means, which keeps precision.
    """
    chances, score = response.given_flux[_TESTED], pilot @ response.terms
    mean = chances @ score
    spread = np.sqrt(n * (chances * (score - mean[:, None]) ** 2).sum(axis=1))
    size = 256 if n <= 16 else 512 if n <= 256 else 1024 if n <= 2048 else 4096
    # In faint light one large sample reaches further than the spread, and must not wrap round.
    largest = _LARGEST_ELECTRON * response.grid.noise.gain
    jump = np.ptp(score[(response.x >= 0) & (response.x <= largest)])
    step = (12 * spread + jump) / size
    terms = response.terms[used]
    centres = chances @ terms.T
    centres[:, 0] = 0
    first, second = np.triu_indices(len(used))
    centred = terms.T - centres[:, None]
    rings = np.zeros((len(_TESTED), size, len(first)))
    weighted = (chances[..., None] * centred).take(first, -1) * centred.take(second, -1)
    places = (score - mean[:, None]) / step[:, None]
    _spread_on_rings(places, weighted, rings)

    spectra = fft.rfft(rings, axis=1)
    # Large samples lie above the mean, so most of the ring does.
    below = np.floor((5 * spread + 0.1 * jump) / step)
    angles = 2 * np.pi * fft.rfftfreq(size)
    start = np.exp(-1j * below[:, None] * angles)
    # Splitting a value between two points widens each sample. This takes that variance off.
    added = (chances * (places % 1) * (1 - places % 1)).sum(axis=1, keepdims=True)
    sharpen = 1 + added * (1 - np.cos(angles))
    one = spectra[..., :1]
    same_sample = spectra * one
    two_samples = ((n - 1) * spectra[..., : len(used)])[..., first] * spectra[..., second]
    other_samples = (n * (one[..., 0] * sharpen) ** (n - 2) * sharpen**2 * start)[..., None]
    moments = fft.irfft((same_sample + two_samples) * other_samples, axis=1)
    pilots = mean[:, None] + (np.arange(size) - below[:, None]) * step[:, None] / n
    return pilots, moments, centres


class PilotMoments:
    """An estimate from ``n`` samples, with ``weights`` of the sums at each pilot flux."""

    def __init__(self, response: Response, weights: FluxTable, pilot: Array, n: int) -> None:
        self._n = n
        used = np.flatnonzero(weights.any(axis=0))
        pilots, self._moments, centres = _moments(response, used, pilot, n)
        self._place = np.interp(pilots, response.mean(pilot @ response.terms), _NODES)
        columns = [np.interp(self._place, _NODES, column) for column in weights[:, used].T]
        # As weights of the centred sums, for the estimate less the true number of photons.
        self._weights = np.stack(columns, axis=-1)
        self._weights[..., 0] += np.einsum("fps,fs->fp", self._weights, centres)
        self._weights[..., 0] -= FLUXES[_TESTED, None]

    def _bias(self) -> Array:
        first_moments = self._moments[..., : self._weights.shape[-1]] / self._n
        return np.einsum("fps,fps->f", self._weights, first_moments)

    def remove_bias(self) -> FluxTable:
        """Add the photons at each pilot flux that leave no bias, and return them."""
        reach = np.zeros((len(_TESTED), len(_NODES) + 1, 1))
        _spread_on_rings(self._place, self._moments[..., :1] / self._n**2, reach)
        # The smoothest correction that brings the bias well inside its target.
        tolerance = np.hypot(_BIAS_PHOTONS, _BIAS_SHARE * self._n * FLUXES[_TESTED])
        size = 0.1 + np.sqrt(FLUXES[_KNOTS[1:-1], None])
        curvature = np.diff(np.eye(len(_KNOTS)), 2, axis=0) * _STIFFNESS / size
        last_is_zero = np.eye(len(_KNOTS))[-1:] * 1e6
        rows = np.vstack([reach[:, :-1, 0] @ _LINES / tolerance[:, None], curvature, last_is_zero])
        target = rows[: len(_TESTED)].T @ (-self._bias() / tolerance)
        correction = _LINES @ np.linalg.solve(rows.T @ rows, target)
        self._weights[..., 0] += np.interp(self._place, _NODES, correction) / self._n
        return correction

    def variance(self) -> FluxTable:
        """Return the variance per sample, over `FLUXES`."""
        first, second = np.triu_indices(self._weights.shape[-1])
        pairs = self._weights[..., first] * self._weights[..., second] * (1 + (first != second))
        variance = (np.einsum("fpk,fpk->f", pairs, self._moments) - self._bias() ** 2) / self._n
        beyond = 2 * np.maximum(FLUXES - FLUXES[_TESTED[-1]], 0)
        return np.interp(FLUXES, FLUXES[_TESTED], variance) + beyond


@borrowing
def _spread_on_rings(places: Array, values: Array, rings: Array) -> None:
    """Split each value between the two points of a ring around its place."""
    size = rings.shape[1]
    for ring in range(len(rings)):
        for cell in range(places.shape[1]):
            if not abs(places[ring, cell]) < _FARTHEST:
                continue
            low = int(np.floor(places[ring, cell]))
            part = places[ring, cell] - low
            below, above = low % size, (low + 1) % size
            for kind in range(values.shape[2]):
                rings[ring, below, kind] += (1 - part) * values[ring, cell, kind]
                rings[ring, above, kind] += part * values[ring, cell, kind]
