"""What changes from line to line of the detector: the bias, and the clock-induced charge."""

import math

import numpy as np
from numpy.polynomial import legendre
from scipy import fft, special

from emccdproc._utils import Array, Cube, Image, Mask
from emccdproc._utils.significance import critical_sigmas, is_rare
from emccdproc.calibration.sky import Centred
from emccdproc.camera.noise import Noise

# Charge changes smoothly across a chip, so a polynomial of this degree follows it.
_CHARGE_DEGREE = 3
# Lines whose errors are this many times the usual are interpolated, not measured.
_POOR_LINE = 3


def zeros_from_variance(cleaned: Cube, pixels: Mask, noise: Noise) -> list[tuple[Array, Array]]:
    """
    Return the zero of each row and each column, with errors, where light hides the read noise.

    Light raises a pixel's variance over time by twice the gain times its mean, and a bias does not.
    """
    centred = Centred.of(cleaned, pixels)
    residuals, counts = centred.residuals, centred.pixel_counts
    # What a pixel shares with its diagonal neighbour is light that varies, and no noise.
    paired = pixels & np.roll(pixels, (1, 1), (0, 1)) & (counts > 1)
    paired[0] = paired[:, 0] = False
    forward = residuals - np.roll(residuals, (1, 1), (1, 2))
    backward = residuals - np.roll(residuals, (-1, -1), (1, 2))
    other = pixels & np.roll(pixels, (-1, -1), (0, 1)) & (counts > 1) & ~paired
    other[-1] = other[:, -1] = False
    products = (residuals * np.where(paired, forward, backward)).sum(axis=0)
    freedom = (counts - 1) * (paired | other)
    signal = centred.pixel_means * freedom - products / (2 * noise.gain)
    variance = noise.dark_variance
    # The variance of one sample's share, from the cumulants of the sky.
    unit = variance + (3 * variance**2 / noise.gain**2) / 4
    found = []
    for axis in (1, 0):
        n = freedom.sum(axis=axis)
        zeros = signal.sum(axis=axis) / np.maximum(n, 1) - signal.sum() / max(freedom.sum(), 1)
        found.append((zeros, np.where(n > 0, np.sqrt(unit / np.maximum(n, 1)), np.inf)))
    return found


def line_means(image: Image, pixels: Mask, axis: int) -> tuple[Array, Array]:
    """Return the means of some ``pixels`` along an axis, across any gaps, and their numbers."""
    number = pixels.sum(axis=axis)
    means = np.where(pixels, image, 0).sum(axis=axis) / np.maximum(number, 1)
    return _filled(means, number > 0), number


def _filled(values: Array, known: Mask) -> Array:
    places = np.arange(len(values))
    return np.interp(places, places[known], values[known]) if known.any() else 0 * places


def bias_profile(
    before: Array, zeros: Array, errors: Array, means: Array | None = None
) -> tuple[Array, float]:
    """
    Return the bias of each column or row, and the variance of its error.

    ``zeros`` and ``means`` were measured with the profile ``before`` taken off. Each octave of
    spatial frequency is kept only as far as it stands above the noise, which would otherwise be
    printed on every result. Under light the ``means`` are far more precise than the zeros, which
    then tell what share of each octave of them is bias and not light.
    """
    seen = np.isfinite(errors)
    if seen.sum() < 2:
        return before, 0.0
    seen &= errors < _POOR_LINE * np.median(errors[seen])
    measured, noise = before + _filled(zeros, seen), float(np.mean(errors[seen] ** 2))
    explained, doubt = (0.0, 0.0) if means is None else _share_of(before + means, measured, noise)
    measured = measured - explained
    measured -= measured.mean()

    smooth, variance = _wiener(measured, noise)
    # A single bad line is weak in every octave.
    lone = np.abs(measured - smooth) > critical_sigmas(2 * len(measured)) * np.where(
        seen, np.maximum(errors, math.sqrt(noise)), np.inf
    )
    if lone.any():
        smooth, variance = _wiener(np.where(lone, smooth, measured), noise)
        smooth[lone] = measured[lone]
    smooth = smooth + explained
    return smooth - smooth.mean(), variance + doubt


def _octaves(length: int) -> tuple[Array, Array]:
    """Return where each octave of a cosine transform starts, and its number of terms."""
    edges = 2 ** np.arange(math.ceil(math.log2(length)))
    return edges, np.diff([*edges, length])


def _wiener(profile: Array, noise: float) -> tuple[Array, float]:
    spectrum, (edges, sizes) = fft.dct(profile, norm="ortho"), _octaves(len(profile))
    power = np.add.reduceat(spectrum**2, edges) / noise
    # Structure may be smooth, or spread over all octaves.
    if not is_rare(np.append(power, power.sum()), np.append(sizes, sizes.sum()), len(edges)).any():
        return np.zeros(len(profile)), 0.0
    weights = 1 - sizes / np.maximum(power, sizes)
    spectrum[1:] *= np.repeat(weights, sizes)
    return fft.idct(spectrum, norm="ortho"), noise * (weights @ sizes) / len(profile)


def _share_of(means: Array, zeros: Array, noise: float) -> tuple[Array, float]:
    """Return the part of the ``means`` that the ``zeros`` have too, and its error's variance."""
    guide, target = fft.dct([means, zeros], norm="ortho")
    edges, sizes = _octaves(len(means))
    power = np.add.reduceat(guide**2, edges) + 1e-30
    best, error = np.add.reduceat(guide * target, edges) / power, np.sqrt(noise / power)
    # Each octave is all light, all bias, or with a like chance anything between.
    shares = np.linspace(0, 1, 201)[:, None]
    prior = np.where(shares % 1 == 0, len(shares), 1)
    chances = special.softmax(np.log(prior) - ((shares - best) / error) ** 2 / 2, axis=0)
    share = (chances * shares).sum(axis=0)
    doubt = (chances * (shares - share) ** 2).sum(axis=0) @ power / len(means)
    return fft.idct(guide * np.r_[0, np.repeat(share, sizes)], norm="ortho"), float(doubt)


def charge_profile(means: Array, samples: Array, variance: float, floor: float) -> Array:
    """
    Return the smooth part of the ``means`` of lines, if it is significant, about its own mean.

    Each has some ``samples`` of this ``variance``, and a further variance ``floor``.
    """
    weights = (samples > 0) / np.sqrt(variance / np.maximum(samples, 1) + floor)
    degree = min(_CHARGE_DEGREE, np.count_nonzero(samples) - 1)
    if degree < 1:
        return np.zeros(len(means))
    basis = legendre.legvander(np.linspace(-1, 1, len(means)), degree)
    orthonormal, triangle = np.linalg.qr(basis * weights[:, None])
    pulls = orthonormal.T @ (means * weights)
    significant = np.flatnonzero(is_rare(pulls[1:] ** 2, trials=degree))
    if not significant.size:
        return np.zeros(len(means))
    pulls[significant[-1] + 2 :] = 0
    profile = basis @ np.linalg.solve(triangle, pulls)
    return profile - np.average(profile, weights=samples)
