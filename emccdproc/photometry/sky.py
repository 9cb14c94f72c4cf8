"""Which pixels of an annulus show the sky."""

import numpy as np
from scipy import ndimage

from emccdproc._utils import Image, Mask
from emccdproc._utils.arrays import box_filter
from emccdproc._utils.significance import SIGMA_PER_MEDIAN, critical_sigmas

# Stars are sought in squares of this side, and their wings reach so far beyond what shows of them.
_SIDE, _WINGS = 3, 2
# A bright star widens the scatter that it is judged by, so a second look may find more of it.
_ROUNDS = 3


def stars_in(mean: Image, samples: Image, inside: Mask, dark_variance: float) -> Mask:
    """
    Return the pixels of a region that a star has lit, from their ``mean`` in so many ``samples``.

    A median would be no remedy, since the median of faint amplified light is about zero. So the
    stars are masked, and the rest is averaged. In an annulus without a star nothing is masked.
    """
    stars, inside = np.zeros(mean.shape, bool), inside & (samples > 0)
    # The square round each pixel stays in the region, so that the star in its middle is no part.
    light, number = (box_filter(np.add, x * inside, _SIDE) for x in (mean * samples, samples))
    for _ in range(_ROUNDS):
        if not (sky := inside & ~stars).any():
            break
        # In these units amplified light has a deviation of one.
        level = max(float(np.average(mean[sky], weights=samples[sky])), 0.0)
        dark = number * dark_variance
        sigmas = np.sqrt(2 * np.maximum(light, 0) + dark) - np.sqrt(2 * level * number + dark)
        # A sky that slopes or has a pattern is wider than its noise, and is still the sky.
        middle = np.median(sigmas[sky])
        spread = max(SIGMA_PER_MEDIAN * float(np.median(np.abs(sigmas[sky] - middle))), 1)
        sigmas = (sigmas - min(middle, 0)) / spread * inside
        if not (peaks := sky & (sigmas > critical_sigmas(int(inside.sum())))).any():
            break
        lit = ndimage.binary_propagation(peaks, mask=sigmas > 2)
        more = stars | ndimage.binary_dilation(lit, iterations=_WINGS)
        if not (inside & ~more).any():
            break
        stars = more
    return stars
