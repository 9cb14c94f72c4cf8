"""What a camera does wrong, from the sums of its darks. Only what is clear is kept."""

import math

import numpy as np
from scipy import fft, ndimage, special

from emccdproc._utils import Array, Image, Mask
from emccdproc.bias.peak import ReadNoisePeaks

_LEAST_TRAIL = 0.005
_LEAST_HOT_RATE = 0.003


def are_clustered(moments: Array) -> bool:
    """Tell whether events spread over rows, as cosmic rays do and amplified electrons do not."""
    own, across = moments[:2, 1] / np.maximum(moments[:2, 0], 1)
    return bool(across > 0.15 * own > 0)


def has_sources(number: Image, outliers: Image, usable: Mask) -> bool:
    """Tell whether some patch has events far more often than the rest."""
    events, samples = (
        ndimage.uniform_filter(np.where(usable, layer, 0), 5, mode="constant").clip(0) * 25
        for layer in (outliers, number)
    )
    rates = (events / np.maximum(samples, 1))[usable]
    expected = samples * (np.median(rates) if rates.size else 0)
    # One cosmic ray may fill the patch, and so may a second.
    return bool((events > 2 * expected + 6 * np.sqrt(expected) + 0.02 * samples + 50).any())


def measure_trail(moments: Array) -> tuple[tuple[float, ...], int]:
    """
    Return the trail that is left in the samples, and its direction.

    Third cumulants see only the events: Gaussian read noise drops out of them, however
    it is correlated along the row.
    """
    number = np.maximum(moments[:, :1], 1)
    third, squares, second, mean, mixed = (moments[:, 1:] / number).T
    cumulants = third - second * mean - 2 * mean * mixed + 2 * mean**3
    noise = np.sqrt(np.maximum(squares - third**2, 0) / number[:, 0])
    if cumulants[0] <= 8 * noise[0]:
        return (), 1
    # Light that neighbours share shows across the rows too, and a trail does not.
    shares = (cumulants[2:] - cumulants[1]) / cumulants[0]
    errors = np.hypot(noise[2:], noise[1]) / cumulants[0]
    side = 0 if shares[0] >= shares[2] else 2
    first, further = shares[side : side + 2] * (1 + shares[side] ** 3)
    # A trail fades. What does not is light, or the tails of cosmic rays.
    if first < max(4 * errors[side], _LEAST_TRAIL) or further > 0.6 * first + 4 * errors[side + 1]:
        return (), 1
    if first + abs(further) > 0.38:
        raise ValueError(
            f"Each event leaves {first:.0%} of itself in the next pixel, too much to undo. If the "
            "frames were interpolated, pass the raw frames; otherwise read the camera more slowly."
        )
    clear = abs(further) > max(4 * errors[side + 1], _LEAST_TRAIL)
    return ((float(first), float(further)) if clear else (float(first),)), 1 - side


def measure_profile(before: Array, peaks: ReadNoisePeaks) -> tuple[Array, float]:
    """
    Return the bias of each column or row, and the variance of its error.

    Each octave of spatial frequency is kept only as far as it stands above the darks'
    own noise, which would otherwise be printed on every result.
    """
    seen = np.isfinite(peaks.error)
    if seen.sum() < 2:
        return before, 0.0
    seen &= peaks.error < 3 * np.median(peaks.error[seen])
    places = np.arange(len(before))
    measured = before + np.interp(places, places[seen], peaks.centre[seen])
    measured -= measured.mean()
    noise = float(np.mean(peaks.error[seen] ** 2))

    smooth, variance = _wiener(measured, noise)
    # A single bad line is weak in every octave.
    lone = np.abs(measured - smooth) > 4.5 * math.sqrt(noise)
    if lone.any():
        smooth, variance = _wiener(np.where(lone, smooth, measured), noise)
        smooth[lone] = measured[lone]
    return smooth - smooth.mean(), variance


def _wiener(profile: Array, noise: float) -> tuple[Array, float]:
    spectrum = fft.dct(profile, norm="ortho")
    edges = 2 ** np.arange(math.ceil(math.log2(len(profile))))
    sizes = np.diff([*edges, len(profile)])
    power = np.add.reduceat(spectrum**2, edges) / noise
    chance = special.chdtrc(sizes, power)
    # Once there is any structure, weaker evidence for more of it will do.
    kept = (chance < 0.05) & (chance.min() < 1e-5)
    weights = np.where(kept, 1 - sizes / np.maximum(power, sizes), 0.0)
    spectrum[1:] *= np.repeat(weights, sizes)
    return fft.idct(spectrum, norm="ortho") * kept.any(), noise * (weights @ sizes) / len(profile)


def find_hot_pixels(number: Image, outliers: Image, usable: Mask) -> Mask:
    """Flag pixels that leave the bias far more often than the pixels beside them."""
    rate = outliers / np.maximum(number, 1)
    typical = float(np.minimum(outliers, np.median(outliers[usable]) * 2 + 3)[usable].sum())
    typical /= max(float(number[usable].sum()), 1.0)
    # A star has lit neighbours both ways; a hot column has them only one way.
    beside = np.min([ndimage.correlate1d(rate, [0.5, 0, 0.5], n, mode="mirror") for n in (0, 1)], 0)
    ordinary = np.maximum(1.5 * typical + _LEAST_HOT_RATE, 4 * beside)
    suspects = outliers > np.maximum(ordinary * number, 2)
    trials = number[suspects].astype(int)
    chance = special.bdtrc(outliers[suspects] - 1, trials, np.minimum(ordinary[suspects], 1))
    suspects[suspects] = chance < 0.01 / rate.size
    return suspects & usable
