"""What is said to the user of a result that may be wrong."""

import math

import numpy as np

from emccdproc._utils import Planes, warn
from emccdproc._utils.significance import critical_sigmas
from emccdproc.accumulate.sums import Events
from emccdproc.calibration.calibrate import Calibration
from emccdproc.camera.histogram_fit import BIAS, RATE
from emccdproc.estimators.base import Estimator
from emccdproc.estimators.response import FLUXES
from emccdproc.estimators.sensitivity import plain_sensitivity, shared_error

# A warning names so many events.
_NAMED_EVENTS = 5
#: The share of the total flux that errors of calibration may reach without a warning.
LARGEST_SHARED_ERROR = 0.15
# A model that states its zero or its dark signal with no error is still not taken to be exact.
# These are the offsets that pass: in read noises, and in photons per frame.
_STATED_ZERO, _STATED_DARK = 0.1, 0.01


def warn_of_samples(n_saturated: int, n_under_floor: int, source: str) -> None:
    """Warn of pixels that are saturated, and of samples that are too low."""
    if n_saturated:
        warn(
            f"{n_saturated} pixels of {source} are saturated, and masked: photometry over "
            "them will miss light. Lower the EM gain or shorten the frames."
        )
    if n_under_floor:
        warn(
            f"{n_under_floor} samples of {source} lie so far under their zero that the camera "
            "cannot have given them, so they are left out. Mask them if they stand for no data. A "
            "whole row sinks when a cosmic ray has spoilt its overscan."
        )


def warn_of_doubt(events: Events, source: str) -> None:
    """Name the events that may be either a star's light or a cosmic ray."""
    if events.n:
        listed = events.listed[:_NAMED_EVENTS].tolist()
        named = "; ".join(f"frame {frame} at x={x}, y={y}" for frame, y, x in listed)
        warn(
            f"{events.n} of the bright events in {source} are as sharp as cosmic rays, but lie on "
            f"a star under two pixels wide, so they are kept ({named}"
            f"{'; and more' * (events.n > len(listed))}). Look at those frames before you trust a "
            "flare in them."
        )


def warn_of_calibration(
    total: float, sum_error: float, samples: float, estimator: Estimator,
    calibration: Calibration, source: str,
) -> None:  # fmt: skip
    """Warn of a large shared error, unless darkness could have given the ``total``."""
    # The errors are those of frames without light, in which the gain matters little.
    moved = plain_sensitivity(estimator.noise, 0.0, 1.0) - estimator.excess_sensitivity[0]
    shared = samples * shared_error(moved, calibration.covariance())
    chance = math.sqrt(samples * estimator.response.variance(estimator.influence())[0])
    if total > critical_sigmas() * math.hypot(chance, shared):
        warn(
            f"The errors of the gain, the zero and the dark signal make the total flux of {source} "
            f"uncertain by {sum_error / total:.0%} (EMSUMERR). All pixels share this error, and "
            "their own uncertainties leave it out. Fit more darks, or count more frames."
        )


def _warn_if_negative(
    photons: Planes, count: Planes, estimator: Estimator, calibration: Calibration, source: str
) -> None:
    """Warn if the plain sum is lower than darkness and the errors of calibration allow."""
    noise, covariance, usable = estimator.noise, calibration.covariance(), count > 0
    flux, n_planes = photons[usable].sum() / count.sum(), len(count)
    variance = noise.dark_variance * n_planes / count.sum()
    variance += np.mean(np.square(calibration.offset_error)) * n_planes / usable.sum()
    shared = shared_error(plain_sensitivity(noise, 0.0, 1.0), covariance)
    limit = critical_sigmas() * math.hypot(math.sqrt(variance) / noise.gain, shared)
    limit += _STATED_ZERO * noise.sigma / noise.gain * (covariance[BIAS, BIAS] == 0)
    if flux < -max(limit, _STATED_DARK * (covariance[RATE, RATE] == 0)):
        warn(
            f"The mean flux of {source} is {flux:.3f} photons per pixel per frame, clearly "
            "negative. Check the model's bias and dark signal: its darks may have been lit."
        )


def warn_of_flux(
    photons: Planes, count: Planes, flux: Planes, estimator: Estimator, calibration: Calibration,
    contrast: float | None, source: str,
) -> None:  # fmt: skip
    """Judge the plain sum's ``photons`` in each pixel's ``count`` samples, and its local flux."""
    _warn_if_negative(photons, count, estimator, calibration, source)
    estimator.warn_of_bias(photons, count, flux, source)
    if contrast and estimator.assumes_steady_light:
        shares = (estimator.reference.flicker_loss * FLUXES)[flux.max() >= FLUXES]
        loss = contrast**2 * shares.max(initial=0)
        if loss > 0.01:
            warn(
                f"The light in {source} is not steady (contrast {contrast:.2f}), "
                f"so method='{estimator.name}' reads low, by up to about {min(loss, 0.3):.0%}. "
                "Use method='unbiased', which allows for it."
            )
