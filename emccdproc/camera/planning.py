"""Exposure planning: section 2 of Lantz et al. (2008)."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np

from emccdproc._utils import check_number
from emccdproc.camera.model import ModelOrPath, check_model, noise_of
from emccdproc.camera.noise import Noise, given_light, given_photons


@dataclass(frozen=True)
class ExposurePlan:
    """
    The result of `plan_exposure`.

    Attributes
    ----------
    threshold : int
        Best threshold, in ADU above the bias.
    flux : float
        Best light level, in photons per pixel per frame.
    n_frames : int
        Frames over which to spread the photons.
    frame_time : float or None
        Seconds per frame, if the total time was given.
    snr_gain : float
        Signal to noise of the default count over that of a plain sum of those frames.
    snr_gain_over_one_frame : float
        The same, over one proportional frame with the whole exposure.
    """

    threshold: int
    flux: float
    n_frames: int
    frame_time: float | None
    snr_gain: float
    snr_gain_over_one_frame: float


@functools.lru_cache(maxsize=32)
def _optimum(noise: Noise) -> tuple[int, float]:
    """Minimise eq. 2 over the threshold and the light level."""
    x, probability = given_photons(noise, 1)
    below = np.cumsum(probability, axis=1)[:, x >= 0]
    false, missed = np.maximum(1 - below[0], 0.0), below[1]
    # Eq. 2 per photon as eq. 3 takes it, at the level that is best for each threshold.
    best = int(np.argmin(missed + np.sqrt(2 * false)))
    return best, math.sqrt(2 * false[best])


def best_threshold(noise: Noise) -> int:
    """Return the threshold of eq. 2 and 3, in whole ADU above the bias."""
    return _optimum(noise)[0]


def variance_floor(noise: Noise, flux: float) -> float:
    """Return the Cramer-Rao bound on the variance of the flux from one frame."""
    x, probability = given_light(noise, flux=flux)
    with_one_more = np.interp(x, *given_light(noise, flux=flux, photons=1))
    information = (with_one_more - probability) ** 2 / (probability + 1e-14)
    return 1 / float(information.sum())


def plan_exposure(
    model: ModelOrPath, photons: float = 10.0, *, total_time: Any = None
) -> ExposurePlan:
    """
    Find how to split an exposure into frames.

    Parameters
    ----------
    model : `EMCCDModel` or path
        The camera.
    photons : float, optional
        Photons that a pixel of interest receives in the whole exposure.
    total_time : float or `~astropy.units.Quantity`, optional
        Length of the whole exposure, in seconds.

    Returns
    -------
    plan : `ExposurePlan`

    Examples
    --------
    >>> from emccdproc import EMCCDModel, plan_exposure
    >>> plan = plan_exposure(EMCCDModel(84.03, 3.88, 0, 3.9e-3, 4.1e-5), 30)
    >>> plan.threshold, round(plan.flux, 2), plan.n_frames
    (11, 0.14, 212)
    """
    model = check_model(model)
    noise = noise_of(model, model.exposure)
    photons = check_number("photons", photons, unit=u.electron, positive=True)
    if total_time is not None:
        total_time = check_number("total_time", total_time, unit=u.s, positive=True)
    threshold, flux = _optimum(noise)
    # With no dark events at all, eq. 3 would ask for infinitely many frames.
    flux = max(flux, 1e-3)
    n_frames = max(1, round(photons / flux))
    counted = n_frames * variance_floor(noise, photons / n_frames)
    dark = noise.dark_variance / noise.gain**2
    frame_time = None if total_time is None else total_time / n_frames
    gains = (math.sqrt((2 * photons + n * dark) / counted) for n in (n_frames, 1))
    return ExposurePlan(threshold, flux, n_frames, frame_time, *gains)
