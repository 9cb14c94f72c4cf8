"""
Cosmic rays on a star, which pass for part of its light in a search of the whole frame.

Each frame is judged by its own shape, so cloud, seeing and flares do not matter. A star is smooth,
and much the same on opposite sides of its centre.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from emccdproc._utils import Array, Cube, Image, Mask
from emccdproc._utils.significance import critical_sigmas
from emccdproc.calibration.bad_frames import LONG_NIGHT
from emccdproc.photometry.stamps import mirrored

# A star has about a hundred samples in each frame.
_CLEAR = critical_sigmas(100 * LONG_NIGHT)
# The peak of a star of 1.5 pixels FWHM, over the mean of two pixels beside it, and that of 3.5.
_NARROW, _WIDE = 3.0, 1.3
# Charge that lies beside a ray belongs to it from so many deviations on.
_BESIDE = 2
# A star may lie half a pixel from the peak of its mean image, or a whole one from where the user
# put it. Its mirror image is twice as far off, so it is sought in a square of this side.
_MIRROR_IF_SEEN, _MIRROR_IF_GIVEN = 3, 5
# The median and the upper decile of an exponential tail are a fifth as far apart as the median is
# from what one frame in 10,000 reaches.
_TAIL = 5
_IN_ONE_FRAME = np.ones((1, 3, 3), bool)


def spikes_in(
    photons: Cube, mean: Image, centre: Array, dark_variance: float
) -> tuple[Mask, Mask] | None:
    """
    Return the samples that rays have spoilt, and those that lie too far to one side for the star.

    The second may be a ray that has spread or a flash of another star. None stands for neither.
    """
    # Only a sample that is well above its pixel's mean can be either.
    unusual = photons > _WIDE * mean + np.float32(_CLEAR**2 / 2)
    if not (frames := np.flatnonzero(unusual.any(axis=(1, 2)))).size:
        return None
    if (peak := _peak(mean, len(photons), dark_variance)) is None:
        sharpest, side = _NARROW, _MIRROR_IF_GIVEN
    elif np.abs(peak[0] - centre).max() < _MIRROR_IF_GIVEN / 2:
        (centre, sharpest), side = peak, _MIRROR_IF_SEEN
    else:
        sharpest, side = peak[1], _MIRROR_IF_GIVEN
    core = tuple(slice(at - 1, at + 2) for at in np.rint(2 * centre).astype(int) // 2)

    def over(light: Cube, bound: Cube) -> Cube:
        # In these units amplified light has a deviation of one.
        roots = np.sqrt(2 * np.maximum([light, bound], 0) + dark_variance)
        return np.asarray(np.nan_to_num(roots[0] - roots[1]))

    def sharp(light: Cube) -> Cube:
        sides = (np.roll(light, 1, axis) + np.roll(light, -1, axis) for axis in (1, 2))
        sigmas = over(light, np.maximum(sharpest / 2 * np.fmin(*sides), mean))
        sigmas[:, [0, -1]] = sigmas[:, :, [0, -1]] = 0
        return sigmas

    def lopsided(light: Cube) -> Cube:
        opposite = np.nan_to_num(mirrored(light, centre), nan=np.inf)
        opposite = ndimage.maximum_filter(opposite, (1, side, side))
        # A flare makes the star's own jitter clearer by the root of its brightness.
        flare = np.nansum(light[:, *core], axis=(1, 2)) / max(float(mean[core].sum()), 1)
        sigmas = over(light, _WIDE * np.maximum(opposite, mean))
        return np.asarray(sigmas / np.sqrt(np.maximum(flare, 1))[:, None, None])

    spoilt, doubtful = np.zeros((2, *photons.shape), bool)
    sigmas, peaks = _outliers(sharp, photons, frames)
    if (peaks := peaks & unusual[frames]).any():
        charged = ndimage.binary_propagation(peaks, _IN_ONE_FRAME, sigmas > _BESIDE)
        spoilt[frames] = ndimage.binary_dilation(charged, _IN_ONE_FRAME)
    doubtful[frames] = _outliers(lopsided, photons, frames)[1]
    return spoilt, doubtful


def _peak(mean: Image, n_frames: int, dark_variance: float) -> tuple[Array, float] | None:
    """Return a clear peak's place, and how far a sample may rise over the mean of two beside it."""
    y, x = np.add(np.unravel_index(mean[1:-1, 1:-1].argmax(), np.subtract(mean.shape, 2)), 1)
    beside = min(mean[y, x - 1] + mean[y, x + 1], mean[y - 1, x] + mean[y + 1, x]) / 2
    if n_frames * max(beside, 0) ** 2 < _CLEAR**2 * (2 * max(beside, 0) + dark_variance):
        return None
    # In the best seeing a star may have half of its mean variance, which squares this ratio.
    ratio = float(mean[y, x] / beside)
    offset = np.array(ndimage.center_of_mass(mean[y - 1 : y + 2, x - 1 : x + 2].clip(0) ** 2)) - 1
    return offset + np.array([y, x]), max(min(ratio**2, max(_NARROW, _WIDE * ratio)), _WIDE**2)


def _outliers(test: Callable[[Cube], Cube], photons: Cube, frames: Array) -> tuple[Cube, Mask]:
    """Return a test's deviations in some ``frames``, and those that no other frame comes near."""
    sigmas, limit = test(photons[frames]), _CLEAR
    if sigmas.max() > limit:
        # Speckles are sharp and lopsided too, but they are so in every frame.
        median, decile = np.quantile(test(photons).max(axis=(1, 2)), [0.5, 0.9])
        limit = max(limit, float(median + _TAIL * (decile - median)))
    return sigmas, sigmas > limit
