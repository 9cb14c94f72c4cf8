"""From the fringes to the companion: its side, its true offset and its flux ratio."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import ndimage, special

from emccdproc._utils import Array, Cube, Image
from emccdproc._utils.significance import critical_sigmas
from emccdproc.lucky.detection import Detection
from emccdproc.lucky.fringes import Fringes
from emccdproc.lucky.spectrum import Spectra, frequencies, padded

#: The side is settled from so many standard errors, so that under one in 700 is wrong.
SIDE_SIGMAS = 3.0
# The ratio and the share of twins depend on each other so weakly that so many rounds settle both.
_ROUNDS = 3
# Speckles go as the square of the light, so under 1% of them lie where it is below this share of
# its peak. It is judged after smoothing over so many pixels.
_LIT, _SMOOTHING = 0.04, 2.0


def ratio_of(visibility: Any, share: Any = 1.0) -> Any:
    """
    Return the flux ratio r, at most 1, for which the visibility is 2 r f / (1 + r**2 f).

    The share f of the brighter star's speckles have their twin within the window.
    """
    share = np.maximum(share, np.finfo(np.float32).tiny)
    visibility = np.clip(visibility, 0, 2 * share / (1 + share))
    return visibility / (share + np.sqrt(np.maximum(share**2 - share * visibility**2, 0)))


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
        deviations = model.pair_deviations(left.at(left.excess_variance, offset))
        deviations *= left.misfit(math.hypot(*offset))
        freedom = len(deviations) - 1
        side = _side(spectra, offset, model.band.shape)
        sign = math.copysign(1, side)
        offset, wrapped = _unwrapped(sign * offset, model, spectra, weights)
        ratio, speckles = float(ratio_of(visibility)), _lit_speckles(spectra)
        for _ in range(_ROUNDS):
            share, share_deviations = _share_of_twins(spectra, speckles, offset, ratio)
            # Frames that were simulated by Fourier transforms lose nothing: their light wraps.
            if wrapped > (1 - share) / 2 > 0:
                share, share_deviations = 1.0, 0 * share_deviations
            ratio = float(ratio_of(visibility, share))
        # Errors from few groups are widened to the deviation of Student's t.
        widening = math.sqrt(freedom / (freedom - 2))
        slope = 2 * ratio / (1 + ratio**2 * share) ** 2
        error = widening * float(np.linalg.norm(deviations[:, 2] - slope * share_deviations))
        # Towards equal stars the visibility levels off, so the ratio's error is taken from an
        # interval. At 1 the interval can only reach down.
        visibility = min(visibility, 2 * share / (1 + share))
        low, high = ratio_of(visibility + np.array([-error, error]), share)
        ratio_error = float(max(ratio - low, (high - low) / 2))
        sigmas = -special.ndtri(max(special.stdtr(freedom, -abs(side)), np.finfo(float).tiny))
        return cls(offset, sign * widening * deviations[:, :2], ratio, ratio_error, float(sigmas))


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
    return float(mean / np.linalg.norm(deviations))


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


def _share(kept: Array, whole: Array, spectra: Spectra) -> tuple[Array, Array]:
    """Return the share that is kept and its deviations. It is 1 if the speckles do not show."""
    (part, part_deviations), (total, deviations) = map(spectra.mean_and_deviations, (kept, whole))
    if not total > critical_sigmas() * np.linalg.norm(deviations):
        return np.ones_like(part), 0 * part_deviations
    return part / total, (part_deviations - np.multiply.outer(deviations, part / total)) / total


def _share_of_twins(
    spectra: Spectra, speckles: Cube, offset: Array, ratio: float
) -> tuple[float, Array]:
    """Return the share of the brighter star's speckles whose twin lies within the window."""
    # The map holds the companion's speckles too, r**2 times as strong. A series takes them off.
    steps = np.arange(math.ceil(max(speckles.shape[1:]) / np.abs(offset).max()) + 2)
    kept = np.diagonal(_kept(speckles, *np.outer(offset, steps)), axis1=1, axis2=2)
    series = (-(ratio**2)) ** steps[:-1]
    share, deviations = _share(kept[:, 1:] @ series, kept[:, :-1] @ series, spectra)
    return float(share), deviations


def shares_at(dy: Array, dx: Array, spectra: Spectra) -> Image:
    """Return the share of a faint companion's speckles that the window holds, by dy and dx."""
    speckles = _lit_speckles(spectra)
    return np.minimum(_share(_kept(speckles, dy, dx), speckles.sum(axis=(1, 2)), spectra)[0], 1)
