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
# shares of the clear flux to be odd or hit.
_ODD_SHARE, _HIT_SHARE = 0.1, 0.15
# A hit is this many deviations above the median of so many frames.
_HIT_SIGMAS, _NEIGHBOURS = 6, 9
# Flux counts as this share of the clear flux at least, so that under a cloud, noise divided by
# little light does not pass for a sharp frame. With less than the second share, the guide is lost.
_CLOUDED, _LOST = 0.7, 0.25
# A frame of odd flux ranks no higher than this quantile of the others.
_WITH_THE_WORST = 0.05


def ranked(rows: Array, first_flux: float, flicker: float | None) -> tuple[PerFrame, Array]:
    """
    Return each frame's quality, which is NaN if it is of no use, and a word for any fault.

    The ``rows`` have each frame's measure, peak, flux and surroundings. The measure is divided by
    the flux, or else frames would be chosen for being bright. Only the share ``flicker`` of the
    flux's quick changes is real, and the rest would add noise. With None, nothing is divided.
    """
    flux = rows["flux"]
    slow, clear, is_seen = _slow_flux(flux, rows["peak"], first_flux)
    quality = rows["measure"].copy()
    if flicker is not None:
        quality /= np.maximum(slow + flicker * (flux - slow), _CLOUDED * clear)
    reason = np.where(np.isfinite(quality), "", "no_quality").astype(REASON)
    gone = (slow < _LOST * clear) & is_seen
    spread = SIGMA_PER_MEDIAN * float(np.median(np.abs(flux - slow)[~gone]))
    # Such a frame has lost part of its guide, or has been hit.
    limit = max(critical_sigmas(RUN_LENGTH) * spread, _ODD_SHARE * clear)
    odd = np.abs(flux - slow) > limit
    if odd.any() and (others := quality[~(odd | gone) & (reason == "")]).size:
        quality[odd] = np.minimum(quality[odd], np.quantile(others, _WITH_THE_WORST))
        reason[odd & (reason == "")] = "odd_flux"
    reason[_hit(rows["surroundings"], clear, ~gone)] = "cosmic_ray"
    reason[(gone & ~odd) | (flux < min(_LOST * clear, clear - limit))] = "lost"
    return np.where(np.isin(reason, ["", "odd_flux"]), quality, np.nan), reason


def _slow_flux(flux: PerFrame, peaks: PerFrame, first_flux: float) -> tuple[PerFrame, float, bool]:
    """
    Return the flux without its quick changes, that under a clear sky, and whether any is seen.

    The flux is constant unless it clearly is not. The sky is clearest where the peaks stand out
    most, since the flux itself also rises at dawn.
    """
    starts = np.linspace(0, len(flux), math.ceil(len(flux) / RUN_LENGTH) + 1).astype(int)
    fluxes, heights = np.transpose(
        [np.median([flux[a:b], peaks[a:b]], axis=1) for a, b in pairwise(starts)]
    )
    noise = max(scatter(flux), float(np.finfo(np.float32).tiny))
    middles, errors = (
        (starts[:-1] + starts[1:] - 1) / 2,
        noise * np.sqrt(np.pi / 2 / np.diff(starts)),
    )
    fluxes = smoothed(fluxes, errors**2, middles)[0]
    best = np.argmax(heights**2 / np.maximum(fluxes, max(first_flux, noise)))
    is_seen = bool(fluxes[best] > critical_sigmas(len(fluxes)) * errors[best])
    clear = float(fluxes[best] if is_seen else max(fluxes[best], noise))
    return np.interp(np.arange(len(flux)), middles, fluxes), clear, is_seen


def scatter(values: PerFrame) -> float:
    """Return the deviation of values from one frame to the next."""
    steps = np.abs(np.diff(values))
    return SIGMA_PER_MEDIAN * float(np.median(steps)) / math.sqrt(2) if steps.size else 0.0


def _hit(surroundings: PerFrame, clear: float, lit: Mask) -> Mask:
    """Return the frames with far more light than those around them."""
    if len(surroundings) <= _NEIGHBOURS:
        return np.zeros(len(surroundings), bool)
    excess = surroundings - ndimage.median_filter(surroundings, _NEIGHBOURS, mode="mirror")
    return np.asarray(excess > max(_HIT_SIGMAS * scatter(surroundings[lit]), _HIT_SHARE * clear))
