"""Finding the field again, anywhere on the detector, by the pattern of its stars."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from emccdproc._utils import Array, Image, Positions
from emccdproc._utils.significance import critical_sigmas
from emccdproc.photometry.fixes import SAME_LIGHT
from emccdproc.photometry.guide_windows import Cutter, fill_gaps, significance, spikes
from emccdproc.photometry.guides import Guides, local_peaks, refined, star_like

# So many of the brightest sources are compared, and the brightest few of them propose the shifts.
_MOST_SOURCES, _PROPOSERS = 30, 8
# The sky is the mean of a box of so many widths, which takes a tenth off a star's score.
_SKY_BOX = 11
# A star has at least this share of its score in each half of the frames. A cosmic ray has none.
_LEAST_SHARE = 0.15
# A source that was this many times over the limit is not missed by chance.
_SURE = 2.0
# One with this share of the limit shows by some four standard errors, where its place is known.
_NEARLY = 0.6
# So many widths from its peak, a star's score has fallen to a tenth.
_WINGS = 3


@dataclass(frozen=True)
class Sources:
    """The stars of some frames, brightest first, without the offsets that the frames were given."""

    places: Positions
    #: The score in one frame, and the least that would have been noticed.
    light: Array
    limit: float
    #: The least and the greatest place that is well on the detector.
    bounds: Positions
    #: The scores for one frame, in an image whose pixels lie at the places plus the ``origin``.
    image: Image
    origin: Array

    def light_at(self, places: Positions) -> Array:
        """Return the score for one frame at some places, whether they hold a source or not."""
        return np.asarray(ndimage.map_coordinates(self.image, (places + self.origin).T, order=1))

    def with_known(self, places: Positions, light: Array, width: float) -> Self:
        """Add those of some stars that are not among the sources yet."""
        new = (np.linalg.norm(places[:, None] - self.places, axis=-1) > _WINGS * width).all(axis=1)
        new &= light > 0
        places, light = np.vstack([self.places, places[new]]), np.append(self.light, light[new])
        return replace(self, places=places, light=light)

    def with_faint(self, later: Self, width: float) -> Self:
        """Add the ``later`` sources that were in their places already, but went unnoticed."""
        light = self.light_at(later.places)
        new = (SAME_LIGHT * light > np.maximum(later.light, self.limit)) & (
            light < _SURE * self.limit
        )
        return self.with_known(later.places[new], light[new], width)


def find_sources(cutter: Cutter, start: int, stop: int, width: float) -> Sources:
    """Return the stars that last through some frames."""
    middle, origin = (start + stop + 1) // 2, cutter.given[start]
    spans = [(start, middle), (middle, stop)] if middle < stop else [(start, stop)]
    halves = [_scores(cutter, *span, origin, width) for span in spans]
    image, noise = (np.sum(each, axis=0) for each in zip(*halves, strict=True))
    padded, limit = np.pad(image, 1), critical_sigmas(image.size)
    y, x = np.nonzero(local_peaks(padded) & (image > limit * np.sqrt(noise)))
    scores = image[y, x]
    sigmas = significance(scores, noise[y, x], width)
    real = (sigmas > limit) & star_like(image, y, x, width)
    for half, _ in halves:
        real &= half[y, x] > _LEAST_SHARE * scores
    best = np.flatnonzero(real)[np.argsort(-scores[real])[:_MOST_SOURCES]]
    places = refined(padded, y[best] + 1, x[best] + 1) - 1 - origin
    # The least score is read off a ladder that spans all that a detector can hold.
    ladder = np.geomspace(1e-2, 1e6, 200)
    least = np.interp(limit, significance(ladder, noise.mean(), width), ladder)
    least = max(least, scores[best[-1]]) if len(best) == _MOST_SOURCES else least
    # Noise may split the top of a wide star in two.
    same = np.linalg.norm(places[:, None] - places, axis=-1) < 2 * width
    own = ~np.tril(same, -1).any(axis=1)
    places, best = places[own], best[own]
    bounds = np.array([(width, width), np.array(image.shape) - 1 - width]) - origin
    count = stop - start
    return Sources(
        places, scores[best] / count, float(least) / count, bounds, image / count, origin
    )


def _scores(
    cutter: Cutter, start: int, stop: int, origin: Array, width: float
) -> tuple[Image, Image]:
    """Return the filtered sum of some frames, moved to the ``origin``, and its variance."""
    calibration, n_frames = cutter.calibration, stop - start
    zero = calibration.baseline.zero + calibration.baseline.offsets
    zero = np.where(np.isnan(calibration.cosmic_limits), np.nan, zero).astype(np.float32)
    total = np.zeros(zero.shape, np.float32)
    for chunk in cutter.reader.frames(start, stop):
        moves = np.rint(origin - cutter.given[chunk.index]).astype(int)
        for move in np.unique(moves, axis=0):
            samples = calibration.samples(chunk[(moves == move).all(axis=1)])
            light = (samples - zero) / np.float32(calibration.grid.noise.gain)
            if np.isnan(light.min()):
                fill_gaps(light)
            total += np.roll(light.sum(axis=0), move, (0, 1))
    box = 2 * math.ceil(_SKY_BOX * width / 2) + 1
    framed = np.pad(total, 1, "reflect" if min(total.shape) > 1 else "edge")
    places, beside = spikes(framed, n_frames * cutter.dark_noise)
    framed.reshape(-1)[places] = beside
    total = framed[1:-1, 1:-1]
    sky = ndimage.uniform_filter(total, box)
    image = ndimage.gaussian_filter(total - sky, width, mode="constant", truncate=3)
    # The level may understate the noise, since the zero of each frame is not known here.
    # Stars swell both of these measures of it, but seldom both at once.
    measured = 2 * float(np.median((np.minimum(total - sky, 0) ** 2).mean(axis=1)))
    steps = float(np.median((np.diff(framed, axis=0) ** 2).mean(axis=1))) / 2
    noise = np.maximum(cutter.sky_noise(sky, n_frames), min(measured, steps))
    return image * (2 * math.sqrt(math.pi) * width), noise


def match(
    before: Sources, now: Sources, guides: Guides, centre: Array
) -> tuple[Array, Positions] | None:
    """
    Return how far the field has moved, and the former places of stars to guide on instead.

    The guides were at ``centre`` before. Staying in place wins unless a move fits better.
    """
    if not len(before.places) or not len(now.places):
        return None
    close = max(1.5 * guides.width, 2.0)
    before = before.with_faint(now, guides.width)
    steps = now.places - before.places[:, None]
    ratios = now.light / before.light[:, None]
    from_guides = np.linalg.norm(before.places[:, None] - guides.stars - centre, axis=-1).min(1)
    is_guide = from_guides < close
    each = np.arange(len(steps))
    best, most = None, 0.0
    proposed = steps[(each < _PROPOSERS) | is_guide, : 2 * _PROPOSERS].reshape(-1, 2)
    for step in proposed[np.argsort(np.hypot(*proposed.T))]:
        distances = np.linalg.norm(steps - step, axis=-1)
        partner, paired = distances.argmin(axis=1), distances.min(axis=1) < close
        ratio = ratios[each, partner][paired]
        # Cloud dims all stars alike, but it takes two of them to show that.
        cloud = float(np.median(ratio)) if len(ratio) > 1 else 1.0
        alike = np.abs(np.log(ratio / cloud)) < math.log(SAME_LIGHT)
        moved = before.places + step
        on_chip = ((moved > now.bounds[0]) & (moved < now.bounds[1])).all(axis=1)
        # A star near the limit may go unnoticed, but it still leaves light in its place.
        due = on_chip & ~paired & (before.light * cloud > now.limit * _NEARLY)
        there = SAME_LIGHT * now.light_at(moved) > before.light * cloud
        missing, confirmed = due & ~there, due & there & (before.light * cloud < _SURE * now.limit)
        distance = float(np.hypot(*step))
        # The guides may be in eclipse, so their absence does not count against a small move.
        missing &= ~is_guide | (distance > guides.reach)
        if distance < close:
            merit = paired.sum() + 0.5
        elif len(ratio) > 1:
            merit = alike.sum() - missing.sum()
            merit = merit if alike.sum() > 1 else 0
        else:
            alone = len(before.places) == len(now.places) == 1
            fits = alike[0] or (alone and (ratio[0] > 1 or distance < guides.reach))
            rival = (np.hypot(*(guides.rivals() - step).T) < _WINGS * guides.width).any()
            telling = confirmed.any() or (not rival and (on_chip & is_guide).any())
            merit = (fits and telling and not missing.any()) * (1 + confirmed.sum())
            # Of two stars that could be the one seen, the nearer or the more alike is believed.
            likeness = 1 - abs(math.log(ratio[0] / cloud)) / math.log(SAME_LIGHT)
            merit *= 1 + (max(likeness, 0) + (distance < guides.reach / 2)) / 5
        if merit > most:
            best, most = (np.median(steps[each, partner][paired], axis=0), paired), merit
    if best is None:
        return None
    step, paired = best
    needed = not (paired & is_guide).any()
    return step, before.places[paired & (from_guides > _WINGS * guides.width) & needed]
