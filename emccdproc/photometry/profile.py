"""The shape of the stars: their width, and the weights that suit a faint one."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from emccdproc._utils import Array, Image, PerFrame, Positions, Shape
from emccdproc._utils.significance import critical_sigmas
from emccdproc._utils.smoothing import smoothed

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
#: The variance that a pixel's own width adds to a star's.
_PIXEL = 1 / 12
#: The variance of a star of three pixels, which is assumed until one is measured.
USUAL_WIDTH = (3 / FWHM_PER_SIGMA) ** 2 + _PIXEL
# No window is narrower than a star of about one pixel.
_NARROWEST = 0.3
# A window settles to a hundredth in fewer rounds than these.
_ROUNDS, _SETTLED = 20, 0.01
# A star's width is good to a fifth at this significance, and so is a ratio to its flux.
_MEASURABLE = 2 * critical_sigmas()
# Positions that users give are good to about this variance, since some count pixels from 1.
_GIVEN = 0.5
# An aperture holds about so many independent places for a star.
_PLACES = 10
# No seeing changes the share of a star under its weights by more than this factor.
_MOST_CHANGE = 3


class Gaussian(NamedTuple):
    """The one that fits a star's mean image."""

    centre: Array
    #: Its variance along either axis.
    width: float
    #: The light under that Gaussian, over its error.
    significance: float

    @property
    def error(self) -> float:
        """The variance of its centre along either axis."""
        return 2 * self.width / self.significance**2

    def placed(self, given: Array) -> Array:
        """Return the best centre, if the star is also known to lie near a ``given`` one."""
        return given + (self.centre - given) * _GIVEN / (_GIVEN + self.error)


def squared_distances(centres: Positions, shape: Shape) -> Image:
    """Return those of each pixel of a flattened stamp from each of some ``centres``."""
    up, across = (
        (np.arange(size, dtype=np.float32) - centre[:, None].astype(np.float32)) ** 2
        for size, centre in zip(shape, centres.T, strict=True)
    )
    return (up[:, :, None] + across[:, None]).reshape(len(centres), -1)


def gaussians(centres: Positions, width: float, shape: Shape) -> Image:
    """Return a flattened stamp with a peak of 1 at each of some ``centres``."""
    return np.exp(squared_distances(centres, shape) * np.float32(-0.5 / width))


def fit_star(
    light: Image, variance: Image, start: Array, radius: float, known_width: float | None = None
) -> Gaussian | None:
    """Return the star within ``radius`` of a place, if there is one that can be measured."""
    centre, width, places = (
        start,
        known_width or USUAL_WIDTH,
        np.indices(light.shape).reshape(2, -1),
    )
    for _ in range(_ROUNDS):
        # Under a window of its own width, a Gaussian has half of its offset and of its variance.
        offsets = places - centre[:, None]
        squares = np.sum(offsets**2, axis=0)
        window = np.exp(-0.5 / width * squares)
        seen = window * light.ravel()
        significance = seen.sum() / math.sqrt(max(window**2 @ variance.ravel(), 1e-30))
        if significance <= 1:
            return None
        step = offsets @ seen / seen.sum()
        wanted = known_width or max(float(squares @ seen / seen.sum() - step @ step), _NARROWEST)
        centre, change, width = centre + step, abs(wanted / width - 1), wanted
        if np.hypot(*(centre - start)) > radius or 2 * math.sqrt(width) > min(light.shape) / 2:
            return None
        if max(change, np.abs(step).max()) < _SETTLED:
            break
    needed = critical_sigmas(_PLACES) if known_width else _MEASURABLE
    return Gaussian(centre, width, float(significance)) if significance > needed else None


class Reference(NamedTuple):
    """A bright star in each piece, from which the profile is taken."""

    shape: Shape
    centres: Positions
    aperture: Image
    #: Its photons above the sky, and what the frames around each piece predict of them.
    light: Image
    expected: Image
    #: The variance that sky and darkness give to a pixel.
    floor: PerFrame
    #: That of the sky which came off, which all pixels share.
    shared: PerFrame


_Weights = Callable[[Reference], Image]


def _ratio(references: list[Reference], top: _Weights, bottom: _Weights) -> tuple[Array, Array]:
    """
    Return the ratio of two weighted sums of the stars in each piece, and its variance.

    It is smoothed as far as the seeing allows. A faint star's own sum would make a noisy divisor,
    so the departure from the mean ratio is divided by the sum that is expected.
    """
    weights = [(top(star), bottom(star), star) for star in references]

    def total(of: Callable[[Image, Image, Reference], Image]) -> Array:
        return np.sum([of(*each).sum(axis=1, dtype=float) for each in weights], axis=0)

    def noise(each: Image, star: Reference) -> Image:
        own = each**2 * (2 * np.maximum(star.expected, 0) + star.floor[:, None])
        return np.asarray(own + each * each.sum(axis=1, keepdims=True) * star.shared[:, None])

    above, below = total(lambda a, _, s: a * s.light), total(lambda _, b, s: b * s.light)
    mean, expected = float(above.sum() / below.sum()), total(lambda _, b, s: b * s.expected)
    clear = np.maximum(expected, 0) ** 2 / total(lambda _, b, s: noise(b, s))
    divisor = expected + (below - expected) * clear / (clear + _MEASURABLE**2)
    divisor = np.where(divisor > 0, divisor, np.nan)
    variance = total(lambda a, b, s: noise(a - np.float32(mean) * b, s))
    return smoothed(mean + (above - mean * below) / divisor, variance / divisor**2)


def full_widths(references: list[Reference], width: float) -> PerFrame:
    """Return the FWHM in each piece, of stars whose mean image has the variance ``width``."""

    def window(star: Reference) -> Image:
        return gaussians(star.centres, width, star.shape)

    def moment(star: Reference) -> Image:
        return window(star) * squared_distances(star.centres, star.shape) / 2

    seen = _ratio(references, moment, window)[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        own = np.where(seen < width, seen * width / (width - seen), np.nan)
        return FWHM_PER_SIGMA * np.sqrt(own - _PIXEL)


def optimal_weights(
    references: list[Reference], width: float, contrast: float, centres: Positions, shape: Shape
) -> tuple[Image, Array]:
    """
    Return the weights that give a star's flux with least noise, and the variance of their scale.

    They are the profile over the variance (Naylor 1998), and the star's peak adds ``contrast``
    times the sky's variance. The Gaussian only shapes them. Their scale makes the references come
    out as in their apertures, so it is right for a profile of any shape.
    """

    def shaped(centres: Positions, shape: Shape) -> Image:
        profile = gaussians(centres, width, shape)
        return profile / (1 + np.float32(contrast) * profile)

    share, variance = _ratio(
        references, lambda star: shaped(star.centres, star.shape) * star.aperture,
        lambda star: star.aperture,
    )  # fmt: skip
    usual = np.median(share) if np.median(share) > 0 else np.nan
    share = np.clip(share, usual / _MOST_CHANGE, usual * _MOST_CHANGE)
    return (shaped(centres, shape) / share[:, None]).astype(np.float32), variance / share**2
