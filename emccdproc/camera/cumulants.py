"""
The cumulants of a pixel over time, which fix the camera with no read-noise peak.

With read noise s, gain g and a mean of r electrons, the second is ``s^2 + 2 r g^2``, and each
later one is ``j! r g^j``. They hold however the light differs between pixels or frames.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from emccdproc._utils import Array, Mask
from emccdproc.camera.histogram_fit import BIAS, GAIN, N_PARAMETERS, RATE, READ_NOISE, SERIAL
from emccdproc.camera.likelihood import Quadratic
from emccdproc.camera.noise import Noise

#: Without EM gain, the skewness of plain shot noise passes for a small gain under more electrons
#: per sample than this.
BRIGHTEST_SKY = 100
_ORDERS = np.arange(1, 7)
_FACTORIALS = np.cumprod(_ORDERS)
#: What rounding to whole ADU adds.
ROUNDING_VARIANCE = 1 / 12


class Cumulants(NamedTuple):
    """The first four cumulants in ADU, and the samples that the first three are worth."""

    mean: float
    second: float
    third: float
    fourth: float
    samples: tuple[float, float, float]

    @property
    def third_error(self) -> float:
        """The error of the third cumulant if the samples were normal."""
        return math.sqrt(6 * self.second**3 / self.samples[2])

    def cameras(self, register: Noise, hidden: float) -> list[tuple[float, Noise]]:
        """
        Return zeros and cameras that have these cumulants.

        The fourth gives the gain unless light hides the read noise, whose variance is then
        taken to be ``hidden`` times the squared gain.
        """
        second, third = self.second, self.third
        if third <= 0:
            return []
        # Read noise of that share leaves an equation that a few substitutions solve.
        gain = third / (3 * second)
        for _ in range(3):
            gain = third / (3 * max(second - hidden * gain**2, second / 2))
        found = []
        for each in (gain, self.fourth / (4 * third)):
            if each > 0 and (variance := second - third / (3 * each)) > 0:
                rate, sigma = third / (6 * each**3), math.sqrt(variance)
                camera = replace(register, gain=each, read_noise=sigma, parallel=rate, serial=0.0)
                found.append((self.mean - rate * each, camera))
        # Faint darks are also like a flood of tiny photons, which is slow to rule out by a fit.
        return [start for start in found if start[1].parallel < BRIGHTEST_SKY] or found[-1:]


def _predicted(values: Array) -> tuple[Array, Array]:
    """Return the first six cumulants, and their derivatives by the parameters."""
    gain = values[GAIN]
    slopes = np.zeros((N_PARAMETERS, len(_ORDERS)))
    slopes[BIAS, 0] = slopes[READ_NOISE, 1] = 1
    slopes[RATE] = _FACTORIALS * gain**_ORDERS
    slopes[SERIAL] = slopes[RATE] / _ORDERS
    cumulants = values @ slopes
    cumulants[1] += ROUNDING_VARIANCE
    slopes[GAIN] = (values[RATE] * slopes[RATE] + values[SERIAL] * slopes[SERIAL]) * _ORDERS / gain
    return cumulants, slopes


class CumulantTerm:
    """The likelihood of the first three cumulants, with their errors for a camera at ``start``."""

    def __init__(self, measured: Cumulants, start: Array) -> None:
        self._observed = np.array(measured[:3])
        (_, k2, k3, k4, k5, k6), (n1, n2, n3) = _predicted(start)[0], measured.samples
        # The covariance of Fisher's k-statistics.
        of_third = k6 / n1 + 9 * (k2 * k4 + k3**2) / n2 + 6 * k2**3 / n3
        mixed = k5 / n1 + 6 * k2 * k3 / n2
        covariance = [
            [k2 / n1, k3 / n1, k4 / n1],
            [k3 / n1, k4 / n1 + 2 * k2**2 / n2, mixed],
            [k4 / n1, mixed, of_third],
        ]
        self._whitening = np.linalg.inv(np.linalg.cholesky(covariance))

    def __call__(self, values: Array, free: Mask) -> Quadratic:
        cumulants, slopes = _predicted(values)
        pulls = self._whitening @ (self._observed - cumulants[:3])
        jacobian = slopes[:, :3] @ self._whitening.T
        return Quadratic(float(pulls @ pulls) / 2, jacobian @ pulls, jacobian @ jacobian.T)
