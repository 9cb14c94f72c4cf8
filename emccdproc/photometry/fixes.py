"""The place of the guides in cells: runs of frames just long enough to show them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from emccdproc._utils import Array
from emccdproc._utils.significance import critical_sigmas, is_rare
from emccdproc.photometry.guide_windows import shot_noise, significance
from emccdproc.photometry.guides import Guides, local_peaks, vertex

#: A star that changes its light by more than this factor as it moves may be another star.
SAME_LIGHT = 2.5
# The reach is some three widths to each side, which holds about so many independent places.
_PLACES = 30
# Motion blurs the mean image, but hardly to under this share of the curvature of a single cell.
_MOST_BLUR = 1 / 3


@dataclass(frozen=True)
class Cells:
    """The cells in which the guides were found, in order. The first axis counts them."""

    starts: Array
    lengths: Array
    #: The whole step at which the guides fit best, and the square of their significance there.
    steps: Array
    strengths: Array
    #: By cell, guide and axis: the scores far before that step, just before, at, after, far after.
    crosses: Array
    noise: Array

    def __getitem__(self, cells: slice | Array) -> Self:
        return type(self)(*(each[cells] for each in vars(self).values()))

    @property
    def light(self) -> Array:
        """The score of all guides together, for each frame of a cell."""
        return self.crosses[:, :, 0, 2].sum(axis=1) / self.lengths


def _far(width: float) -> int:
    """Return the step at which a star's scores have fallen to about a third."""
    return round(2 * width)


def find_cells(
    maps: Array, noise: Array, guides: Guides, length: int, light: float | None, leeway: float,
    bump: float = 0.0,
) -> Cells:  # fmt: skip
    """
    Seek the guides in cells of a ``length``, and in ever longer pools of those that show nothing.

    Further than ``leeway`` from where they were, they must have about their former ``light``.
    What has moved or faded must also stand clear of the score of a ``bump`` of the flat.
    """
    n_frames, reach, width = maps.shape[1], guides.reach, guides.width
    grid = np.indices((2 * reach + 1,) * 2).reshape(2, -1).T - reach
    rivals = guides.rivals()
    allowed = (grid @ rivals.T < (rivals**2).sum(axis=1) / 2).all(axis=1)
    along = np.array([-_far(width), -1, 0, 1, _far(width)])
    starts = np.arange(0, n_frames, length)
    lengths = np.minimum(length, n_frames - starts)
    if length > 1:
        maps, noise = (np.add.reduceat(each, starts, axis=1) for each in (maps, noise))
    found = []
    while True:
        each = np.arange(len(starts))
        joint = (significance(np.maximum(maps, 0), noise[..., None, None], width) ** 2).sum(axis=0)
        peaks = (joint[:, 1:-1, 1:-1] * local_peaks(joint)).reshape(len(starts), -1) * allowed
        best = peaks.argmax(axis=1)
        y, x = grid[best].T[..., None] + reach + 1
        ys, xs = (np.clip(place + along, 0, 2 * reach + 2) for place in (y, x))
        crosses = np.stack([maps[:, each[:, None], ys, x], maps[:, each[:, None], y, xs]], axis=2)
        crosses = crosses.swapaxes(0, 1)
        cells = Cells(starts, lengths, grid[best], peaks[each, best], crosses, noise.T)
        good = is_rare(cells.strengths, len(maps), _PLACES)
        if light is not None:
            alike = (cells.light < SAME_LIGHT * light) & (light < SAME_LIGHT * cells.light)
            # What shows only in a pool may be an uneven sky, so a leap to it is left to a search.
            alike &= lengths <= length
            near = np.hypot(*cells.steps.T) <= leeway
            good &= alike | near
            if bump:
                above = np.maximum(crosses[:, :, 0, 2] - bump * lengths[:, None], 0)
                strengths = (significance(above, cells.noise, width) ** 2).sum(axis=1)
                as_before = near & (SAME_LIGHT * (cells.light - bump) > light)
                good &= as_before | is_rare(strengths, len(maps), _PLACES)
        found.append(cells[good])
        # Pairs of neighbouring cells that both showed nothing are tried again as one.
        missed = np.flatnonzero(~good)
        joined = starts[missed[1:]] == (starts + lengths)[missed[:-1]]
        place = np.arange(len(joined))
        in_run = place - np.maximum.accumulate(np.where(joined, -1, place))
        first = missed[:-1][joined & (in_run % 2 == 1)]
        if not first.size:
            break
        starts, lengths = starts[first], lengths[first] + lengths[first + 1]
        maps, noise = (each[:, first] + each[:, first + 1] for each in (maps, noise))
    cells = Cells(*map(np.concatenate, zip(*(vars(each).values() for each in found), strict=True)))
    return cells[np.argsort(cells.starts)]


def locate(cells: Cells, maps: Array, guides: Guides) -> tuple[Array, Array, Array]:
    """
    Return each cell's place, its variance, and how far the outskirts of the image pull from it.

    The places of the guides among themselves are refined on the way.
    """
    width, crosses = guides.width, cells.crosses.astype(float)
    scores = np.maximum(crosses[:, :, 0, 2], 0)
    weights = scores / (cells.noise + shot_noise(width) * scores)
    joint = np.einsum("cg,cgap->pca", weights, crosses)
    fraction, _ = vertex(*joint[1:4])
    pulls = _far(width) * vertex(*joint[::2])[0] - fraction
    pulls[np.abs(cells.steps) + _far(width) > guides.reach + 1] = np.nan

    # The curvature is pooled, since that of one cell is noisy. On a ridge or a plateau it is all
    # noise, which only the mean image shows.
    _, bend = vertex(*joint[1:4].sum(axis=1))
    y, x = np.sort(cells.steps, axis=0)[len(scores) // 2] + guides.reach + 1
    frames = slice(cells.starts[0], cells.starts[-1] + cells.lengths[-1])
    mean = np.tensordot(
        weights.sum(axis=0), maps[:, frames, y - 1 : y + 2, x - 1 : x + 2].sum(1), 1
    )
    bend = np.minimum(bend, vertex(*np.array([mean[:, 1], mean[1]]).T)[1] / _MOST_BLUR)
    # This is the variance of the slope of the scores, from the sky and from a Gaussian star.
    star = np.clip(1 / bend - width**2, width**2 / 10, None)
    own = 2 * star * (width**2 + star) / (np.sqrt(np.pi) * width**3 * (width**2 + 2 * star) ** 2)
    slopes = cells.noise[..., None] / (2 * width**2) + scores[..., None] * own
    variances = np.einsum("cg,cga->ca", weights**2, slopes) / (joint[2] * bend) ** 2

    places = cells.steps + fraction
    if len(guides.stars) > 1:
        shares = weights * scores
        moves = _align(guides, cells, (scores.sum(0)[:, None] * bend) ** 2 / slopes.sum(axis=0))
        places -= shares @ moves / shares.sum(axis=1, keepdims=True)
    return places, variances, pulls


def _align(guides: Guides, cells: Cells, certainty: Array) -> Array:
    """Move the guides to where the others say they are, so that an eclipse of one moves nothing."""
    sums = cells.crosses.sum(axis=0, dtype=float)
    seen = significance(sums[:, 0, 2], cells.noise.sum(axis=0), guides.width)
    places, _ = vertex(*sums.transpose(2, 0, 1)[1:4])
    usable = (seen > critical_sigmas()) & (np.abs(places) < 1).all(axis=1)
    moves = np.zeros_like(places)
    if usable.sum() > 1 and guides.certainty[usable].all(axis=1).any():
        new, old = certainty[usable], guides.certainty[usable]
        together = old * new / (old + new)
        common = (together * places[usable]).sum(axis=0) / together.sum(axis=0)
        moves[usable] = (places[usable] - common) * new / (old + new)
        guides.stars = guides.stars + moves
        guides.certainty[usable] += new
    return moves
