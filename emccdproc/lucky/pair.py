"""A guide with a companion: finding that, measuring it roughly, and the template of both."""

import math

import numpy as np
from scipy import fft, ndimage, optimize

from emccdproc._utils import Array, Image
from emccdproc._utils.significance import critical_sigmas
from emccdproc.lucky.guide import Guide
from emccdproc.lucky.scene import Scene
from emccdproc.lucky.windows import brightest, fit_peaks, frequencies

# A fainter companion has the brighter speckle in under one frame of a thousand.
LEAST_RATIO = 0.1
# The dip between a close pair's cores lies at this share of the way to the fainter.
_DIP = 2 / 3
# The noise under a companion is measured within so many widths of it: some fifty speckles.
_NOISE_WIDTHS = 8
# A pair's template has cores at these multiples of the companion's offset.
TAPS = np.arange(-1, 3)
# The power of photon noise over that of the speckles, for the pair's filter. Of 0.1 to 3, this
# left the least ghost in simulations of close, faint pairs.
_PHOTON_NOISE = 0.25
# Frequencies between these, in cycles per width of the core, hold speckles and no seeing disc.
# Those above hold only noise.
_BAND = 0.07, 0.42


def second_core(detail: Image, noise: Image, sigma: float) -> Array | None:
    """Return the offset of a second core from the middle one, with either sign, if there is one."""
    reach = len(detail) // 2
    distance = np.hypot(*np.indices(detail.shape) - reach)
    # If the alignment flips, some of the companion's light lies on the other side.
    both, noise = detail + detail[::-1, ::-1], noise + noise[::-1, ::-1]
    cross = ndimage.generate_binary_structure(2, 1)
    peaks = (both == ndimage.maximum_filter(both, footprint=cross)) & (distance > 2 * sigma)
    # A star that is drawn out falls steadily. Towards a companion the light rises again.
    offsets = np.argwhere(peaks).T - reach
    peaks[peaks] = both[peaks] > ndimage.map_coordinates(both, reach + _DIP * offsets)
    place = brightest(np.where(peaks, both, -np.inf)[None])
    # What is round, such as an Airy ring, is no companion.
    ring = np.abs(distance - distance[*place[0]]) < 0.5
    excess = both[*place[0]] - np.median(both[ring])
    around = np.hypot(*np.indices(detail.shape) - place.reshape(2, 1, 1)) < _NOISE_WIDTHS * sigma
    least = critical_sigmas(both.size) * np.sqrt(np.mean(noise[around] ** 2))
    if peaks.any() and excess > max(LEAST_RATIO * abs(detail[reach, reach]), least):
        return np.asarray(fit_peaks(both[None], place)[0][0] - reach)
    return None


def fitted_pair(scene: Scene, guide: Guide, offset: Array, sigma: float) -> tuple[Array, float]:
    """
    Return a pair's offset and flux ratio, from the fringes in the power of the guide's windows.

    A stack would give both wrongly, since it shows what its frames were aligned on.
    """
    shape = guide.shape

    def power_of(some: slice) -> Array:
        return np.square(np.abs(fft.rfft2(scene.windows(guide, some)))).sum(axis=0, dtype=float)

    power = np.sum(scene.in_batches(guide, power_of), axis=0)
    k = np.array(frequencies(shape))
    radius = np.hypot(*k)
    band, beyond = (
        (radius * sigma > _BAND[0]) & (radius * sigma < _BAND[1]),
        radius * sigma > _BAND[1],
    )
    # The axes hold the bias of rows and columns.
    band, beyond = band & k.all(axis=0), beyond & k.all(axis=0)
    if not (band.any() and beyond.any()):
        return offset, 0.0
    noises = np.stack([np.ones_like(power), scene.view.light.read_noise_colour(shape)], axis=-1)
    floor = noises[band] @ optimize.nnls(noises[beyond], power[beyond])[0]
    power, k = power[band], k[:, band]
    rings = np.unique(np.rint(radius[band] * min(shape)), return_inverse=True)[1]

    def round_part(values: Array) -> Array:
        return (np.bincount(rings, values) / np.bincount(rings))[rings]

    mean = round_part(power)
    if not mean.all():
        return offset, 0.0

    speckles = np.maximum(round_part(power - floor), 0)

    def misfit(guess: Array) -> Array:
        fringes = 1 + guess[2] * np.cos(2 * np.pi * (offset + guess[:2]) @ k)
        return np.asarray((power - floor - speckles * fringes / round_part(fringes)) / mean)

    # A step of more than a core's width could end in the next fringe.
    bounds = [-sigma, -sigma, 0], [sigma, sigma, 1]
    *step, contrast = optimize.least_squares(misfit, [0, 0, 0.5], bounds=bounds).x
    return offset + step, float(contrast / (1 + math.sqrt(1 - contrast**2)))


def tap_weights(ratio: float) -> Array:
    """
    Return the weights of a pair's template, at the `TAPS` along its line.

    Both stars have the same speckles. So with plain weights, a frame would fit best that has two
    speckles as far apart as the stars, and the second would be a ghost. A Wiener filter answers
    that with a negative weight beyond either star.
    """
    pair = np.fft.fft([1, ratio], 2 * len(TAPS))
    power = np.abs(pair) ** 2
    return np.fft.ifft(pair / (power + _PHOTON_NOISE * power.mean())).real[TAPS]
