"""The width of the given stars in the first frames."""

import math

import numpy as np
from scipy import optimize

from emccdproc._utils import Array, Image
from emccdproc._utils.significance import critical_sigmas
from emccdproc.camera.model import EMCCDModel
from emccdproc.cli.first_image import first_image, most_frames
from emccdproc.io.stack import Stack
from emccdproc.photometry.profile import FWHM_PER_SIGMA

#: So many frames average the speckles. More are taken only if need be, since drift widens a star.
_FIRST_FRAMES, _MORE = 16, 4
#: The radii of the windows that are tried in turn, for stars of up to 64 pixels FWHM.
_REACHES = 8, 16, 32, 64, 128
#: A wider window is sampled at so many pixels along its radius, which is ample for a wide star.
_SAMPLED = 16
#: A window shows a star's foot and some sky if it reaches to so many times the FWHM.
_ROOM = 2
#: What is narrower than a pixel is a hot pixel or a cosmic ray. In the wider windows, which may
#: skip pixels, the limit grows with the radius.
_LEAST_FWHM = 1.0
#: Pixels by which a position that was read off a screen may miss even a narrow star.
_MISS = 3.0
#: The relative error that a width may have. An aperture that is a tenth off loses next to nothing.
_PRECISION = 0.1
#: With the register's noise, so many photons give the width to that precision on a black sky.
_LEAST_PHOTONS = 1 / _PRECISION**2


def star_width(stack: Stack, model: EMCCDModel, stars: Array) -> float | None:
    """Return the FWHM of the brightest of the ``stars``, rows of (x, y), if any is clearly seen."""
    n_frames, most = _FIRST_FRAMES, most_frames(stack)
    while True:
        n_frames = min(n_frames, most)
        image = first_image(stack, model, n_frames)
        flux, fwhm = max(_measured(image, star) for star in stars)
        if flux * n_frames >= _LEAST_PHOTONS:
            return fwhm
        if n_frames == most:
            return None
        n_frames *= _MORE


def _measured(image: Image, star: Array) -> tuple[float, float]:
    """Return the flux and the FWHM of a Gaussian near ``star``, or zeros if there is none."""
    for reach in _REACHES:
        sampled = image[:: (step := max(reach // _SAMPLED, 1)), ::step]
        x, y = step * np.indices(sampled.shape)[::-1] - star[:, None, None]
        window = (np.hypot(x, y) <= reach) & np.isfinite(sampled)
        values, errors = _fitted(x[window], y[window], sampled[window], reach)
        peak, fwhm, *centre, _ = values
        if _ROOM * fwhm <= reach or reach >= max(image.shape):
            clear = peak > critical_sigmas(image.size) * errors[0] and errors[1] < _PRECISION * fwhm
            least = _LEAST_FWHM * reach / _REACHES[0]
            if clear and fwhm > least and math.hypot(*centre) < max(_MISS, fwhm):
                return 2 * math.pi * peak * (fwhm / FWHM_PER_SIGMA) ** 2, float(fwhm)
            # A clear fit that is refused is of something else. A vague one may be of a wide star.
            if clear or reach >= max(image.shape):
                break
    return 0.0, 0.0


def _fitted(x: Array, y: Array, light: Array, reach: float) -> tuple[Array, Array]:
    """Return a Gaussian's peak, FWHM, centre and sky, and their errors by the residuals."""

    def residuals(values: Array) -> Array:
        peak, fwhm, x0, y0, sky = values
        squares = ((x - x0) ** 2 + (y - y0) ** 2) * (FWHM_PER_SIGMA / fwhm) ** 2
        return peak * np.exp(-squares / 2) + sky - light

    low = np.array([0, _LEAST_FWHM / 2, -reach, -reach, -np.inf])
    high = np.array([np.inf, 2 * reach, reach, reach, np.inf])
    if len(light) <= len(low) or not np.ptp(light):
        return np.zeros(len(low)), np.full(len(low), np.inf)
    # The fit starts at the brightest pixel near by, as wide as the share above half its height.
    sky, near = np.median(light), np.hypot(x, y) <= reach / _ROOM
    top = np.where(near, light, -np.inf).argmax()
    share = np.mean(near & (light - sky > (light[top] - sky) / 2))
    start = np.clip(
        [light[top] - sky, 2 * reach * math.sqrt(share), x[top], y[top], sky], low, high
    )
    # A star's fit ends within twenty steps. One of noise might wander for hundreds.
    fit = optimize.least_squares(residuals, start, bounds=(low, high), x_scale="jac", max_nfev=30)
    if not fit.success:
        return fit.x, np.full(len(low), np.inf)
    variance = 2 * fit.cost / (len(light) - len(low))
    return fit.x, np.sqrt(np.abs(np.diag(np.linalg.pinv(fit.jac.T @ fit.jac))) * variance)
