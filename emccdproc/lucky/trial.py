"""
Trying a guide on photons that it has not seen.

A stack always looks sharp in the photons that steered it. So every fifth pixel is held out, the
frames are aligned without those, and the stack of the held-out pixels shows what is true.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from emccdproc._utils import Array, Cube, Mask, Positions
from emccdproc._utils.arrays import box_filter
from emccdproc._utils.significance import critical_sigmas
from emccdproc.lucky.field import best_share
from emccdproc.lucky.guide import CLEAR, PAIR, Box, Guide
from emccdproc.lucky.scene import Scene, moved
from emccdproc.lucky.star import HALO_WIDTHS
from emccdproc.lucky.windows import gaussian, smoothed

# Held-out pixels lie a knight's move apart, so the four neighbours of each are all kept.
_FIFTH = 5
# Less than this share of the power of the detail, or half of it in a star's peak, is no gain.
_LEAST_GAIN = 0.1
# The top of an image, over the mean that its light sees: 1 for a disc, 2 for a Gaussian, and more
# for a real star. It is about 1.5 for a disc that is blurred by a quarter of its radius.
_PEAKED = 1.75


def _held_out(corner: Array, shape: tuple[int, ...]) -> Array:
    """Return the pixels that are held out of each of five frames in turn."""
    y, x = (np.arange(size) + start for size, start in zip(shape, corner, strict=True))
    return np.asarray(((np.arange(_FIFTH)[:, None] - y) % _FIFTH)[..., None] == 2 * x % _FIFTH)


def _without(windows: Cube, held: Array) -> Cube:
    """Return windows in which the ``held`` pixels are the mean of their neighbours."""
    kept = windows * ~held
    around = kept[:, :-2, 1:-1] + kept[:, 2:, 1:-1] + kept[:, 1:-1, :-2] + kept[:, 1:-1, 2:]
    kept[:, 1:-1, 1:-1] += around * held[:, 1:-1, 1:-1] / np.float32(4)
    return np.asarray(kept)


@dataclass(frozen=True)
class Trial:
    """What the held-out pixels say of a guide."""

    guide: Guide
    #: How much of the peaks that it follows is light, and not noise.
    signal_fraction: float
    #: The held-out pixels of the best frames, aligned, and the (y, x) of the guide in them.
    frames: Cube
    place: Positions
    #: Each frame's flux under the template, on the black and the white squares of a chessboard.
    fluxes: Array
    #: The part of the stack that is judged.
    box: Box

    @classmethod
    def of(cls, guide: Guide, scene: Scene, box: Box) -> Self:
        """Align the frames of a ``scene`` without their held-out pixels."""
        turns = np.arange(len(scene)) % _FIFTH
        patterns = _held_out(guide.corner, guide.shape)
        colours = np.indices(guide.templates.shape[1:]).sum(axis=0).reshape(-1, 1) % 2
        squares = (colours == [0, 1]).astype(np.float32)

        def tried(some: slice) -> tuple[Array, ...]:
            windows, held = scene.windows(guide, some), patterns[turns[some]]
            found = guide.match(guide.spectra(_without(windows, held)), scene.numbers[some])
            whole, unseen = (guide.footprints(w, found.places) for w in (windows, windows * held))
            templates = guide.templates[guide.kinds(scene.numbers[some])]
            checks = _FIFTH * np.einsum("nyx,nyx->n", unseen, templates)
            return found.tops, found.peaks, checks, whole.reshape(len(whole), -1) @ squares

        parts = zip(*scene.in_batches(guide, tried), strict=True)
        tops, peaks, checks, fluxes = map(np.concatenate, parts)
        chosen, shape = best_share(peaks), scene.photons.shape[1:]
        unseen = scene.photons[chosen] * _held_out(np.zeros(2, int), shape)[turns[chosen]]
        middle = np.rint(np.median(tops, axis=0))
        frames = moved(unseen, np.arange(len(chosen)), tops[chosen] - middle, shape)
        fraction = float(checks.sum() / peaks.sum()) if peaks.sum() > 0 else 0.0
        return cls(guide, fraction, frames, guide.corner + guide.anchor + middle, fluxes, box)

    def sharpness(self, scale: float, where: Mask | bool = True) -> tuple[float, float]:
        """
        Return the power of the stack's detail at a ``scale``, and its error.

        Each frame is multiplied by the detail of the other half, so that noise adds no power.
        """
        halves = self.frames[::2], self.frames[1::2]
        if not len(halves[1]):
            return 0.0, math.inf

        def detail(images: Cube) -> Cube:
            fine, coarse = (smoothed(images, gaussian(n * scale)) for n in (1, HALO_WIDTHS))
            return fine - coarse

        stacks = np.array([half.mean(axis=0) for half in halves[::-1]])
        judged = np.zeros(stacks.shape[1:], np.float32)
        judged[self.box] = 1
        others = detail(detail(stacks) * (judged * where))
        each = np.concatenate(
            [np.einsum("nyx,yx->n", *both) for both in zip(halves, others, strict=True)]
        ).astype(float)
        return float(each.mean()), float(each.std(ddof=1) * math.sqrt(2 / len(each)))

    def company(self, sigma: float) -> tuple[bool, bool]:
        """Tell whether the guide surely has next to all of the detail, and whether surely not."""
        shape = self.frames.shape[1:]
        places = np.argwhere(self.guide.templates[0] > 0) + (self.place - self.guide.anchor).astype(
            int
        )
        cores = np.zeros(shape, bool)
        cores[*np.clip(places, 0, np.subtract(shape, 1)).T] = True
        near = box_filter(np.logical_or, cores, 2 * math.ceil(HALO_WIDTHS * sigma) + 1)
        (own, own_error), (rest, rest_error) = (self.sharpness(sigma, w) for w in (near, ~near))
        excess, error = rest - _LEAST_GAIN * own, math.hypot(rest_error, _LEAST_GAIN * own_error)
        return excess < -CLEAR * error, excess > CLEAR * error

    def is_peaked(self, sigma: float) -> bool:
        """Tell whether the stack has the pointed top of a star, and not the flat one of a disc."""
        corner, shape = self.place - self.guide.anchor, self.guide.templates.shape[1:]
        stack = moved(self.frames.sum(axis=0)[None], np.zeros(1, int), corner[None], shape)
        image = smoothed(stack, gaussian(max(sigma / 2, 1.0))).astype(float)
        return bool(image.max() * image.sum() > _PEAKED * np.square(image).sum())

    def beats(self, other: Self, scales: Array) -> bool:
        """Let the finest of some ``scales`` decide at which the two stacks clearly differ."""
        # A field that is learnt from a faint double may keep its ghost, so chance must not win.
        errors = critical_sigmas() if other.guide.name == PAIR else CLEAR
        for scale in scales:
            (own, own_error), (its, its_error) = self.sharpness(scale), other.sharpness(scale)
            least = max(errors * math.hypot(own_error, its_error), _LEAST_GAIN * abs(its))
            if abs(own - its) > least:
                return own > its
        return False
