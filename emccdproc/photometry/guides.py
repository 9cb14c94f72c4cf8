"""Choosing the stars to guide on."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from emccdproc._utils import Array, Mask, Positions
from emccdproc._utils.significance import critical_sigmas
from emccdproc.photometry.guide_windows import Cutter, significance

#: The most frames whose windows are held, and pooled, at once.
LONGEST_BATCH = 512
# The deviations of the filters that are tried. A star between two of them loses under 1%.
_WIDTHS = 1.22 ** np.arange(9)
# So many frames show the range of a jitter, and few drifts smear them.
_FIRST_FRAMES = 16
# At this significance a star's place is known to a sixth of its width.
_WELL_SEEN = 9.0
# Further stars add little to the brightest few, and each costs as much time. A star is bright if
# it is well seen in each frame.
_GUIDES_IF_BRIGHT, _GUIDES_IF_FAINT = 2, 4
# A star is sought no further than this from the middle of its aperture, in pixels.
_FURTHEST = 12.0
# The look goes so many pixels beyond the aperture, to show the sky and the neighbours.
_SURROUNDINGS = 10
# The places, widths and lengths that one look tries amount to about so many independent trials.
_TRIALS = 1000
# Beside a lesser guide, a star matters only with this share of the brightest guide's light.
_RIVAL = 0.3
# Two widths from its peak a star's score is 0.37 of it, and that of a ridge is still near 1.
_FALLEN = 0.55
# Stars that are this many widths apart pull each other's peaks by under a tenth of a width.
_APART = 4
# A neighbour of a peak counts as no less than this share of it, so that it has a logarithm.
_LEAST_SHARE = 0.02


def local_peaks(maps: Array) -> Mask:
    """Tell which places, but for the outermost, are higher than the four beside them."""
    inner = maps[..., 1:-1, 1:-1]
    peaks = (inner > maps[..., :-2, 1:-1]) & (inner >= maps[..., 2:, 1:-1])
    return peaks & (inner > maps[..., 1:-1, :-2]) & (inner >= maps[..., 1:-1, 2:])


def star_like(image: Array, y: Array, x: Array, width: float) -> Mask:
    """Tell which peaks fall away along every line through them, as a ridge or a disc does not."""
    result = np.ones(len(y), bool)
    for way in np.array([(1, 0), (0, 1), (0.5**0.5, 0.5**0.5), (0.5**0.5, -(0.5**0.5))]):
        sides = [np.array([y, x]) + (side * width * way)[:, None] for side in (-2, 2)]
        lower = np.minimum(*(ndimage.map_coordinates(image, at, order=1) for at in sides))
        result &= lower < _FALLEN * image[y, x]
    return result


def vertex(before: Array, middle: Array, after: Array) -> tuple[Array, Array]:
    """Return the place of the Gaussian through three values, and its inverse variance."""
    middle = np.maximum(middle, np.finfo(np.float32).eps)
    low, high = (np.log(np.maximum(each / middle, _LEAST_SHARE)) for each in (before, after))
    bend = np.maximum(-low - high, np.finfo(np.float32).eps)
    return np.clip((high - low) / (2 * bend), -1, 1), bend


def refined(image: Array, y: Array, x: Array) -> Positions:
    """Return the places of an image's peaks to a fraction of a pixel."""
    dy = vertex(image[y - 1, x], image[y, x], image[y + 1, x])[0]
    dx = vertex(image[y, x - 1], image[y, x], image[y, x + 1])[0]
    return np.column_stack([y + dy, x + dx])


@dataclass
class Guides:
    """The stars that are followed, brightest first."""

    #: Where each is when the first lies in the middle of its aperture.
    stars: Positions
    #: The inverse variance of each of those places, by axis.
    certainty: Array
    #: The deviation of the filter, and the steps from a guide to stars that could pass for it.
    width: float
    neighbours: Positions

    @property
    def reach(self) -> int:
        """How far a star is sought. The width includes the jitter, so this covers nearly all."""
        return math.ceil(3 * self.width) + 1

    @property
    def half(self) -> int:
        """How far a window reaches, so that its rim is clear of the star."""
        return self.reach + math.ceil(2 * self.width) + 1

    def rivals(self) -> Positions:
        """Return the steps that would take a guide to another star."""
        between = (self.stars[:, None] - self.stars).reshape(-1, 2)
        steps = np.concatenate([self.neighbours, between])
        return steps[np.hypot(*steps.T) > self.width]

    def adopt(self, stars: Positions) -> None:
        """Guide on some stars of the field as well."""
        self.stars = np.concatenate([self.stars, stars])
        self.certainty = np.concatenate([self.certainty, np.zeros_like(stars)])


@dataclass(frozen=True)
class Sighting:
    """The guides, and how they were first seen."""

    guides: Guides
    start: int
    centre: Array
    #: The square of the guides' significance in one frame.
    strength: float
    #: The middles of all the apertures, whether they showed a star or not.
    given: Positions


def first_sighting(
    cutter: Cutter, stars: Positions, radii: Array, report: Callable[[int], object]
) -> tuple[Sighting | None, bool]:
    """Find the guides in the first frames that show any, and tell if a star has only drifted in."""
    n_frames, radii = len(cutter.given), np.clip(radii, 2, _FURTHEST)
    start, length = 0, _FIRST_FRAMES
    beside: dict[int, Array] = {}
    clearest, sighting, drifted_in = 0.0, None, False
    while start < n_frames:
        stop = min(start + length, n_frames)
        seen, arrived = {}, {}
        for n, (star, radius) in enumerate(zip(stars, radii, strict=True)):
            look = _look(cutter, start, stop, star, radius)
            if look.place is None:
                if len(look.others):
                    beside.setdefault(n, look.others[np.hypot(*look.others.T).argmin()])
            # If a star beside an empty aperture has left its place, it may be the one inside now.
            elif n not in beside or (np.hypot(*(look.others - beside[n]).T) < 2 * look.width).any():
                seen[n] = look
            else:
                arrived[n] = look
        # Stars that arrive in two apertures at once are the given ones, and no passers-by.
        seen |= arrived if len(arrived) > 1 else {}
        drifted_in |= bool(arrived)
        best = max((look.sigmas for look in seen.values()), default=0.0)
        # More frames show less if the field has moved in them.
        if best > clearest:
            clearest, sighting = best, _sighting(stars, seen, start, stop)
        if best < _WELL_SEEN and length < LONGEST_BATCH and stop < n_frames:
            length *= 2
            continue
        if sighting:
            return sighting, False
        report(start := stop)
    return None, drifted_in


@dataclass(frozen=True)
class _Look:
    """What lies round one aperture, in steps from its middle."""

    place: Array | None
    width: float
    score: float
    sigmas: float
    others: Positions
    other_scores: Array


def _look(cutter: Cutter, start: int, stop: int, star: Array, radius: float) -> _Look:
    extent = math.ceil(radius) + _SURROUNDINGS
    windows = cutter.cut(start, stop, star[None], extent + 1).summed()
    limit, best = critical_sigmas(_TRIALS * (1 + start / LONGEST_BATCH)), None
    for width in _WIDTHS.tolist():
        image, noise = (each[0].sum(axis=0) for each in windows.scores(width, extent))
        y, x = np.nonzero(local_peaks(image))
        sigmas = significance(image[y + 1, x + 1], noise, width)
        y, x, sigmas = (each[sigmas > limit] for each in (y + 1, x + 1, sigmas))
        kept = star_like(image, y, x, width) if len(y) else y
        y, x, sigmas = (each[kept] for each in [y, x, sigmas])
        places, scores = refined(image, y, x) - extent, image[y, x]
        within = np.hypot(*places.T) <= radius
        if within.any():
            n = int(np.argmax(scores * within))
            if best and best.place is not None:
                # A wider filter that fits no better, or that takes in a neighbour, is too wide.
                merged = np.hypot(*(best.others - best.place).T) < _APART * width
                if scores[n] < best.score or merged.any():
                    break
            others = np.arange(len(places)) != n
            best = _Look(places[n], width, scores[n], sigmas[n], places[others], scores[others])
        elif best and best.place is not None:
            break
        elif best is None or len(places) > len(best.others):
            best = _Look(None, width, 0.0, 0.0, places, scores)
    assert best is not None
    return best


def _sighting(stars: Positions, seen: dict[int, _Look], start: int, stop: int) -> Sighting:
    chosen = sorted(seen, key=lambda n: -seen[n].sigmas)
    ample = seen[chosen[0]].sigmas ** 2 > _WELL_SEEN**2 * (stop - start)
    chosen = chosen[: _GUIDES_IF_BRIGHT if ample else _GUIDES_IF_FAINT]
    looks = [seen[n] for n in chosen]
    places, first = np.array([look.place for look in looks]), looks[0]
    neighbours = [
        (look.others - place)[(look is first) | (look.other_scores > _RIVAL * first.score)]
        for look, place in zip(looks, places, strict=True)
    ]
    # A given star that is too faint to see now may be all that is left in an eclipse.
    unseen = np.delete(stars, list(seen), axis=0) - stars[chosen[0]] - places[0]
    neighbours.append(unseen[np.hypot(*unseen.T) > _SURROUNDINGS])
    found = stars[chosen] + places - places[0]
    # Two apertures may hold the same star, which must not count twice.
    apart = np.linalg.norm(found[:, None] - found, axis=-1) > first.width
    own = ~np.tril(~apart, -1).any(axis=1)
    sigmas = np.array([look.sigmas for look in looks])[own]
    certainty = np.outer((sigmas / first.width) ** 2 / 4, [1, 1])
    guides = Guides(found[own], certainty, first.width, np.concatenate(neighbours))
    return Sighting(guides, start, places[0], float(sigmas @ sigmas) / (stop - start), stars)
