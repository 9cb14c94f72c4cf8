"""
Undoing the false core of the guide.

A guide's own photons steer where their frame goes, and whether it is kept, so they pile up in its
core. Any other star's do not. For Poisson light the bias is gone if each photon is put where its
frame would have gone without it, and only if the frame would then have been kept (the formula of
Mecke). What that changes is worked out here, and added to the ordinary stack.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from emccdproc._utils import Array, Cube, FrameNumbers, Mask, PerFrame, Planes, Positions
from emccdproc._utils.compile import borrowing, inlined
from emccdproc._utils.runs import edges_of
from emccdproc.accumulate.geometry import Geometry
from emccdproc.calibration.summary import LogSummary
from emccdproc.io.chunks import Chunk
from emccdproc.lucky.choice import Chosen
from emccdproc.lucky.expected import ExpectedPhotons
from emccdproc.lucky.light import Run
from emccdproc.lucky.scene import batches
from emccdproc.lucky.windows import gaussian, smoothed, window_of

# Pixels by which the guide's position may differ from the table's, if it rests on the same
# photons, and if it is the same speckle. Other photons move even a bright guide's by 0.05.
_SAME_PLACE, _SAME_SPECKLE = 0.03, 1.0
# A sample that holds less charge than this, in photons, is left where it is.
_LEAST_CHARGE = 0.02
# The tertiles' middles of what is lost with a photon: a gamma variable of shape 2 and mean 1.
_LOSSES = special.gammaincinv(2, np.arange(1, 6, 2) / 6) / 2
_LOSSES /= _LOSSES.mean()
# Read noise steers by its variance times the slope of the outcome (the lemma of Stein). The slope
# is taken over so many read noises. A shorter step has less bias, and more noise.
_NOISE_STEP = 0.4
# The width in pixels over which neighbours tell of a sample's flux. Of 0.3 to 0.7, this left the
# least bias in simulated guides of 40 to 400 photons.
_LOCAL_WIDTH = 0.5


class Kept(NamedTuple):
    """What the table says of the frames that are corrected, in the order of their numbers."""

    numbers: FrameNumbers
    position: Positions
    drift: Positions
    shift: Positions
    #: The score, over that which a frame must pass to be kept. Infinite if it is kept anyhow.
    lead: PerFrame


@dataclass
class Correction:
    """What to add to the values and to the variance of a stack, by plane and pixel."""

    values: Planes
    variance: Planes
    #: The frames in which the guide was found at the table's place, and on its speckle.
    n_found: Array = field(default_factory=lambda: np.zeros(2, int))

    def __iadd__(self, other: Self) -> Self:
        self.values += other.values
        self.variance += other.variance
        self.n_found += other.n_found
        return self


@dataclass(frozen=True)
class CorePass:
    """The work of the pass over the kept frames."""

    chosen: Chosen
    geometry: Geometry
    kept: Kept

    def __call__(self, block: Chunk, total: Correction | None) -> Correction:
        total = total or Correction(*np.zeros((2, self.geometry.upsample**2, *self.geometry.shape)))
        runs, shape = self.chosen.view.light.runs(block, LogSummary()), self.chosen.guide.shape
        parts = (run[some] for run in runs for some in batches(len(run), shape))
        for index, charge, n_found in map(self._changes, parts):
            np.add.at(total.values.reshape(-1), index, charge)
            np.add.at(total.variance.reshape(-1), index, charge**2)
            total.n_found += n_found
        return total

    def _changes(self, run: Run) -> tuple[Array, Array, Array]:
        """Return each frame's change of each pixel, by flat index, and `Correction.n_found`."""
        guide, view = self.chosen.guide, self.chosen.view
        assert view.expected is not None
        rows = np.searchsorted(self.kept.numbers, run.numbers)
        kept = Kept(*(column[rows] for column in self.kept))
        corners, light = guide.corner + kept.drift, np.empty((len(run), *guide.shape), np.float32)
        for start, stop in pairwise(edges_of(*corners.T).tolist()):
            light[start:stop] = view.light.windows(run[start:stop], corners[start], guide.shape)
        cleaned = view.cleaned(light, guide)
        photons = view.photons(cleaned)
        found, kinds = guide.match(guide.spectra(photons), run.numbers), guide.kinds(run.numbers)
        misses = np.abs(corners + guide.anchor + found.tops - kept.position).max(axis=1)

        # Without a photon the flux is lower too, which lifts a frame from just under the cut. Such
        # frames are not read, and those that are just as far above it stand in for them.
        slope = self.chosen.flicker / max(self.chosen.flux, 1.0)
        marginal = kept.lead * (1 - slope * 2 * _LOSSES[-1]) < 1
        steering = np.zeros(light.shape, bool)
        for n in np.flatnonzero(misses < _SAME_PLACE):
            (top, left), template = found.places[n], guide.templates[kinds[n]]
            footprint = steering[n, top:, left:][: template.shape[0], : template.shape[1]]
            footprint[:] = (template != 0) | marginal[n]
        frame, y, x = np.nonzero(steering & self._counted(light, cleaned))
        local = self._local_flux(cleaned)[frame, y, x]
        charge, left = _without_a_photon(light[frame, y, x], local, view.expected)
        sample, node = np.nonzero(charge > _LEAST_CHARGE)
        frame, y, x, charge = frame[sample], y[sample], x[sample], charge[sample, node]
        lost = np.maximum(photons[frame, y, x] - view.expected(left[sample, node]), 0)

        tops = np.empty((len(frame), 3))
        scores, samples = found.scores, np.column_stack([frame, kinds[frame], y, x])
        rivals = np.empty((guide.allowed.size, 2), np.int64)
        floors = np.zeros(len(run))
        np.maximum.at(
            floors, frame, lost * (guide.templates.max() - guide.templates.min(initial=0))
        )
        floors = scores[np.arange(len(run)), *found.places.T] - floors
        _tops_without(scores, guide.allowed, floors, guide.templates, samples, lost, rivals, tops)
        with np.errstate(invalid="ignore", divide="ignore"):
            lead = kept.lead[frame] * np.maximum(tops[:, 2] / found.peaks[frame], 1e-9)
        times = 2.0 * (lead > 1) - (lead * (1 - slope * lost) > 1)
        pixels = corners[frame] + np.column_stack([y, x])
        if (flat := self.geometry.flat) is not None:
            response = flat.layers[0][*pixels.T]
            charge = np.divide(charge, response, np.zeros_like(charge), where=response > 0)
        was = self._landing(pixels, kept.shift[frame])
        now = self._landing(pixels, kept.shift[frame] + found.tops[frame] - tops[:, :2])
        # Frames are independent, but one frame's photons move together, and so add before squaring.
        size, index = self.geometry.upsample**2 * math.prod(self.geometry.shape), np.r_[was, now]
        counts = (index >= 0) & np.tile((was != now) | (times != 1), 2)
        keys, which = np.unique((np.tile(frame, 2) * size + index)[counts], return_inverse=True)
        net = np.bincount(which, np.r_[-charge, times * charge][counts], len(keys))
        return keys % size, net, np.less.outer(misses, (_SAME_PLACE, _SAME_SPECKLE)).sum(axis=0)

    def _counted(self, light: Cube, cleaned: Cube) -> Mask:
        """Return the samples that are in the stack, and are not so far above their neighbours."""
        return np.asarray(light - cleaned < 2 * self.chosen.view.noise_margin)

    def _local_flux(self, cleaned: Cube) -> Cube:
        """Return the flux that each sample's speckle is expected to have, given its photons."""
        view, guide, taps = self.chosen.view, self.chosen.guide, gaussian(_LOCAL_WIDTH)
        assert view.expected is not None
        usual = window_of(view.long_exposure, guide.corner, guide.shape).clip(0) + view.expected.sky
        area = 1 / float(taps @ taps) ** 2
        seen = np.maximum(smoothed(cleaned, taps) + np.float32(view.expected.sky), 0)
        return np.asarray((area * seen + 1) * (usual / (area * usual + 1)))

    def _landing(self, pixels: Positions, shifts: Positions) -> Array:
        """Return the flat index in the planes at which some samples land, or -1 if off them."""
        moves, planes = self.geometry.split(shifts)
        places, (height, width) = pixels + moves, self.geometry.shape
        inside = ((places >= 0) & (places < (height, width))).all(axis=1)
        return np.where(inside, (planes * height + places[:, 0]) * width + places[:, 1], -1)


def _without_a_photon(light: Array, local: Array, expected: ExpectedPhotons) -> tuple[Array, Array]:
    """
    Return the ways in which each sample could lose a photon: their charge, and the light left.

    The charge is shared out by the chance of each way. The photon was alone, or one of n, of
    which the larger are the more likely to be meant. Read noise steers too, as a last way.
    """
    lit, charge = expected.charge(light)
    root = 2 * np.sqrt(np.maximum(local * charge, 1e-12))
    bessel = special.i1e(root)
    alone = root / 2 * np.exp(-root) / bessel
    n = np.maximum((root / 2 * special.i0e(root) / bessel - alone) / np.maximum(1 - alone, 1e-9), 2)
    # The photon's share of the charge is a beta variable, with mean 2 / (n + 1).
    shares = (2 / (n + 1))[:, None] * (1 + np.sqrt((n - 1) / (n + 2))[:, None] * (_LOSSES - 1))
    others = np.repeat((1 - alone)[:, None] / len(_LOSSES), len(_LOSSES), axis=1)
    sigma = np.full((len(light), 1), expected.read_noise)
    chances = np.column_stack([alone, others]) * (lit * charge)[:, None]
    losses = np.column_stack([np.ones(len(light)), shares]) * charge[:, None]
    return np.c_[chances, sigma / _NOISE_STEP], light[:, None] - np.c_[losses, sigma * _NOISE_STEP]


@borrowing
def _tops_without(
    scores: Cube, allowed: Mask, floors: PerFrame, templates: Cube, samples: Array, lost: Array,
    rivals: Array, tops: Array,
) -> None:  # fmt: skip
    """
    Fill ``tops`` with the y, x and height of a frame's peak, once a sample has ``lost`` photons.

    ``samples`` has rows of frame, template, y and x, in order of frame. No loss takes a frame's
    best score under its floor, so only the scores above that are ``rivals``, which is workspace.
    """
    n_rivals, last = 0, -1
    for n in range(len(samples)):
        frame, y, x, loss = samples[n, 0], samples[n, 2], samples[n, 3], lost[n]
        score, template = scores[frame], templates[samples[n, 1]]
        if frame != last:
            n_rivals, last = 0, frame
            for i in range(score.shape[0]):
                for j in range(score.shape[1]):
                    if allowed[i, j] and score[i, j] >= floors[frame]:
                        rivals[n_rivals, 0], rivals[n_rivals, 1] = i, j
                        n_rivals += 1
        middle, i, j = -np.inf, 1, 1
        for k in range(n_rivals):
            value = _less(score, template, rivals[k, 0], rivals[k, 1], y, x, loss)
            if value > middle:
                middle, i, j = value, rivals[k, 0], rivals[k, 1]
        tops[n, 2] = middle
        for axis in range(2):
            before = _less(score, template, i - 1 + axis, j - axis, y, x, loss)
            after = _less(score, template, i + 1 - axis, j + axis, y, x, loss)
            step = (after - before) / (2 * max(2 * middle - before - after, 1e-30))
            step = min(max(step, -0.5), 0.5)
            tops[n, axis] = (j if axis else i) + step
            tops[n, 2] += step * (after - before) / 4


@inlined
def _less(score: Array, template: Array, i: int, j: int, y: int, x: int, loss: float) -> float:
    inside = 0 <= y - i < template.shape[0] and 0 <= x - j < template.shape[1]
    return float(score[i, j]) - (loss * template[y - i, x - j] if inside else 0.0)
