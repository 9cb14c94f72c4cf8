"""From the fringes to the companion: its side, its true offset and its flux ratio."""

import itertools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage, special

from emccdproc._utils import Array, Cube, Image
from emccdproc.lucky.detection import Detection
from emccdproc.lucky.fringes import Fringes
from emccdproc.lucky.spectrum import Spectra, padded
from emccdproc.lucky.windows import frequencies

#: The side is settled from so many standard errors, so that under one in 700 is wrong.
SIDE_SIGMAS = 3.0
# The ratios for which the visibility is tabulated.
_RATIOS = np.linspace(0, 1, 1001)
# The map of speckles is used if their sum is known to one part in so many.
_SHOWING = 5
# Light wraps if this share of the lost twins are found at the opposite edge. In simulations the
# filter carried up to half of them across where it did not, and all were there where it did.
_WRAPS = 0.7
# Speckles go as the square of the light, so under 1% of them lie where it is below this share of
# its peak. It is judged after smoothing over so many pixels.
_LIT, _SMOOTHING = 0.04, 2.0


@dataclass(frozen=True)
class Companion:
    """The fainter star, as seen from the brighter."""

    #: Its (dy, dx), and rows whose squares add up to their variances.
    offset: Array
    deviations: Array
    ratio: float
    ratio_error: float
    #: The standard errors by which this side is preferred to the opposite one.
    side_sigmas: float

    @classmethod
    def unknown(cls) -> Self:
        """Return the companion of a star that has none."""
        return cls(np.full(2, np.nan), np.full((1, 2), np.nan), math.nan, math.nan, math.nan)

    @classmethod
    def of(cls, found: Detection, spectra: Spectra, weights: Image) -> Self:
        """Interpret a pair. The ``weights`` are those of the filter with which the pass ran."""
        model = found.model
        offset, visibility = model.pair[:2], float(model.pair[2])
        left = found.remainder
        # Errors from few groups are widened to the deviation of Student's t. The variance of
        # the search, which is their floor, has been widened already.
        freedom = len(model.band.deviations) - 1
        widening = freedom / (freedom - 2)
        deviations = model.pair_deviations(left.at(left.excess_variance, offset) / widening)
        deviations *= math.sqrt(widening) * left.misfit(math.hypot(*offset))
        side = _side(spectra, offset, model.band.shape)
        sign = math.copysign(1, side)
        offset, wrapped = _unwrapped(sign * offset, model, spectra, weights)
        ratio, ratio_error = _ratio(visibility, deviations[:, 2], offset, wrapped, spectra)
        sigmas = -special.ndtri(max(special.stdtr(freedom, -abs(side)), np.finfo(float).tiny))
        return cls(offset, sign * deviations[:, :2], ratio, ratio_error, float(sigmas))


def _phases(shape: tuple[int, int], offset: Array) -> Image:
    ky, kx = frequencies(shape)
    return 2 * np.pi * (ky * offset[0] + kx * offset[1])


def _side(spectra: Spectra, offset: Array, shape: tuple[int, int]) -> float:
    """
    Return Student's t for the companion to lie at the offset, and not opposite.

    Frames that are stacked on every speckle, by the square of its brightness, show the companion
    with r and its mirror image with r**2. The noise adds the same to both.
    """
    difference = np.tensordot(spectra.skew, -np.sin(_phases(shape, offset)))
    mean, deviations = spectra.mean_and_deviations(difference)
    return float(mean / error) if (error := np.linalg.norm(deviations)) else 0.0


def _unwrapped(
    offset: Array, model: Fringes, spectra: Spectra, weights: Image
) -> tuple[Array, float]:
    """
    Return the true offset, and the share of the twins that lie a whole window away from it.

    Fringes cannot tell apart offsets that differ by the window's size, but those with zeros
    beside the window can.
    """
    band = model.band
    shape, wide = band.shape, padded(band.shape)
    mirrored = np.where(frequencies(wide)[1] % 0.5 == 0, 0.5, 1.0)
    padded_power = mirrored * spectra.padded_power * math.prod(shape) / math.prod(wide)
    jumps = -np.copysign(shape, offset) * np.array(list(itertools.product((0, 1), repeat=2)))
    heights = np.array([np.sum(padded_power * np.cos(_phases(wide, offset + j))) for j in jumps])
    circular = np.sum(spectra.power.sum(axis=0) * weights**2 * np.cos(_phases(shape, offset)))
    twins = band.n_frames * model.pair[2] / 2 * np.sum(model.transfer * weights[band.chosen] ** 2)
    wrapped = float((circular - heights[0]) / twins) if twins > 0 else 0.0
    if wrapped > 0.5:
        return offset + jumps[heights.argmax()], 1 - wrapped
    return offset, wrapped


def _staying(size: int, moves: Array) -> Array:
    """Return, for each move, how much of each pixel of a row stays in the row."""
    places = np.arange(size) + moves[:, None]
    return np.clip(np.minimum(places + 1, size - places), 0, 1)


def _kept(speckles: Array, dy: Array, dx: Array) -> Array:
    """Return the speckles that stay in the window when they move by each dy and each dx."""
    # The map of speckles lacks the window's outermost pixels.
    down = _staying(speckles.shape[-2] + 1, dy)
    across = _staying(speckles.shape[-1] + 2, dx)[:, 1:-1]
    return (down[:, 1:] + down[:, :-1]) / 2 @ speckles @ across.T


def _lit_speckles(spectra: Spectra) -> Cube:
    """Return the maps of speckles where there is light. Elsewhere they hold only noise."""
    light = ndimage.gaussian_filter(spectra.light, _SMOOTHING)[1:, 1:-1]
    return spectra.speckles * (light - light.min() >= _LIT * np.ptp(light))


def _shares(kept: Array, speckles: Cube, spectra: Spectra) -> tuple[Array, Array] | None:
    """Return sums by group as shares of all speckles, and their deviations, if speckles show."""
    part, part_deviations = spectra.mean_and_deviations(kept)
    total, deviations = spectra.mean_and_deviations(speckles.sum(axis=(1, 2)))
    if not total > _SHOWING * np.linalg.norm(deviations):
        return None
    return part / total, (part_deviations - np.multiply.outer(deviations, part / total)) / total


def _ratio(
    visibility: float, deviations: Array, offset: Array, wrapped: float, spectra: Spectra
) -> tuple[float, float]:
    """
    Return the flux ratio r and its error.

    Only speckles whose twin is in the window too make fringes. So the visibility is 2 r times
    the brighter star's speckles that have a twin there, over all speckles of both stars.
    """
    whole = 2 * _RATIOS / (1 + _RATIOS**2)
    plain = _inverted(whole, visibility, math.hypot(*deviations))
    speckles = _lit_speckles(spectra)
    steps = np.arange(1, max(speckles.shape[1:]) / np.abs(offset).max() + 2)
    kept = np.diagonal(_kept(speckles, *np.outer(offset, steps)), axis1=1, axis2=2)
    if (shares := _shares(kept, speckles, spectra)) is None:
        return plain
    # The map holds the companion's speckles too, r**2 times as strong. A series takes them off.
    series = 2 * _RATIOS * (-(_RATIOS**2)) ** (steps[:, None] - 1)
    curve, curve_deviations = (each @ series for each in shares)
    at = max(round(plain[0] * (len(_RATIOS) - 1)), 1)
    dimming = 1 - curve[at] / whole[at]
    # Frames that were simulated by Fourier transforms lose no twins, because their light wraps.
    if wrapped > _WRAPS * abs(dimming) * (1 + _RATIOS[at] ** 2):
        return plain
    # Too low a ratio takes too little off the map, which would give the curve a second, false
    # crossing. But an edge can only dim the fringes.
    curve = np.minimum(curve, whole)
    at = round(_inverted(curve, visibility, 0)[0] * (len(_RATIOS) - 1))
    return _inverted(curve, visibility, math.hypot(*(deviations - curve_deviations[:, at])))


def _inverted(curve: Array, visibility: float, error: float) -> tuple[float, float]:
    """
    Return the ratio at which a curve reaches a visibility, and its error.

    Towards equal stars the curve levels off, so the error is taken from an interval. At a
    ratio of 1, that can only reach down.
    """
    curve = np.maximum.accumulate(curve)
    wanted = min(visibility, curve[-1]) + np.array([-error, 0, error])
    low, ratio, high = np.interp(wanted, curve, _RATIOS)
    return float(ratio), float(max(ratio - low, (high - low) / 2))


def shares_at(dy: Array, dx: Array, spectra: Spectra) -> Image:
    """Return the share of a faint companion's speckles that the window holds, by dy and dx."""
    speckles = _lit_speckles(spectra)
    shares = _shares(_kept(speckles, dy, dx), speckles, spectra)
    return np.ones((len(dy), len(dx))) if shares is None else np.minimum(shares[0], 1)
