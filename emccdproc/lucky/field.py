"""The guides that are learnt from a stack: a whole field of stars, or an extended object."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from emccdproc._utils import Array, Cube, Image
from emccdproc._utils.significance import SIGMA_PER_MEDIAN
from emccdproc.lucky.guide import CORRELATION, FIELD, Guide, within
from emccdproc.lucky.scene import Scene, batches, joined
from emccdproc.lucky.star import HALO_WIDTHS
from emccdproc.lucky.table import best
from emccdproc.lucky.windows import detail_of

#: The share of the frames that a stack is judged by, or a template made of.
BEST_SHARE = 0.3
#: But not fewer than so many, while there are frames.
FEWEST_BEST = 8
# A cluster of stars of five photons is sharp after so many rounds, and brighter ones sooner.
_ROUNDS = 4
# A round that raises the peaks by less than this factor is the last.
_SETTLED = 1.05
# A field's template is the detail that stands this many deviations above its noise.
_CLIP = 1.5
# The edges of an extended template fade over this share of it, and do not match the frame's own.
_TAPER = 1 / 6

#: Makes a template of a stack.
Recipe = Callable[[Image], Image]


def field_guide(scene: Scene, box: tuple[slice, slice], reach: int, sigma: float) -> Guide:
    """Return the guide that is all the stars in a ``box``, each weighted by its noise."""
    view = scene.view
    noise: Array = np.ones_like(view.long_exposure[box])
    if view.expected is not None:
        floor = view.expected.sky + view.expected.read_noise**2 / 2
        noise = np.sqrt(np.maximum(view.long_exposure[box], 0) + floor)

    def stars(stack: Image) -> Image:
        detail = detail_of(stack, 0.8 * sigma, HALO_WIDTHS * sigma) / noise
        spread = SIGMA_PER_MEDIAN * np.median(np.abs(detail - np.median(detail)))
        return np.asarray(np.maximum(detail - _CLIP * spread, 0) / noise)

    return _learnt(FIELD, scene, box, reach, stars)


def extended_guide(scene: Scene, box: tuple[slice, slice], reach: int, sigma: float) -> Guide:
    """Return the guide that is the detail of an object, from the scale ``sigma`` up."""
    taper = np.outer(*(_faded(size) for size in scene.view.long_exposure[box].shape))

    def surface(stack: Image) -> Image:
        detail = detail_of(stack, sigma, (HALO_WIDTHS + 1) * sigma)
        return np.asarray(taper * (detail - np.average(detail, weights=taper)))

    return _learnt(CORRELATION, scene, box, reach, surface)


def _faded(size: int) -> Array:
    edge = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(edge / max(_TAPER * size / 2, 1), 1)) ** 2


def best_share(peaks: Array) -> Array:
    """Return the frames that a stack is made of while a guide is learnt."""
    return np.flatnonzero(best(peaks, max(BEST_SHARE, FEWEST_BEST / max(len(peaks), 1))))


def _learnt(name: str, scene: Scene, box: tuple[slice, slice], reach: int, recipe: Recipe) -> Guide:
    """Start from the long exposure, and match each half of the frames with the other's stack."""
    shape, start = scene.view.long_exposure[box].shape, np.array([box[0].start, box[1].start])
    still, blank = reach + 1, np.zeros((2, *shape), np.float32)
    allowed = within(np.array([reach, reach]))
    guide = Guide(name, blank, np.array(shape) // 2, start - still, allowed, scene.drifts)
    every = list(batches(len(scene), guide.shape))
    spectra = np.empty((len(scene), *guide.spectra(blank[0]).shape), np.complex64)
    for some in every:
        spectra[some] = guide.spectra(scene.windows(guide, some))
    halves = [np.flatnonzero(guide.kinds(scene.numbers) == kind) for kind in (0, 1)]
    if not all(map(len, halves)):
        halves = [np.arange(len(scene))] * 2

    def stack(frames: Array, moves: Array) -> Image:
        return guide.moved_mean(spectra[frames], moves - still)[: shape[0], : shape[1]]

    def from_stacks(stacks: list[Image]) -> Guide:
        return replace(guide, templates=_scaled([recipe(each) for each in stacks[::-1]]))

    learnt, last = from_stacks([stack(half, np.zeros((len(half), 2))) for half in halves]), 0.0
    for _ in range(_ROUNDS):
        found = joined(learnt.match(spectra[some], scene.numbers[some]) for some in every)
        chosen = [half[best_share(found.peaks[half])] for half in halves]
        moves = [np.median(found.tops[half], axis=0) - found.tops[n] for half, n in zip(halves, chosen, strict=True)]
        stacks = [stack(*each) for each in zip(chosen, moves, strict=True)]
        # Each half has settled on its own, so the second is brought onto the first.
        learnt = from_stacks(stacks)
        second = guide.spectra(np.pad(learnt.templates[:1], ((0, 0), (still, 0), (still, 0))))
        apart = learnt.match(second, np.ones(1, int)).tops[0] - still
        learnt = from_stacks([stacks[0], stack(chosen[1], moves[1] - apart)])
        if 0 < (height := float(np.mean(found.peaks))) < _SETTLED * last:
            break
        last = height
    # The halves' qualities are ranked together, so neither template may give the higher peaks.
    found = joined(learnt.match(spectra[some], scene.numbers[some]) for some in every)
    heights = np.array([np.median(found.peaks[half]) for half in halves])
    factors = heights.mean() / heights if (heights > 0).all() else np.ones(2)
    return replace(learnt, templates=learnt.templates * factors.astype(np.float32)[:, None, None])


def _scaled(templates: list[Image]) -> Cube:
    """Return templates of unit length, so that their peaks can be compared."""
    lengths = np.linalg.norm(templates, axis=(1, 2), keepdims=True)
    return np.asarray(templates / np.where(lengths > 0, lengths, 1), np.float32)
