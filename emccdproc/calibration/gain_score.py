"""
What the moments of a sky say of the gain and of the zero, whatever its flux.

Take a sky of r electrons, with gain g, zero z and read noise s. Its mean is ``z + r g``, its
variance ``s^2 + 2 r g^2`` and its third cumulant ``6 r g^3``. Two combinations are free of r:

    level = mean - (variance - s^2) / (2 g)
    skew = third cumulant - 3 g (variance - s^2)

If the gain is higher than g by a share e, the level is ``z - r g e`` and the skew ``6 r g^3 e``.
Where a read-noise peak gives z, both measure the gain. Where none does, the skew gives the gain
and the level then gives the zero.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from emccdproc._utils import Array
from emccdproc.bias.peak import ZeroFinder
from emccdproc.camera.cumulants import ROUNDING_VARIANCE
from emccdproc.camera.histogram_fit import BIAS, GAIN, RATE, READ_NOISE, SERIAL
from emccdproc.camera.noise import Grid, Noise

#: The share by which the read variance may change in a night without passing for a change of gain.
READ_VARIANCE_DRIFT = 0.01
# An error of the read variance is balanced against the noise of this many samples.
_SAMPLES = 1e7
# Stars add to the variance between neighbours so many times what they add more at two steps. It is
# 0.85 for an FWHM of 2 pixels and 0.5 for very wide stars.
_NEAR_SHARE = 0.62
#: The share of that correction which may be wrong. It is most in the steep wings of a bright star.
PATCHY_DOUBT = 0.5
#: The same for speckles, which are sharper than stars and far more skewed. In simulated frames of
#: any gain they left 0.5 to 2.5 times the correction.
SPECKLE_DOUBT = 1.5
# What they add to the third cumulant, in units of that variance times the gain, for an FWHM of 3.
_PATCHY_SKEW = 9
_PEAK, _MEAN, _NEAR, _FAR, _THIRD = np.eye(5)
_FLUX_STEPS_PER_E = 4


class Estimate(NamedTuple):
    """A linear estimate from a sky's peak and its moments less those of darkness."""

    weights: Array
    #: Its variance in one sample, and its slope by the camera's parameters, `BIAS` to `RATE`.
    variance: float
    slopes: Array
    #: The weights of the part of it that corrects for stars.
    patchy: Array


def flux_node(flux: Array | float) -> Array:
    """Return the nearest of the fluxes for which weights are worked out."""
    return np.exp(np.rint(np.log(flux) * _FLUX_STEPS_PER_E) / _FLUX_STEPS_PER_E)


def dark_moments(noise: Noise, read_variances: Array) -> Array:
    """Return what read noise and serial charge alone give to the four moments."""
    variances = read_variances + noise.serial * noise.gain**2
    return np.array([noise.serial_mean, *variances, 2 * noise.serial * noise.gain**3])


@functools.lru_cache(maxsize=512)
def gain_and_level(
    sky: Noise, finder: ZeroFinder | None, read_doubt: float
) -> tuple[Estimate, Estimate]:
    """
    Return the estimates of the gain's share e and of the level, which are uncorrelated.

    ``sky.parallel`` is the flux. Without a ``finder`` of its peak, the first rests on the skew.
    ``read_doubt`` is the share by which the read variance may be off.
    """
    gain, flux, sigma = sky.gain, sky.parallel, sky.sigma
    patchy = _NEAR_SHARE * (_FAR - _NEAR)
    variance = _NEAR - patchy
    level = _MEAN - variance / (2 * gain)
    skew = _THIRD - _PATCHY_SKEW * gain * patchy - 3 * gain * variance
    by_patchy = np.array([1 / (2 * gain), (3 - _PATCHY_SKEW) * gain])
    slopes = np.zeros((2, RATE + 1))
    slopes[0, BIAS] = finder is None
    slopes[:, READ_NOISE] = -sigma / gain, -6 * gain * sigma
    slopes[:, GAIN] = -flux, 6 * flux * gain**2
    slopes[:, SERIAL] = gain / 2, -(gain**3)
    rows = np.array([level - _PEAK * (finder is not None), skew])
    covariance = rows @ _covariance(sky, finder) @ rows.T

    by_gain, drift = slopes[:, GAIN] * gain, slopes[:, READ_NOISE] * sigma * read_doubt / 2
    mix = np.array([0.0, 1.0])
    if finder is not None:
        mix = np.linalg.solve(covariance + _SAMPLES * np.outer(drift, drift), by_gain)
    mix /= mix @ by_gain
    rest = np.array([1.0, 0.0]) - mix * (covariance[0] @ mix) / (mix @ covariance @ mix)

    def estimate(each: Array) -> Estimate:
        # The corrections of the level and of the skew may cancel, but their errors do not.
        size = math.copysign(math.hypot(*(each * by_patchy)), each[0] * by_patchy[0] or -each[1])
        return Estimate(each @ rows, each @ covariance @ each, each @ slopes, size * patchy)

    return estimate(mix), estimate(rest)


def _covariance(sky: Noise, finder: ZeroFinder | None) -> Array:
    """Return the covariance of the peak and the four moments, for one sample."""
    orders = np.arange(1, 7)
    cumulants = special.factorial(orders) * sky.gain**orders * (sky.parallel + sky.serial / orders)
    mean, k2, k3, k4, k5, k6 = cumulants + (orders == 2) * (sky.sigma**2 + ROUNDING_VARIANCE)
    # What single samples give is as for Fisher's k-statistics.
    squares, mixed = k4 + 2 * k2**2, k5 + 6 * k2 * k3
    cubes = k6 + 9 * (k2 * k4 + k3**2) + 6 * k2**3
    # Products of samples one and two steps apart, and of three in a row, add to that.
    cubes += 2.5 * (squares * k2 + k3**2) + 4 * k2**3
    covariance = np.zeros((5, 5))
    covariance[1:, 1:] = [
        [k2, k3, k3, k4],
        [k3, squares + k2**2, squares, mixed + 2 * k2 * k3],
        [k3, squares, squares + k2**2, mixed + k2 * k3],
        [k4, mixed + 2 * k2 * k3, mixed + k2 * k3, cubes],
    ]
    if finder is not None:
        one, two, three = finder.covariances
        second, third = two - 2 * mean * one, three - 3 * mean * two + 3 * (mean**2 - k2) * one
        shared = np.array([one, second, second, third])
        # The finder is for a flux near this one, and a variance cannot be less than is shared.
        least = shared @ np.linalg.solve(covariance[1:, 1:], shared)
        covariance[0] = covariance[:, 0] = max(finder.unit_error**2, least), *shared
    return covariance


@functools.lru_cache(maxsize=256)
def lowest_of(sky: Noise, size: int) -> tuple[float, float]:
    """Return the mean and the variance of the lowest of ``size`` samples of faint light."""
    step = sky.sigma / 4
    grid = Grid(sky, -8 * sky.sigma, sky.reach(0), max(step, sky.gain / 200))
    density = grid.probabilities(np.exp(sky.log_dark_transform(grid.omega)))
    above = np.clip(1 - np.cumsum(density), 0, 1) ** size
    chance = -np.diff(above, prepend=1)
    mean = float(chance @ grid.x)
    return mean, max(float(chance @ (grid.x - mean) ** 2), math.ulp(1))
