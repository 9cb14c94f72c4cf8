"""
Trying a guide on photons that it has not seen.

A stack always looks sharp in the photons that steered it. So every fifth pixel is held out, the
frames are aligned without those, and the stack of the held-out pixels shows what is true.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from emccdproc._utils import Array, Cube, Image, Positions
from emccdproc.lucky.field import best_share
from emccdproc.lucky.guide import Guide
from emccdproc.lucky.scene import Scene, batches, moved
from emccdproc.lucky.star import HALO_WIDTHS
from emccdproc.lucky.windows import detail_of

# Held-out pixels lie a knight's move apart, so the four neighbours of each are all kept.
_FIFTH = 5


def _held_out(corner: Array, shape: tuple[int, ...]) -> Array:
    """Return the pixels that are held out of each of five frames in turn."""
    y, x = np.indices(shape) + np.reshape(corner, (2, 1, 1))
    return np.asarray((y + 2 * x) % _FIFTH == np.arange(_FIFTH)[:, None, None])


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

    @classmethod
    def of(cls, guide: Guide, scene: Scene) -> Self:
        """Align the frames of a ``scene`` without their held-out pixels."""
        turns, patterns = np.arange(len(scene)) % _FIFTH, _held_out(guide.corner, tuple(guide.shape))
        (tops, fluxes), peaks, checked = np.empty((2, len(scene), 2)), np.empty(len(scene)), 0.0
        colours = np.indices(guide.templates.shape[1:]).sum(axis=0).reshape(-1, 1) % 2
        squares = (colours == [0, 1]).astype(np.float32)
        for some in batches(len(scene), guide.shape):
            windows, held, numbers = scene.windows(guide, some), patterns[turns[some]], scene.numbers[some]
            found = guide.match(guide.spectra(_without(windows, held)), numbers)
            tops[some], peaks[some] = found.tops, found.peaks
            whole, unseen = (guide.footprints(w, found.places) for w in (windows, windows * held))
            fluxes[some] = whole.reshape(len(whole), -1) @ squares
            checked += _FIFTH * float(np.vdot(unseen, guide.templates[guide.kinds(numbers)]))
        chosen, shape = best_share(peaks), scene.photons.shape[1:]
        unseen = scene.photons[chosen] * _held_out(np.zeros(2, int), shape)[turns[chosen]]
        middle = np.rint(np.median(tops, axis=0))
        frames = moved(unseen, np.arange(len(chosen)), tops[chosen] - middle, shape)
        fraction = checked / peaks.sum() if peaks.sum() > 0 else 0.0
        return cls(guide, fraction, frames, guide.corner + guide.anchor + middle, fluxes)

    def sharpness(self, scale: float, where: Image | float = 1.0) -> tuple[float, float]:
        """
        Return the power of the stack's detail at a ``scale``, and its error.

        Each frame is multiplied by the detail of the other half, so that noise adds no power.
        """
        halves = self.frames[::2], self.frames[1::2]
        if not len(halves[1]):
            return 0.0, math.inf
        widths = scale, HALO_WIDTHS * scale
        stacks = np.array([half.mean(axis=0) for half in halves[::-1]])
        others = detail_of(detail_of(stacks, *widths) * np.float32(where), *widths)
        each = np.concatenate([np.einsum("nyx,yx->n", *both) for both in zip(halves, others, strict=True)]).astype(float)
        return float(each.mean()), float(each.std(ddof=1) * math.sqrt(2 / len(each)))
