"""The search for a companion's fringes, and the choice between a pair and an elongated star."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft, ndimage, special

from emccdproc._utils import Array, Image
from emccdproc.lucky.band import Band
from emccdproc.lucky.fringes import SMEAR_REACH, Fringes

#: A companion counts as detected from so many standard errors, as is the custom.
DETECTION_SIGMAS = 5.0
# A peak that lies between the points of a map stands at most this much higher than they do.
_BETWEEN_POINTS = 1.15
# The noise of a map is averaged with a Gaussian of this many of its points, which is a speckle.
_POOLING = 4
# The maps have single precision, so a smaller share of any fringes than this counts as this.
_LEAST_LEFT = 1e-4
# A smear has about so many free parameters: its direction, and the boxes that are in use.
_SMEAR_FREEDOM = 4
# A departure from roundness of this logarithm is more than a telescope or its pixels make.
_LARGE_DEPARTURE = 0.5
# Noise alone may widen the errors or bring in a smear so often, since neither then does harm.
_HARMLESS = 0.05


@dataclass(frozen=True)
class Search:
    """Maps, by a companion's offset, of the fringes that a model leaves unexplained."""

    model: Fringes
    #: The offsets of the maps' points.
    dy: Image
    dx: Image
    #: The visibility that fits best, and its error, which is infinite inside one speckle.
    visibility: Image
    error: Image
    #: The visibility in units of its error, at every point.
    sigmas: Image
    #: The measured variance over that of independent frames and frequencies.
    excess_variance: Image
    #: So many points of a map share their noise.
    cell: float

    @classmethod
    def beside(cls, model: Fringes) -> Self:
        """Search what a fitted model leaves."""
        band, absorbed = model.band, model.absorbed
        template = model.transfer / model.sigma
        rows = np.vstack([band.power - model.power, band.deviations]) / model.sigma
        rows -= rows @ absorbed.T @ absorbed
        maps = band.cosine_sums(np.vstack([template, rows, absorbed]) * template)
        (squares, score), deviations, shared = np.split(maps, [2, len(rows) + 1])
        height, width = band.lag_shape
        doubled = squares[np.ix_(2 * np.arange(height) % height, 2 * np.arange(width) % width)]
        # The fit takes up a part of any fringes, and most of those of a very close pair.
        information = (squares[0, 0] + doubled) / 2 - np.einsum("nyx,nyx->yx", shared, shared)
        information = np.maximum(information, _LEAST_LEFT * squares[0, 0]).astype(float)
        variance = np.einsum("nyx,nyx->yx", deviations, deviations)
        excess = np.divide(*(_pooled(each) for each in (variance, information)))
        # Student's t allows for the noise of the noise, which matters when frames are few.
        cell = height * width * np.sum(template**4) / (2 * np.sum(template**2) ** 2)
        freedom = (len(deviations) - 1) * max(4 * np.pi * _POOLING**2 / cell, 1)
        widening = special.stdtrit(freedom, special.ndtr(DETECTION_SIGMAS)) / DETECTION_SIGMAS
        excess *= widening**2
        error = np.sqrt(excess / information)
        dy, dx = np.meshgrid(
            fft.fftfreq(height) * band.shape[0], fft.fftfreq(width) * band.shape[1], indexing="ij"
        )
        visibility = score / information
        resolved = np.where(np.hypot(dy, dx) * band.cutoff >= 1, error, np.inf)
        return cls(model, dy, dx, visibility, resolved, visibility / error, excess, float(cell))

    def peak(self, beyond: float = 1) -> tuple[float, float, float, float]:
        """Return the dy, dx, visibility and sigmas of the highest, ``beyond`` so many speckles."""
        sigmas = self.sigmas * (np.hypot(self.dy, self.dx) * self.model.band.cutoff >= beyond)
        at = np.unravel_index(sigmas.argmax(), sigmas.shape)
        return self.dy[at], self.dx[at], min(self.visibility[at], 1), float(sigmas[at])

    def at(self, values: Image, offset: Array) -> float:
        """Return the value of one of the maps at any (dy, dx)."""
        place = offset * self.sigmas.shape / self.model.band.shape
        return float(ndimage.map_coordinates(values, place[:, None], order=1, mode="grid-wrap")[0])

    @property
    def excess_near_star(self) -> float:
        """The excess variance where a smear shows, within two speckles of the star."""
        near = np.hypot(self.dy, self.dx) * self.model.band.cutoff < 2
        return float(np.median(self.excess_variance[near]))

    def misfit(self, separation: float) -> float:
        """
        Return the factor by which the map at a separation clearly scatters more than its errors.

        A pattern of the telescope's that the model lacks has troughs as well as peaks, whereas a
        further companion has only a peak.
        """
        speckle = 1 / self.model.band.cutoff
        ring = np.abs(np.hypot(self.dy, self.dx) - separation) <= speckle
        troughs = np.minimum(self.sigmas[ring & np.isfinite(self.error)], 0)
        # Opposite halves of the map are the same, and the troughs take up half of the rest.
        freedom = max(troughs.size / self.cell / 4, 1)
        chance = special.chdtri(freedom, _HARMLESS) / freedom
        return math.sqrt(max(2 * np.sum(troughs**2) / max(troughs.size, 1) - chance, 0) + 1)

    def pair(self) -> Fringes | None:
        """Return the fit of the likeliest companion, if it may be significant."""
        *start, sigmas = self.peak()
        if sigmas * _BETWEEN_POINTS < DETECTION_SIGMAS:
            return None
        return self.model.with_pair(*start).fitted()

    def significance(self, pair: Fringes, single: float, double: float) -> float:
        """Return the standard errors by which a pair's chi-square is below a single star's."""
        offset, visibility = pair.pair[:2], pair.pair[2]
        separation = math.hypot(*offset)
        if separation * pair.band.cutoff < 1 or visibility <= 0:
            return 0.0
        sigmas = math.sqrt(max(single - double, 0) / self.at(self.excess_variance, offset))
        return sigmas / self.misfit(separation)


def _pooled(values: Image) -> Image:
    return ndimage.gaussian_filter(values, _POOLING, mode="wrap", truncate=3, output=float)


@dataclass(frozen=True)
class Detection:
    """The model that explains a spectrum, and the search for a companion that it lacks."""

    model: Fringes
    significance: float
    remainder: Search


def detect(band: Band) -> Detection:
    """Fit one star or two, each round or smeared, and return the simplest that will do."""
    round_star = Fringes.round_star(band)
    search = Search.beside(round_star.with_departures().fitted())
    if (pair := search.pair()) is None:
        return Detection(search.model, search.peak()[-1], search)
    if np.abs(search.model.departures).max() > _LARGE_DEPARTURE:
        # They may have taken up the fringes of a close pair, and left a peak somewhere else.
        other = Search.beside(round_star).pair() or pair
        pair = min(pair, other.with_departures().fitted(), key=_chi_square)

    def needs_smear(plain: Fringes, smeared: Fringes) -> bool:
        gain = (plain.chi_square - smeared.chi_square) / search.excess_near_star
        return bool(gain > special.chdtri(_SMEAR_FREEDOM, _HARMLESS))

    star, axis = search.model, pair.long_axis()
    both = pair.smeared(axis)
    single, double = star.chi_square, pair.chi_square
    is_close = math.hypot(*pair.pair[:2]) * band.cutoff < SMEAR_REACH
    if is_close or needs_smear(pair, both):
        directions = [axis, math.atan2(*pair.pair[:2])][: 1 + is_close]
        smeared = min(map(star.smeared, directions), key=_chi_square)
        if needs_smear(star, smeared):
            # The first peak may have been the smear's, and the companion lie elsewhere.
            search = Search.beside(smeared)
            both = min(both, search.pair() or both, key=_chi_square)
        single, double = min(single, smeared.chi_square), min(double, both.chi_square)
    if needs_smear(pair, both):
        pair = both
    remainder = Search.beside(pair)
    significance = remainder.significance(pair, single, double)
    if significance >= DETECTION_SIGMAS:
        return Detection(pair, significance, remainder)
    return Detection(search.model, significance, search)


def _chi_square(model: Fringes) -> float:
    return model.chi_square
