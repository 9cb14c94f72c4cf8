"""
The moments of a probe's signal, patch by patch.

They come from differences between neighbours, so neither the zero nor light that changes smoothly
across the frame enters them. Patches with a star or a cosmic ray in them are left out.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from emccdproc._utils import Array, Mask, PerFrame
from emccdproc._utils.compile import borrowing
from emccdproc._utils.lanes import LANES, at_least, filled, load, store
from emccdproc.bias.probe import PATCH

#: A patch's mean; half the mean squared difference between samples one and two steps apart, which
#: both estimate the variance; an estimate of the third cumulant; its lowest and highest sample.
MEAN, NEAR, FAR, THIRD, LOWEST, HIGHEST = range(6)
N_MOMENTS = THIRD + 1
#: With fewer pixels, samples two steps apart are the same as those one step apart.
LEAST_PIXELS = 5
#: Light of f photons passes ``(sqrt(f) + a)**2`` photons' worth with a chance under
#: ``exp(-a**2)``. This is ``a`` for one in ten million, beyond which no moment loses over 0.01%.
RARE_ROOT = 4
# A patch's mean lies about so many times the root of the flux above its lowest sample, in photons.
_DEPTH = 2.4
# The share by which the sky of one patch may be brighter than that of the whole frame.
_UNEVEN_SKY = 0.5
# A star that adds under this share to the sky of a patch moves its gain by a few per cent at most.
_STARLESS = 0.1
# In so many frames together, a pixel stands out once its further light is as large as its noise
# in one frame. That adds under 2% to the variance of its patch.
_RUN = 4 * RARE_ROOT**2


def patch_size(n_pixels: int) -> int:
    """Return the pixels in a patch. Up to a patch of them are left over."""
    return PATCH if n_pixels >= PATCH**2 else n_pixels // max(round(n_pixels / PATCH), 1)


@dataclass(frozen=True)
class Patches:
    """The moments by kind, frame and patch, and the patches in which they are of plain sky."""

    moments: Array
    plain: Mask
    #: The patches that hold no more light than the others in all these frames together.
    starless: Mask
    size: int

    @classmethod
    def of(cls, signal: Array, gain: PerFrame) -> Self:
        """Measure the ``signal`` by frame and pixel. A patch with a missing sample is left out."""
        size = patch_size(signal.shape[1])
        moments = patch_moments(signal, size)
        plain = np.isfinite(moments[MEAN])
        if not plain.all():
            moments[:, ~plain] = 0
        gain, known = gain.astype(np.float32)[:, None], plain
        mean, depth, height = moments[MEAN], moments[MEAN] - moments[LOWEST], moments[HIGHEST]
        # What stands out has also raised the level that it is judged by, so judge twice.
        for _ in range(2):
            weights = plain / np.maximum(plain.sum(axis=1, keepdims=True), 1).astype(np.float32)
            level, flux = ((weights * each).sum(axis=1, keepdims=True) for each in (mean, depth))
            flux = np.maximum(flux / gain, (flux / gain / _DEPTH) ** 2)
            highest = gain * RARE_ROOT * (RARE_ROOT + 2 * np.sqrt(flux))
            brightest = RARE_ROOT * (RARE_ROOT + 2 * np.sqrt(size * flux)) / size
            brightest = level + gain * (brightest + _UNEVEN_SKY * flux)
            before, plain = plain, known & (height - mean <= highest) & (mean <= brightest)
            if np.array_equal(plain, before):
                break
        plain = plain & _is_smooth(signal, gain, moments[NEAR], plain, size)
        # A star that has moved into a patch shows far better in all frames together.
        flux, excess = flux.sum(), ((mean - level) * known / gain).sum(axis=0)
        # Speckles pass through every patch, and the faintest is still the sky.
        excess -= max(excess.min(), 0)
        brightest = RARE_ROOT * (RARE_ROOT + 2 * math.sqrt(size * flux)) / size
        return cls(moments, plain, excess <= brightest + _STARLESS * flux, size)

    def per_frame(self) -> tuple[Array, PerFrame]:
        """Return the means of the plain sky by kind and frame, and their samples."""
        chosen = self.plain & self.starless
        number = chosen.sum(axis=1)
        totals = np.vecdot(self.moments, chosen.astype(np.float32))
        return totals / np.maximum(number, 1.0), number * float(self.size)


def _is_smooth(signal: Array, gain: Array, variances: Array, plain: Mask, size: int) -> Mask:
    """
    Tell by frame and patch that no pixel stands out in the run of frames that it belongs to.

    The steep wing of a star that has brightened or moved adds little to a patch's mean, but so
    much to its variance that it would pass for a higher gain.
    """
    n_frames, n_patches = plain.shape
    edges = np.linspace(0, n_frames, max(n_frames // _RUN, 1) + 1).astype(int)
    lengths, signal = np.diff(edges), signal[:, : n_patches * size]
    totals = np.array([signal[start:stop].sum(axis=0) for start, stop in pairwise(edges)])
    if np.isnan(totals).any():
        totals = np.add.reduceat(np.nan_to_num(signal), edges[:-1])
    totals = totals.reshape(len(lengths), n_patches, size)
    variance = (variances * plain).sum(axis=1) / np.maximum(plain.sum(axis=1), 1)
    gain, variance = np.maximum.reduceat(gain, edges[:-1]), np.add.reduceat(variance, edges[:-1])
    heights = totals.max(axis=2) - totals.mean(axis=2)
    # A pattern that all patches have, such as the pixels' response, is no star.
    heights -= np.median(heights, axis=1, keepdims=True)
    chance = RARE_ROOT * (RARE_ROOT * gain + np.sqrt(2 * variance)[:, None])
    return np.repeat(heights <= chance, lengths, axis=0)


def is_other_flux(flux: Array, usual: Array | float, samples: Array, dark: float) -> Mask:
    """Tell where a ``flux`` cannot be the ``usual`` one. ``dark`` light has as much noise."""
    roots = np.sqrt(np.maximum(flux + dark, 0)) - np.sqrt(np.maximum(usual + dark, 0))
    return roots**2 * samples > RARE_ROOT**2


def settled_flux(own: PerFrame, samples: PerFrame, usual: float, dark: float, run: int) -> PerFrame:
    """Return the ``usual`` flux, or that of a ``run`` of frames, or else each frame's ``own``."""
    labels = np.arange(len(own)) // run
    in_run = np.bincount(labels, samples)
    pooled = np.bincount(labels, own * samples) / np.maximum(in_run, math.ulp(1))
    flux = np.where(is_other_flux(pooled, usual, in_run, dark), pooled, usual)[labels]
    return np.where(is_other_flux(own, flux, samples, dark), own, flux)


def patch_moments(signal: Array, size: int) -> Array:
    """Return the moments by kind, frame and patch."""
    moments = np.empty((HIGHEST + 1, len(signal), signal.shape[1] // size), np.float32)
    rings, found = np.zeros((size, LANES), np.float32), np.empty((len(moments), LANES), np.float32)
    _patch_moments(signal, rings, found, moments)
    return moments


@borrowing
def _patch_moments(signal: Array, rings: Array, found: Array, moments: Array) -> None:
    """
    Each patch is taken as a ring, so that all its samples weigh alike in every moment.

    ``rings`` and ``found`` are workspace, with a patch in each lane.
    """
    size, n_patches = len(rings), moments.shape[2]
    for frame in range(len(signal)):
        for patch in range(0, n_patches, LANES):
            values, number = signal[frame, patch * size :], min(LANES, n_patches - patch)
            for lane in range(np.uint64(number)):
                for n in range(np.uint64(size)):
                    rings[n, lane] = values[lane * np.uint64(size) + n]
            second, first = load(rings, (size - 2) * LANES), load(rings, (size - 1) * LANES)
            total = near = far = third = filled(0)
            deepest, highest = 0 - first, first
            for n in range(size):
                value = load(rings, n * LANES)
                step, leap = value - first, value - second
                bend = step + step - leap
                total, near, far = total + value, near + step * step, far + leap * leap
                third = third + bend * bend * bend
                deepest, highest = at_least(0 - value, deepest), at_least(value, highest)
                second, first = first, value
            store(found, MEAN * LANES, total * (1 / size))
            store(found, NEAR * LANES, near * (0.5 / size))
            store(found, FAR * LANES, far * (0.5 / size))
            store(found, THIRD * LANES, third * (-1 / (6 * size)))
            store(found, LOWEST * LANES, 0 - deepest)
            store(found, HIGHEST * LANES, highest)
            for kind in range(len(found)):
                for lane in range(np.uint64(number)):
                    moments[kind, frame, np.uint64(patch) + lane] = found[kind, lane]
