"""
How an estimate moves when the calibration is wrong.

A sensitivity is the change in the mean estimate, in photons per sample, when the camera's true
zero, read noise, gain, serial or parallel charge is one unit higher than the calibration says.
Its last axis runs from `BIAS` to `RATE`, as the calibration's covariance does.
"""

import functools

import numpy as np
from scipy import special

from emccdproc._utils import Array, FluxTable
from emccdproc.camera.histogram_fit import BIAS, GAIN, RATE, READ_NOISE, SERIAL
from emccdproc.camera.noise import Noise
from emccdproc.estimators.response import FLUXES, Response

# Points at which the sizes of serial charge are tabulated. They give its mean to 0.1%.
_SERIAL_POINTS = 200


def sensitivity(response: Response, influence: FluxTable) -> FluxTable:
    """Return the sensitivity at each of `FLUXES`, for an estimator with this ``influence``."""
    noise, x, chance = response.grid.noise, response.x, response.given_flux
    influence = np.broadcast_to(influence, chance.shape)
    slopes = np.diff(influence) / np.diff(x)
    bends = 2 * np.diff(slopes) / (x[2:] - x[:-2])
    one_more = (response.slope * influence).sum(axis=1)
    two_more = (response.curvature * influence).sum(axis=1)

    table = np.empty((len(FLUXES), RATE + 1))
    table[:, BIAS] = response.offset_slope(influence)
    # More Gaussian noise is diffusion, which acts through the second derivative.
    table[:, READ_NOISE] = noise.sigma * (chance[:, 1:-1] * bends).sum(axis=1)
    # For n amplified electrons, gain * dp(x | n) / dgain = n * (p(x | n + 1) - p(x | n)).
    stretched = (FLUXES + noise.parallel) * (one_more + two_more) + noise.serial * one_more
    table[:, GAIN] = stretched / noise.gain
    table[:, SERIAL] = (_serial_crossings(response) * slopes).sum(axis=1)
    table[:, RATE] = one_more
    return table


@functools.lru_cache(maxsize=8)
def _serial_crossings(response: Response) -> FluxTable:
    """Return the ADU that a unit of serial charge adds to a sample between each pair of cells."""
    low, high = response.grid.noise.serial_gains
    # Serial charge is exponential, with a gain whose logarithm is uniform. This is the part of
    # its mean that lies within each distance of the sample that it is added to.
    distance = np.append(0, np.geomspace(low / 100, 20 * high, _SERIAL_POINTS))
    within = high * (1 - special.expn(2, distance / high))
    within -= low * (1 - special.expn(2, distance / low))
    reached = np.interp(response.x - response.x[:, None], distance, within)
    return np.diff(response.given_flux @ reached)


def plain_sensitivity(noise: Noise, photons: float, samples: float) -> Array:
    """Return the sensitivity of a plain sum that found ``photons`` in so many ``samples``."""
    low, high = noise.serial_gains
    table = np.zeros(RATE + 1)
    table[BIAS] = samples / noise.gain
    table[GAIN] = (photons + samples * noise.dark_mean / noise.gain) / noise.gain
    table[SERIAL] = samples * (high - low) / noise.gain
    table[RATE] = samples
    return table


def shared_error(sensitivities: Array, covariance: Array) -> Array:
    """Return the error that a calibration with this ``covariance`` gives."""
    return np.sqrt(np.maximum((sensitivities @ covariance * sensitivities).sum(axis=-1), 0))
