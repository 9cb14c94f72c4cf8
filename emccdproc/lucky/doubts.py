"""The warnings of a double star's fit, for frames that break its assumptions."""

import math

import numpy as np
from scipy import ndimage

from emccdproc._utils import warn
from emccdproc.lucky.band import in_corners, regression
from emccdproc.lucky.detection import Detection
from emccdproc.lucky.light import Light
from emccdproc.lucky.spectrum import Spectra

# A fault that changes the visibility by less than this share is not worth a warning.
_MATTERS = 0.02
# Speckles have an exponential distribution. To clip its top thousandth takes 14 thousandths of
# its variance.
_CLIPPED_POWER = 14
# The noise may differ by this factor from the camera's model, whose gain is known to a few percent.
_NOISE_TOLERANCE = 1.25
# Fringes that are left call for a third star from so many standard errors, which noise reaches
# nowhere in a map, and this share of the pair's own, which the flaws of the model stay under.
_CLEAR, _LEFT_OVER = 6.0, 0.05
# Within so many speckles, what is left is most often the star's own shape.
_NEAR_STAR = 2.5
# The correction for the window's edge was 2% off in simulations where the edge held 0.75 of the
# seeing disc's peak, and 6% off where it held all of it.
_CUT_DISC = 0.8


def warn_of_doubts(found: Detection, spectra: Spectra, light: Light, name: str) -> None:
    """Give a warning for each reason why the result may be wrong."""
    # Speckles go as the square of the light, from which the median takes any hot pixels.
    smooth = ndimage.median_filter(spectra.light, 3)
    squares = (smooth - smooth.min()) ** 2 + np.finfo(float).tiny
    missing, saturated = (
        np.average(counts, weights=squares) / spectra.n_used
        for counts in (spectra.missing, spectra.saturated)
    )
    if missing > _MATTERS:
        warn(
            f"{missing:.0%} of the star's samples in {name} are masked, so the flux ratio may be "
            "too low. Move the star off the bad pixels."
        )
    if saturated * _CLIPPED_POWER > _MATTERS:
        warn(
            f"{saturated:.1%} of the star's samples in {name} are saturated, so the flux ratio "
            "may be wrong. Lower the gain, or take shorter frames."
        )
    # Gaps and clipping make fine detail of their own.
    whole = max(missing, saturated * _CLIPPED_POWER) <= _MATTERS
    is_noisy = _noise_excess(found, spectra, light) > _NOISE_TOLERANCE
    if whole and (is_noisy or _is_undersampled(found, light.trail.axis)):
        warn(
            f"The pixels of {name} are too coarse, or their noise is not independent: the finest "
            "detail holds more than noise. The flux ratio may be too high, the position off and "
            "the contrast curve too deep. Use raw frames with two or more pixels per lambda/D."
        )
    edge = max(squares[[0, -1]].max(), squares[:, [0, -1]].max())
    if found.model.pair.size and edge > _CUT_DISC**2 * squares.max():
        warn(
            f"A star of {name} lies at the edge of the frames or of the search, so the flux ratio "
            "may be wrong. Centre the pair, or raise max_separation."
        )
    if whole:
        _warn_of_fringes_left(found, name)


def _warn_of_fringes_left(found: Detection, name: str) -> None:
    dy, dx, visibility, sigmas = found.remainder.peak(_NEAR_STAR)
    sigmas /= found.remainder.misfit(math.hypot(dy, dx))
    is_pair = bool(found.model.pair.size)
    if sigmas > _CLEAR and not (is_pair and visibility < _LEFT_OVER * found.model.pair[2]):
        warn(
            f"The fit leaves fringes of {sigmas:.0f} sigma in {name}, as from a star at "
            f"dx={dx:.1f}, dy={dy:.1f} or opposite. There may be a third star, and the result may "
            "be wrong. Look at its plot, and at a lucky stack."
        )


def _is_undersampled(found: Detection, trail_axis: int) -> bool:
    """Tell whether the speckles, or the pair's fringes, go on into the spectrum's corners."""
    model, band = found.model, found.model.band
    corners = in_corners(band.ky, band.kx)
    # A trail makes the noise fall along one axis, and speckles fall across it as well.
    along, across = np.roll(np.cos(2 * np.pi * np.array([band.ky, band.kx])), trail_axis, axis=0)
    shapes = [*band.floors, along, across]
    if model.pair.size:
        shapes.append(np.cos(band.phases(model.pair[:2])) * model.pair[2])
    values, is_real = regression(
        np.array(shapes)[:, corners], band.power[corners], band.deviations[:, corners]
    )
    typical = np.average(model.transfer, weights=(model.transfer / model.sigma) ** 2)
    return bool((is_real & (values > _MATTERS * typical))[len(band.floors) + 1 :].any())


def _noise_excess(found: Detection, spectra: Spectra, light: Light) -> float:
    """Return the floor of the spectrum, over what the camera's model gives for this light."""
    if light.calibration is None:
        return 1.0
    noise, known = light.calibration.grid.noise, 1 - spectra.missing / spectra.n_used
    photons = spectra.light / spectra.n_used + light.sky - noise.dark_mean / noise.gain
    # The random gain doubles the variance of the photons.
    expected = np.sum(known * (2 * photons + noise.dark_variance / noise.gain**2))
    return float(found.model.floors[0] / expected) if expected > 0 else 1.0
