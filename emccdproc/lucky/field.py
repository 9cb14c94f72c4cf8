"""The guides that are learnt from a stack: a whole field of stars, or an extended object."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from emccdproc._utils import Array, Image
from emccdproc._utils.significance import SIGMA_PER_MEDIAN
from emccdproc.lucky.guide import CORRELATION, FIELD, Box, Guide, within
from emccdproc.lucky.scene import Scene
from emccdproc.lucky.star import HALO_WIDTHS, LEAST_SEARCH
from emccdproc.lucky.table import best
from emccdproc.lucky.threads import each
from emccdproc.lucky.windows import detail_of

# The share of the frames that a stack is judged by, or a template made of.
_BEST_SHARE = 0.3
# But not fewer than so many, while there are frames.
_FEWEST_BEST = 8
# The scale of the template in each round and at the end, in widths of the core. A long exposure
# has only coarse detail, and frames that are matched with its noise may never find their way.
# With a round less, four simulated stars of 50 photons lost 4% of their sharpness.
_COARSENESS, _FINEST = (2.8, 1.8, 1.2, 0.9), 0.8
# A field is sought so many widths of the core from where it has drifted to, or 8 lambda/D. The
# size of the seeing disc cannot be told in a crowd.
_SEARCH_WIDTHS = 18
# A field's template is the detail that stands this many deviations above its noise.
_CLIP = 1.5
# The edges of an extended template fade over this share of it, and do not match the frame's own.
_TAPER = 1 / 6

#: Makes a template of a stack, at a scale of so many widths of the core.
Recipe = Callable[[Image, float], Image]


def field_guide(scene: Scene, box: Box, sigma: float) -> Guide:
    """Return the guide that is all the stars in a ``box``, each weighted by its noise."""
    view = scene.view
    noise: Array = np.ones_like(view.long_exposure[box])
    if view.expected is not None:
        floor = view.expected.sky + view.expected.read_noise**2 / 2
        noise = np.sqrt(np.maximum(view.long_exposure[box], 0) + floor)

    def stars(stack: Image, coarseness: float) -> Image:
        detail = detail_of(stack, coarseness * sigma, HALO_WIDTHS * coarseness * sigma) / noise
        spread = SIGMA_PER_MEDIAN * np.median(np.abs(detail - np.median(detail)))
        return np.asarray(np.maximum(detail - _CLIP * spread, 0) / noise)

    return _learnt(FIELD, scene, box, round(_SEARCH_WIDTHS * sigma), stars)


def extended_guide(scene: Scene, box: Box, sigma: float) -> Guide:
    """Return the guide that is the detail of an object, from the scale ``sigma`` up."""
    taper = np.outer(*(_faded(size) for size in scene.view.long_exposure[box].shape))

    def surface(stack: Image, coarseness: float) -> Image:
        scale = coarseness / _FINEST * sigma
        detail = detail_of(stack, scale, (HALO_WIDTHS + 1) * scale)
        return np.asarray(taper * (detail - np.average(detail, weights=taper)))

    return _learnt(CORRELATION, scene, box, LEAST_SEARCH, surface)


def _faded(size: int) -> Array:
    edge = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(edge / max(_TAPER * size / 2, 1), 1)) ** 2


def best_share(peaks: Array) -> Array:
    """Return the frames that a stack is made of while a guide is learnt."""
    return np.flatnonzero(best(peaks, max(_BEST_SHARE, _FEWEST_BEST / max(len(peaks), 1))))


def _learnt(name: str, scene: Scene, box: Box, reach: int, recipe: Recipe) -> Guide:
    """Start from the long exposure, and match each half of the frames with the other's stack."""
    shape, start = scene.view.long_exposure[box].shape, np.array([box[0].start, box[1].start])
    still, blank = reach + 1, np.zeros((2, *shape), np.float32)
    allowed = within(np.array([reach, reach]))
    guide = Guide(name, blank, np.array(shape) // 2, start - still, allowed, scene.drifts)
    spectra = np.empty((len(scene), *guide.spectra(blank).shape[1:]), np.complex64)

    def transform(some: slice) -> None:
        spectra[some] = guide.spectra(scene.windows(guide, some))

    scene.in_batches(guide, transform)
    halves = [np.flatnonzero(guide.kinds(scene.numbers) == kind) for kind in (0, 1)]
    if not all(map(len, halves)):
        halves = [np.arange(len(scene))] * 2

    def cut(spectrum: Array, move: Array) -> Image:
        return guide.image(guide.moved_sum(spectrum[None], [0], move[None] - still))[
            *map(slice, shape)
        ]

    def summed(frames: Array, moves: Array) -> Array:
        return guide.moved_sum(spectra, frames, moves) / len(frames)

    def best_of(tops: Array, peaks: Array, half: Array) -> Array:
        chosen = half[best_share(peaks[half])]
        return summed(chosen, np.median(tops[half], axis=0) - tops[chosen])

    stacks = [cut(summed(half, np.zeros((len(half), 2))), np.zeros(2)) for half in halves]
    for coarseness in _COARSENESS:
        tops, peaks = scene.peaks(_crossed(guide, stacks, recipe, coarseness), spectra)
        even, odd = each(functools.partial(best_of, tops, peaks), halves, scene.threads)
        # Each half has settled on its own, so the second is brought onto the first.
        first = cut(even, np.zeros(2))
        onto_first = replace(guide, templates=np.array([recipe(first, coarseness)], np.float32))
        apart = onto_first.match(odd[None], np.zeros(1, int)).tops[0] - still
        stacks = [first, cut(odd, -apart)]
    return _crossed(guide, stacks, recipe, _FINEST)


def _crossed(guide: Guide, stacks: list[Image], recipe: Recipe, coarseness: float) -> Guide:
    """Return the guide in which each half meets the other's stack, and gets equally high peaks."""
    templates = np.array([recipe(stack, coarseness) for stack in stacks[::-1]])
    lengths = np.linalg.norm(templates, axis=(1, 2))
    fits = np.einsum("nyx,nyx->n", templates, stacks)
    scales = lengths.mean() * fits / fits.mean() if (fits > 0).all() else np.maximum(lengths, 1e-30)
    return replace(guide, templates=(templates / scales[:, None, None]).astype(np.float32))
