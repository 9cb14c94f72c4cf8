"""What changes from line to line of the detector: the bias, and the clock-induced charge."""

import math

import numpy as np
from numpy.polynomial import legendre
from scipy import fft, ndimage, special

from emccdproc._utils import Array, Cube, Image, Mask
from emccdproc._utils.significance import FALSE_ALARM, critical_sigmas, is_rare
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
    zeros = centred.pixel_means - products / np.maximum(freedom, 1) / (2 * noise.gain)
    # The variance of one sample's share in that, from the variance of its own light.
    variance = products.sum() / max(freedom.sum(), 1) + 2 * noise.gain * centred.pixel_means
    variance = np.maximum(variance, noise.dark_variance / 2)
    unit = variance + 3 * (variance / noise.gain) ** 2 / 4
    freedom = freedom * ~_flickers(zeros, freedom > 0, np.sqrt(unit / np.maximum(freedom, 1)))
    zeros -= (zeros * freedom).sum() / max(freedom.sum(), 1)
    found = []
    for axis in (1, 0):
        n = freedom.sum(axis=axis)
        means = (zeros * freedom).sum(axis=axis) / np.maximum(n, 1)
        found.append(
            (
                means,
                np.where(
                    n > 0, np.sqrt((unit * freedom).sum(axis=axis)) / np.maximum(n, 1), np.inf
                ),
            )
        )
    return found


def _flickers(zeros: Image, pixels: Mask, errors: Image) -> Mask:
    """
    Return the patches whose zeros do not fit their row and column, as where a star varies.

    They are too low, or too high in a pixel whose neighbour varies more than it does.
    """
    left = np.ma.array(zeros, mask=~pixels)
    for axis in (0, 1, 0, 1):
        left = left - np.ma.median(left, axis, keepdims=True)  # type: ignore[no-untyped-call]
    pulls = (left / errors).filled(0)
    off = np.abs([pulls, 3 * ndimage.uniform_filter(pulls, 3)]).max(axis=0)
    return ndimage.binary_dilation(off > critical_sigmas(pixels.size), np.ones((5, 5)))


def more_precise(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    """Return the better of two measurements of each line's zero, on the same scale."""
    both, better = np.isfinite(first[1] + second[1]), first[1] < second[1]
    if not both.any():
        return second if np.isfinite(second[1]).any() else first
    offset = np.average(
        (first[0] - second[0])[both], weights=np.hypot(first[1], second[1])[both] ** -2
    )
    return np.where(better, first[0] - offset, second[0]), np.minimum(first[1], second[1])


def line_means(image: Image, pixels: Mask, axis: int) -> tuple[Array, Array]:
    """Return the means of some ``pixels`` along an axis, across any gaps, and their numbers."""
    number = pixels.sum(axis=axis)
    means = np.where(pixels, image, 0).sum(axis=axis) / np.maximum(number, 1)
    return _filled(means, number > 0), number


def _filled(values: Array, known: Mask) -> Array:
    places = np.arange(len(values))
    return np.interp(places, places[known], values[known]) if known.any() else 0 * places


def bias_profile(
    before: Array, zeros: Array, errors: Array, means: tuple[Array, float] | None = None
) -> tuple[Array, float]:
    """
    Return the bias of each column or row, and the variance of its error.

    ``zeros`` and ``means`` were measured with the profile ``before`` taken off. Each octave of
    spatial frequency is kept only as far as it stands above the noise, which would otherwise be
    printed on every result. Under light the ``means``, which come with their variance, are far
    more precise than the zeros. Those then tell what share of each octave of them is bias.
    """
    seen = np.isfinite(errors)
    if seen.sum() < 2:
        return before, 0.0
    seen &= errors < _POOR_LINE * np.median(errors[seen])
    measured, noise = before + _filled(zeros, seen), float(np.mean(errors[seen] ** 2))
    explained, doubt = np.zeros(len(before)), 0.0
    if means is not None:
        explained, doubt = _share_of(before + means[0], means[1], measured, noise)
    measured = measured - explained
    measured -= measured.mean()

    smooth, variance = _wiener(measured, noise)
    # A single bad line is weak in every octave.
    limits = critical_sigmas(2 * len(measured)) * np.maximum(errors, math.sqrt(noise))
    if (lone := seen & (np.abs(measured - smooth) > limits)).any():
        smooth, variance = _wiener(np.where(lone, smooth, measured), noise)
        smooth[lone] = measured[lone]
    smooth = smooth + explained
    if not smooth.any():
        # Both are guesses at the same structure, which was too faint to find.
        return smooth, max(variance, doubt)
    # A line that was not measured may differ from its neighbours as the others do.
    doubt += np.mean(~seen) * np.mean(np.diff(smooth[seen]) ** 2) / 2 if seen.sum() > 1 else 0
    return smooth - smooth.mean(), float(variance + doubt)


def _octaves(length: int) -> tuple[Array, Array]:
    """Return where each octave of a cosine transform starts, and its number of terms."""
    edges = 2 ** np.arange(math.ceil(math.log2(length)))
    return edges, np.diff([*edges, length])


def _wiener(profile: Array, noise: float) -> tuple[Array, float]:
    spectrum, (edges, sizes) = fft.dct(profile, norm="ortho"), _octaves(len(profile))
    power = np.add.reduceat(spectrum**2, edges) / noise
    # Structure may be smooth, or spread over all octaves.
    if not is_rare(np.append(power, power.sum()), np.append(sizes, sizes.sum()), len(edges)).any():
        # What stands over two errors above the noise may be there all the same.
        excess = power.sum() - sizes.sum() - 2 * math.sqrt(2 * sizes.sum())
        return np.zeros(len(profile)), noise * max(float(excess), 0) / len(profile)
    weights = 1 - sizes / np.maximum(power, sizes)
    spectrum[1:] *= np.repeat(weights, sizes)
    return fft.idct(spectrum, norm="ortho"), noise * float(weights @ sizes) / len(profile)


def _share_of(means: Array, scatter: float, zeros: Array, noise: float) -> tuple[Array, float]:
    """Return the part of the ``means`` that the ``zeros`` have too, and its error's variance."""
    guide, target = fft.dct([means, zeros], norm="ortho")
    edges, sizes = _octaves(len(means))
    # The means' own ``scatter`` is in the zeros too, and says nothing.
    total, product = (np.add.reduceat(guide * other, edges) for other in (guide, target))
    kept = is_rare(total / scatter, sizes, len(edges))
    power, product = (np.where(kept, each - sizes * scatter, 0) for each in (total, product))
    # Each octave is all light, all bias, or with a like chance anything between.
    shares = np.linspace(0, 1, 201)[:, None]
    prior = np.where(shares % 1 == 0, len(shares) - 2, 1)
    evidence = np.log(prior / prior.sum()) + (shares * product - shares**2 * power / 2) / noise
    chances, odds = special.softmax(evidence, axis=0), special.logsumexp(evidence, axis=0).sum()
    # Chance gives odds of k for a bias less often than once in k.
    if odds < -math.log(FALSE_ALARM):
        # An octave that is plainly light says nothing against a bias in the others.
        likely = special.expit(odds - kept.sum() * math.log(prior[0, 0] / prior.sum()))
        return 0 * means, float(likely * (chances * shares**2).sum(axis=0) @ power) / len(means)
    share = (chances * shares).sum(axis=0)
    doubt = (chances * (shares - share) ** 2).sum(axis=0) @ power + (
        kept * share**2
    ) @ sizes * scatter
    weights = np.repeat(share * power / (total + 1e-30), sizes)
    return fft.idct(guide * np.r_[0, weights], norm="ortho"), float(doubt) / len(means)


def charge_profile(means: Array, samples: Array, variance: float, floor: float) -> Array:
    """
    Return the smooth part of the ``means`` of lines, or zeros if they are level.

    Each has some ``samples`` of this ``variance``, and a further variance ``floor``.
    """
    weights = (samples > 0) / np.sqrt(variance / np.maximum(samples, 1) + floor)
    degree = min(_CHARGE_DEGREE, int(np.count_nonzero(samples)) - 1)
    if degree < 1:
        return np.zeros(len(means))
    basis = legendre.legvander(np.linspace(-1, 1, len(means)), degree)
    orthonormal, triangle = np.linalg.qr(basis * weights[:, None])
    pulls = orthonormal.T @ (means * weights)
    significant = np.flatnonzero(is_rare(pulls[1:] ** 2, trials=degree))
    if not significant.size:
        return np.zeros(len(means))
    pulls[significant[-1] + 2 :] = 0
    return basis @ np.linalg.solve(triangle, pulls)
