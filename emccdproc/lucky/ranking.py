"""From what was measured of each frame to its quality, and what is wrong with it."""

import math
from itertools import pairwise

import numpy as np
from scipy import ndimage

from emccdproc._utils import Array, Mask, PerFrame
from emccdproc._utils.significance import SIGMA_PER_MEDIAN, critical_sigmas
from emccdproc._utils.smoothing import smoothed
from emccdproc.lucky.light import RUN_LENGTH
from emccdproc.lucky.table import REASON

# The flux of speckles has longer tails than a normal one, so a frame must also be off by these
# shares of the usual flux to be odd or hit.
_ODD_SHARE, _HIT_SHARE = 0.1, 0.15
# A hit is this many deviations above the median of so many frames.
_HIT_SIGMAS, _NEIGHBOURS = 6, 9
# Flux counts as this share of the usual at least, so that under a cloud, noise divided by little
# light does not pass for a sharp frame. With less than the second share, the guide is lost.
_CLOUDED, _LOST = 0.7, 0.25
# A frame of odd flux ranks no higher than this quantile of the others.
_WITH_THE_WORST = 0.05


def ranked(
    measure: PerFrame, flux: PerFrame, surroundings: PerFrame, flicker: float | None
) -> tuple[PerFrame, Array]:
    """
    Return each frame's quality, which is NaN if it is of no use, and a word for any fault.

    The measure is divided by the flux, or else frames would be chosen for being bright. Only the
    share ``flicker`` of the flux's quick changes is real, and the rest would only add noise.
    With None, the measure is taken as it is.
    """
    usual = float(np.median(flux))
    spread = SIGMA_PER_MEDIAN * float(np.median(np.abs(flux - usual)))
    usual = max(usual, spread, float(np.finfo(np.float32).tiny))
    quality = measure.copy()
    if flicker is not None:
        slow = _slow_flux(flux)
        quality /= np.maximum(slow + flicker * (flux - slow), _CLOUDED * usual)
    reason = np.where(np.isfinite(quality), "", "no_quality").astype(REASON)
    # Such a frame has lost part of its guide, or has been hit.
    odd = np.abs(flux - usual) > max(critical_sigmas(RUN_LENGTH) * spread, _ODD_SHARE * usual)
    if odd.any() and (others := quality[~odd & (reason == "")]).size:
        quality[odd] = np.minimum(quality[odd], np.quantile(others, _WITH_THE_WORST))
        reason[odd & (reason == "")] = "odd_flux"
        reason[odd & (flux < _LOST * usual)] = "lost"
    reason[_hit(surroundings, usual)] = "cosmic_ray"
    return np.where(np.isin(reason, ["", "odd_flux"]), quality, np.nan), reason


def _slow_flux(flux: PerFrame) -> PerFrame:
    """Return the flux without its quick changes. It is constant unless it clearly is not."""
    starts = np.linspace(0, len(flux), math.ceil(len(flux) / RUN_LENGTH) + 1).astype(int)
    medians = np.array([np.median(flux[start:stop]) for start, stop in pairwise(starts)])
    middles, lengths = (starts[:-1] + starts[1:] - 1) / 2, np.diff(starts)
    slow = smoothed(medians, math.pi / 2 * scatter(flux) ** 2 / lengths, middles)[0]
    return np.asarray(np.interp(np.arange(len(flux)), middles, slow))


def scatter(values: PerFrame) -> float:
    """Return the deviation of values from one frame to the next."""
    steps = np.abs(np.diff(values))
    return SIGMA_PER_MEDIAN * float(np.median(steps)) / math.sqrt(2) if steps.size else 0.0


def _hit(surroundings: PerFrame, usual_flux: float) -> Mask:
    """Return the frames with far more light than those around them."""
    if len(surroundings) <= _NEIGHBOURS:
        return np.zeros(len(surroundings), bool)
    excess = surroundings - ndimage.median_filter(surroundings, _NEIGHBOURS, mode="mirror")
    return np.asarray(excess > max(_HIT_SIGMAS * scatter(surroundings), _HIT_SHARE * usual_flux))
