"""Which pixels of an annulus show the sky."""

import numpy as np
from scipy import ndimage

from emccdproc._utils import Array, Image, Mask
from emccdproc._utils.arrays import box_filter
from emccdproc._utils.significance import SIGMA_PER_MEDIAN, critical_sigmas
from emccdproc.photometry.series import Series
from emccdproc.photometry.stamps import mirrored

# Stars are sought in squares of this side, and their wings reach so far beyond what shows of them.
_SIDE, _WINGS = 3, 2
# A star's light goes on for as long as it is so many deviations above the sky.
_LIT = 2
# A bright star widens the scatter that it is judged by, so a second look may find more of it.
_ROUNDS = 3
# With less than this share of its pixels, an annulus would add more noise than it takes off bias.
_LEAST_SHARE = 0.2


def sky_weights(sky: Series) -> tuple[Array, bool]:
    """
    Return the weight of each pixel in the sky's mean, and whether an edge leaves them lopsided.

    A median would be no remedy for stars, since the median of faint amplified light is about zero.
    So they are masked. An annulus also loses what lies opposite a star or an edge, so that a sky
    with a slope still gives its value in the middle.
    """
    region = sky.region
    mean, samples, shares = np.reshape([sky.mean, sky.samples, region.mask], (3, *region.shape))
    is_annulus = not shares[*np.rint(region.centre).astype(int)]
    radii = np.hypot(*(np.indices(region.shape) - region.centre[:, None, None])) * is_annulus
    stars = stars_in(mean, samples, shares > 0, radii, sky.frames.dark_variance)
    outside = sky.usual_map(sky.frames.plan.response).reshape(region.shape) == 0
    missing = (stars | outside) & (shares > 0)
    if not (is_annulus and missing.any()):
        return (shares * ~stars).ravel(), False
    balanced = shares * ~(missing | mirrored(missing, region.centre))
    if np.sum(balanced, where=samples > 0) >= _LEAST_SHARE * shares.sum():
        return balanced.ravel(), False
    return (shares * ~stars).ravel(), bool(np.any(outside & missing))


def stars_in(mean: Image, samples: Image, inside: Mask, radii: Image, dark_variance: float) -> Mask:
    """
    Return the pixels of a region that a star has lit, from their ``mean`` in so many ``samples``.

    What all pixels of the same ``radii`` share is the wing of the star in the middle. That stays,
    so that the same share of the star comes off in every segment.
    """
    stars, inside = np.zeros(mean.shape, bool), inside & (samples > 0)
    # The square round each pixel stays in the region, so that the star in its middle is no part.
    light, number = (box_filter(np.add, x * inside, _SIDE) for x in (mean * samples, samples))
    dark, rings = number * dark_variance, np.rint(radii).astype(int)
    for _ in range(_ROUNDS):
        if not (sky := inside & ~stars).any():
            break
        level = max(float(np.average(mean[sky], weights=samples[sky])), 0.0)
        present = np.unique(rings[sky])
        around = [np.median((light / np.maximum(number, 1))[sky & (rings == r)]) for r in present]
        usual = np.maximum(np.interp(radii, present, around), level)
        # In these units amplified light has a deviation of one.
        sigmas = np.sqrt(2 * np.maximum(light, 0) + dark) - np.sqrt(2 * usual * number + dark)
        # A sky that slopes or has a pattern is wider than its noise, and is still the sky.
        middle = np.median(sigmas[sky])
        spread = max(SIGMA_PER_MEDIAN * float(np.median(np.abs(sigmas[sky] - middle))), 1)
        sigmas = (sigmas - min(middle, 0)) / spread * inside
        if not (peaks := sky & (sigmas > critical_sigmas(int(inside.sum())))).any():
            break
        lit = ndimage.binary_propagation(peaks, mask=sigmas > _LIT)
        more = stars | ndimage.binary_dilation(lit, iterations=_WINGS)
        if not (inside & ~more).any():
            break
        stars = more
    return stars
