"""Finding the field again, anywhere on the detector, by the pattern of its stars."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from emccdproc._utils import Array, Image, Mask, Positions
from emccdproc._utils.significance import critical_sigmas
from emccdproc.photometry.guide_windows import Cutter, fill_gaps, shot_noise, significance, spikes
from emccdproc.photometry.guides import Guides, local_peaks, refined, star_like

# So many of the brightest sources are compared, and the brightest few of them propose the shifts.
_MOST_SOURCES, _PROPOSERS = 30, 8
# The sky is the mean of a box of so many widths, which takes a tenth off a star's score.
_SKY_BOX = 11
# A star has at least this share of its score in each half of the frames. A cosmic ray has none.
_LEAST_SHARE = 0.15
# Noise may give a faint ray that share, so each half must also show so many standard errors. Noise
# does that once in 160 times, and a star at the limit 9 times in 10.
_IN_EACH_HALF = 2.5
# So many widths from its peak, a star's score has fallen to a tenth.
_WINGS = 3
# A star of so many standard errors is as good a landmark as any brighter one.
_PLAIN = 10.0
# A shift is believed if it is so many times as likely as any other. A deeper search settles the
# rest, so caution costs little.
_DECISIVE = 100
# The guides go missing about so many times under cloud or by chance for each time that they jump.
_JUMP_ODDS = 5
# The transparencies that are tried run from thick cloud to a sky that has cleared, in steps of 20%.
_TRANSPARENCIES = np.geomspace(0.02, 8, 34)
# Seeing and the flat change a star's score by about this share, and thin cloud all stars' scores.
_UNSTEADY = 0.25
# The flat may not be known. Its bumps change the sky by about this share, and do not move.
_UNEVEN = 0.04
# These are the chances that a star changes by any amount. Given stars are watched because they do.
_GUIDE_CHANGES, _STAR_CHANGES = 0.05, 1e-3


@dataclass(frozen=True)
class Sources:
    """The stars of some frames, brightest first, without the offsets that the frames were given."""

    places: Positions
    #: The score in one frame.
    light: Array
    #: The number of frames, the sky's variance in the score of their sum, and the filter's width.
    n_frames: int
    noise: float
    width: float
    #: The score for one frame that a bump of the flat typically has, however many frames there are.
    bump: float
    #: The least and the greatest place that is well on the detector.
    bounds: Positions
    #: The scores for one frame, in an image whose pixels lie at the places plus the ``origin``.
    image: Image
    origin: Array

    def light_at(self, places: Positions) -> Array:
        """Return the score for one frame at some places, whether they hold a source or not."""
        return np.asarray(ndimage.map_coordinates(self.image, (places + self.origin).T, order=1))

    def covers(self, places: Positions) -> Mask:
        """Tell which places are well on the detector."""
        return np.all((places > self.bounds[0]) & (places < self.bounds[1]), axis=-1)

    def sigmas(self, light: Array) -> Array:
        """Return how clearly stars of some light would show."""
        noise = np.array(self.noise + (self.bump * self.n_frames) ** 2)
        return significance(np.maximum(light, 0) * self.n_frames, noise, self.width)

    def variance(self, light: Array) -> Array:
        """Return the variance with which some light is measured."""
        in_a_frame = self.noise / self.n_frames + shot_noise(self.width) * light
        return in_a_frame / self.n_frames + self.bump**2

    @property
    def worth(self) -> float:
        """How much the sources tell of where the field is."""
        return float(np.minimum(self.sigmas(self.light), _PLAIN).sum())

    def with_known(self, places: Positions) -> Self:
        """Add those of some stars that are not among the sources yet, however faint they are."""
        light = self.light_at(places)
        distances = np.linalg.norm(places[:, None] - self.places, axis=-1)
        new = (distances > _WINGS * self.width).all(axis=1) & (light > 0) & self.covers(places)
        # Two of them may be the same star.
        apart = np.linalg.norm(places[:, None] - places, axis=-1) > _WINGS * self.width
        new &= ~np.tril(~apart, -1).any(axis=1)
        places, light = np.vstack([self.places, places[new]]), np.append(self.light, light[new])
        return replace(self, places=places, light=light)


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
    for half, variance in halves:
        real &= half[y, x] > _LEAST_SHARE * scores
        real &= significance(half[y, x], variance[y, x], width) > _IN_EACH_HALF
    best = np.flatnonzero(real)[np.argsort(-scores[real])[:_MOST_SOURCES]]
    places = refined(padded, y[best] + 1, x[best] + 1) - 1 - origin
    # Noise may split the top of a wide star in two.
    same = np.linalg.norm(places[:, None] - places, axis=-1) < 2 * width
    own = ~np.tril(same, -1).any(axis=1)
    places, best = places[own], best[own]
    bounds = np.array([(width, width), np.array(image.shape) - 1 - width]) - origin
    count, usual = stop - start, float(noise.mean())
    # A photon of sky adds 2 to the variance, and an even light scores 2 sqrt(pi) times the width.
    sky = max(usual / count - cutter.dark_noise, 0) / 2
    bump = _UNEVEN * sky * 2 * math.sqrt(math.pi) * width
    light = scores[best] / count
    return Sources(places, light, count, usual, width, bump, bounds, image / count, origin)


def _scores(
    cutter: Cutter, start: int, stop: int, origin: Array, width: float
) -> tuple[Image, Image]:
    """Return the filtered sum of some frames, moved to the ``origin``, and its variance."""
    calibration, n_frames = cutter.calibration, stop - start
    zero = calibration.baseline.zero + calibration.baseline.offsets
    zero = np.where(np.isnan(calibration.cosmic_limits), np.nan, zero).astype(np.float32)
    summed = np.zeros(zero.shape)
    for chunk in cutter.reader.frames(start, stop):
        moves = np.rint(origin - cutter.given[chunk.index]).astype(int)
        for move in np.unique(moves, axis=0):
            samples = calibration.samples(chunk[(moves == move).all(axis=1)])
            light = (samples - zero) * cutter.per_adu
            if np.isnan(light.min()):
                fill_gaps(light)
            # In the sum, the sky would hide how sharp a cosmic ray is.
            for frame in light:
                np.put(frame, *spikes(frame, cutter.dark_noise))
            summed += np.roll(light.sum(axis=0, dtype=float), move, (0, 1))
    box = 2 * math.ceil(_SKY_BOX * width / 2) + 1
    framed = np.pad(summed.astype(np.float32), 1, "reflect" if min(zero.shape) > 1 else "edge")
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
    before: Sources, now: Sources, guides: Guides, centre: Array, expected: Array
) -> tuple[Array, Positions] | None:
    """
    Return how far the field has moved, and the former places of stars to guide on instead.

    The guides were at ``centre`` before, and have been followed from there by the ``expected``
    step. There is no answer if no step fits, or if the best is a jump and another is plausible.
    """
    if not len(before.places) or not len(now.places):
        return None
    # The places of a star near the limit differ by less than this between two images.
    close = max(1.5 * guides.width, 2.0)
    from_guides = np.linalg.norm(before.places[:, None] - guides.stars - centre, axis=-1).min(1)
    is_guide, each = from_guides < close, np.arange(len(from_guides))
    pairs = now.places - before.places[:, None]
    proposed = pairs[(each < _PROPOSERS) | is_guide, : 2 * _PROPOSERS].reshape(-1, 2)
    steps = np.vstack([proposed, expected])
    distances = np.linalg.norm(pairs - steps[:, None, None], axis=-1)
    partners = np.where(distances.min(axis=2) < close, distances.argmin(axis=2), -1)
    fits = np.array(
        [_fit(before, now, *one, is_guide) for one in zip(steps, partners, strict=True)]
    )
    # A jump is as likely to fall in one octave of length as in another.
    lengths = np.hypot(*(steps - expected).T) / close
    odds = fits - np.log1p(lengths**2) - math.log(_JUMP_ODDS) * (lengths > 1)
    best = int(odds.argmax())
    paired, others = partners[best] >= 0, np.hypot(*(steps - steps[best]).T) > 2 * close
    lead = odds[best] - odds[others].max(initial=-np.inf)
    # A jump that leaves no guide on the detector escapes the evidence against it, and is no use.
    sure = lead > math.log(_DECISIVE) and now.covers(guides.stars + centre + steps[best]).any()
    if fits[best] <= 0 or not paired.any() or (lengths[best] > 1 and not sure):
        return None
    step = np.median(pairs[each, partners[best]][paired], axis=0)
    needed = not (paired & is_guide).any()
    return step, before.places[paired & (from_guides > _WINGS * guides.width) & needed]


def _fit(before: Sources, now: Sources, step: Array, partners: Array, is_guide: Mask) -> float:
    """
    Return the log of the odds that two images show one field, moved by a step, and not two fields.

    Each source of either image counts for that as far as both images show it, and against it as
    far as its light departs from the transparency that suits all sources best.
    """
    paired, new = partners >= 0, np.ones(len(now.places), bool)
    new[partners[paired]] = False
    moved, former = before.places + step, now.places[new] - step
    old_light = np.append(before.light, before.light_at(former))
    new_light = np.append(
        np.where(paired, now.light[partners], now.light_at(moved)), now.light[new]
    )
    old_light, new_light = np.maximum(old_light, 0), np.maximum(new_light, 0)
    shared = np.append(paired | now.covers(moved), before.covers(former))
    # However bright a star is, it tells no more than that chance would hardly put one there.
    chance = len(now.places) * now.width**2 / now.image.size
    sigmas = np.minimum(before.sigmas(old_light), now.sigmas(new_light))
    support = np.minimum(sigmas**2 / 2, -math.log(chance))
    clear = _TRANSPARENCIES[:, None]
    mean = (new_light + clear * old_light) / 2
    variance = now.variance(mean) + clear**2 * before.variance(old_light) + (_UNSTEADY * mean) ** 2
    changes = np.where(np.append(is_guide, np.zeros(len(former))), _GUIDE_CHANGES, _STAR_CHANGES)
    misfit = np.minimum((new_light - clear * old_light) ** 2 / (2 * variance), -np.log(changes))
    # The transparency is mostly near what it was, but its distribution has long tails.
    cloud = np.log1p((np.log(_TRANSPARENCIES) / _UNSTEADY) ** 2)
    return float(((support - misfit) @ shared - cloud).max())
