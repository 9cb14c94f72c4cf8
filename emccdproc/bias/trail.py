"""
The trail: the share of each event that is read out with the pixels after it.

It is measured by third moments, as what is lopsided. Read noise drops out of them however it is
correlated, and whatever neighbours share, such as light or a wandering zero, is alike both ways.
"""

import itertools
import math
from typing import NamedTuple, Self

import numpy as np
from scipy import fft, special

from emccdproc._utils import Array, Cube, Image, Mask, PerFrame, Shape
from emccdproc._utils.arrays import aligned_zeros
from emccdproc._utils.compile import borrowing
from emccdproc._utils.lanes import LANES, filled, load, load_row, prefetch, store
from emccdproc._utils.significance import FALSE_ALARM
from emccdproc.camera.model import LARGEST_TRAIL

#: The kernels undo a trail along the rows over so many pixels. Of one of 20%, that leaves a
#: ghost of 1e-5 behind each star, where three pixels would leave 0.2%.
KERNEL_TAPS = 6
# A tail beyond the first two pixels is exponential, with one of these lengths.
_TAIL_LENGTHS = np.geomspace(2, 32, 17)
# It is followed for so many lengths, after which under 2% of it is left.
_TAIL_REACH = 4
_LONGEST = int(_TAIL_REACH * _TAIL_LENGTHS[-1])
# A smaller total share moves no flux by more than itself, and is not worth the time to undo.
_LEAST_TRAIL = 0.002
# Errors come from the scatter between so many blocks of lines.
_BLOCKS = 128
# Either axis and either sign, for two pixels and for tails of about four distinct lengths.
_TRIALS = 2 * 2 * (2 + 4)
_CRITICAL = -float(special.stdtrit(_BLOCKS - 1, FALSE_ALARM / _TRIALS))
# A quick search tries every fourth tail, from the third pixel on. The nearest of those differs from
# any other by about a quarter of an error, so it may show up to four times that less.
_SCREEN_DECAYS, _BEFORE, _SCREEN_MARGIN = np.exp(-1 / _TAIL_LENGTHS[::4]).astype("f4"), 3, 1.0
# The share of a significant trail that may be left over: about one error.
_AGREED = 0.2
# The pixels at the start of a line over which light must be even. No star is so flat.
_EDGE = 6
# Samples that are transformed at once, so that their copies stay in the processor's cache.
_AT_ONCE = 2**16
_ZERO = np.float32(0)


class Trail(NamedTuple):
    """Shares of an event in the next pixels, which lie in a ``direction`` along an image axis."""

    shares: tuple[float, ...] = ()
    direction: int = 1
    axis: int = 1

    @property
    def taps(self) -> Array:
        """The shares of the samples before one that undo their trails in it."""
        return trail_filter(self.shares)

    @property
    def suits_kernels(self) -> bool:
        """Whether the kernels can undo it as they go."""
        return not self.shares or (self.axis == 1 and len(self.shares) <= KERNEL_TAPS)

    def _reaching(self, shape: Shape) -> Array:
        """Return the share of the pixels that each tap reaches."""
        return np.maximum(1 - np.arange(1, len(self.taps) + 1) / shape[self.axis], 0)

    def offset_factor(self, shape: Shape) -> float:
        """Return what undoing the trail leaves of a constant offset."""
        return 1 - float(self.taps @ self._reaching(shape))

    def variance_factor(self, shape: Shape) -> float:
        """Return how much undoing the trail raises the variance of the read noise."""
        return 1 + float(self.taps**2 @ self._reaching(shape))

    @property
    def spread(self) -> float:
        """The highest signal that equal charges in a line can give, over the lowest."""
        shares = np.array(self.shares)
        return float((1 + shares[shares > 0].sum()) / (1 + shares[shares < 0].sum()))

    @property
    def left_over(self) -> Array:
        """The shares of an event that the taps are too few to undo, from its own pixel on."""
        left = np.convolve(np.r_[1, self.shares], np.r_[1, -self.taps])
        left[: len(self.taps) + 1] = 0
        return left

    @property
    def remainder(self) -> float:
        """The size of their sum."""
        return abs(float(self.left_over.sum()))

    def undo(self, signal: Cube) -> Cube:
        """
        Return frames whose zero is off without the trail.

        A missing sample takes the next one with it; its faint effect further on is let pass.
        """

        def along(cube: Cube) -> Cube:
            return cube.swapaxes(self.axis + 1, -1)[..., :: self.direction]

        taps, result = self.taps, signal.copy()
        source, target = along(signal), along(result)
        target[..., 1:] -= taps[0] * source[..., :-1]
        known = np.nan_to_num(signal) if np.isnan(signal.min(initial=0)) else signal
        for lag in range(2, KERNEL_TAPS + 1):
            target[..., lag:] -= taps[lag - 1] * along(known)[..., :-lag]
        if len(taps) > KERNEL_TAPS:
            # One product of matrices is far faster than a pass for each tap.
            places = np.arange(source.shape[-1]) * self.direction
            lags = (places - places[:, None]).clip(0, len(taps) + 1)
            matrix = np.r_[np.zeros(KERNEL_TAPS + 1), taps[KERNEL_TAPS:], 0][lags].astype("f4")
            result -= known @ matrix if self.axis else matrix.T @ known
        return result

    def from_outside(self, mean: Image) -> Image:
        """
        Return the trail that pixels outside a window have left in its first ones, if it shows.

        ``mean`` is the mean image with the trail undone. A whole frame begins with dark pixels.
        In a window, the first pixel of each line stands out by the trail of light like its own.
        That shows only where the light differs between lines, and is even along them.
        """
        outside = np.zeros(mean.shape, np.float32)
        lines, target = (a.swapaxes(self.axis, 1)[:, :: self.direction] for a in (mean, outside))
        known = np.isfinite(lines[:, :_EDGE]).all(axis=1)
        if not self.shares or lines.shape[1] < _EDGE or np.unique(lines[known, _EDGE - 1]).size < 3:
            return outside
        share, edge = self.shares[0], lines[known, :_EDGE].astype(float)
        light, steps = edge[:, -1] - edge[:, -1].mean(), -np.diff(edge[:, :-1])
        slopes = light @ steps / (light @ light)
        left = steps[:, 0] - steps[:, 0].mean() - slopes[0] * light
        error = np.linalg.norm(light * left) / (light @ light)
        # The first pixel has the trail, and undoing that leaves its square in the second.
        slopes[0] -= share + share**2
        critical = -special.stdtrit(light.size - 2, FALSE_ALARM)
        if np.abs(slopes).max() < abs(share) / 3 and abs(share) > critical * error:
            target[known, 0] = share * light + steps[:, 0].mean() / (1 + share)
        return outside

    def refined(
        self, residuals: Cube, responses: Cube, *, settled: bool, response: float = 1.0
    ) -> tuple[Self, float]:
        """
        Return the trail, as the ``residuals`` of frames that it was undone in show it.

        They have a mean of zero, and are zero where there is no sample. So are the
        ``responses``, which rise by the ``response`` for each unit of charge that is added to
        them. A trail that is ``settled`` changes only if they reject it, and another until they
        agree with it. The second result is the error with which they measure its total share.
        """
        axes = (self.axis,) if self.shares else (0, 1)
        if not self.shares and not _may_trail(residuals, responses):
            return self, 0.0
        found = [(*_lopsidedness(residuals, responses, axis), axis) for axis in axes]
        blocks, direction, axis = max(found, key=lambda each: _evidence(each[0]))
        if self.shares:
            direction = self.direction
        blocks = blocks * (direction / response)
        # What the taps leave is expected, and would pass for a long tail.
        expected = self.left_over[1 : blocks.shape[1] + 1]
        blocks[:, : len(expected)] -= expected
        left = _evidence(blocks)
        if left < 1 and (settled or not self.shares or _strengths(blocks)[0] < _AGREED):
            return self, _total_error(blocks, self.shares)
        # The next pixel's own trail is lopsided the other way, which hides a share's square.
        blocks[:, 0] /= 1 - np.clip(blocks[:, 0].mean(), -LARGEST_TRAIL, LARGEST_TRAIL)
        known = np.array(self.shares)[: blocks.shape[1]]
        blocks[:, : len(known)] += known
        shares, error = _significant_shares(blocks)
        if not shares.any():
            return type(self)(), error
        change = np.zeros(max(len(shares), len(known)))
        change[: len(shares)] = shares
        change[: len(known)] -= known
        if np.abs(change).sum() < _LEAST_TRAIL / 4:
            return self, error
        return type(self)(tuple(np.trim_zeros(shares, "b").tolist()), direction, axis), error


def trail_filter(shares: tuple[float, ...]) -> Array:
    """Return the shares of the pixels before a sample that undo its trail."""
    trail = np.zeros(max(len(shares), KERNEL_TAPS))
    trail[: len(shares)] = shares
    taps = trail.copy()
    for lag in range(1, len(taps)):
        taps[lag] -= taps[:lag] @ trail[lag - 1 :: -1]
    return taps.astype(np.float32)


def _may_trail(residuals: Cube, responses: Cube) -> bool:
    """
    Tell whether `_lopsidedness` could be significant along either axis, in a part of its time.

    The samples are the same. Only a few templates are tried, and those need no transforms.
    """
    if residuals.size < _BLOCKS * max(residuals.shape[1:]):
        return True
    present, flat = np.asarray(residuals.any(axis=0)), residuals.reshape(len(residuals), -1)
    # Each frame has its own mean square, or a sky that changes would look lopsided at the edges.
    levels = np.vecdot(flat, flat) / max(np.count_nonzero(present), 1)
    for axis in 0, 1:
        by_line = lopsided_lines(residuals, responses, present, levels, axis).swapaxes(0, 1)
        by_line = by_line.reshape(len(by_line), -1)
        starts = np.arange(_BLOCKS) * by_line.shape[1] // _BLOCKS
        mean, error = _mean_and_error(np.add.reduceat(by_line, starts, axis=1, dtype=float).T)
        if not np.all(np.abs(mean) <= (_CRITICAL - _SCREEN_MARGIN) * error):
            return True
    return False


def lopsided_lines(
    residuals: Cube, responses: Cube, pixels: Mask, levels: PerFrame, axis: int
) -> Array:
    """
    Return what is lopsided, by frame, template and line: two pixels, and then each tail.

    ``levels`` are the mean squares of the ``pixels`` in each frame.
    """
    present = pixels.astype(np.float32).swapaxes(axis, 1)
    n_frames, (n_lines, length) = len(residuals), present.shape
    weights = present / np.maximum(_beside(present, 0, n_lines), 1)
    # Lines are taken a strip at a time, with one in each lane.
    n_strips = -(-n_lines // LANES)
    maps = np.zeros((2, n_strips * LANES, length), np.float32)
    maps[:, :n_lines] = present, weights
    maps = np.ascontiguousarray(maps.reshape(2, n_strips, LANES, length).transpose(1, 3, 0, 2))
    found = np.empty((n_frames, 2 + len(_SCREEN_DECAYS), n_strips * LANES), np.float32)
    own, others = (np.ascontiguousarray(cube, "f4").ravel() for cube in (residuals, responses))
    work, levels = aligned_zeros((length + _BEFORE, 3 * LANES), np.float32), levels.astype("f4")
    _lopsided_lines(own, others, n_lines, axis, maps, levels, _SCREEN_DECAYS, work, found)
    return found[..., :n_lines]


@borrowing
def _lopsided_lines(
    residuals: Array, responses: Array, n_lines: int, axis: int, maps: Array,
    levels: Array, decays: Array, work: Array, found: Array,
) -> None:  # fmt: skip
    """
    ``work`` holds each pixel of a strip: first its squares, and then its responses.

    A tail is the sum of all earlier samples, which fades by its ``decay`` at each pixel.
    """
    length, slot = maps.shape[1], work.shape[1]
    for frame in range(len(found)):
        for strip in range(len(maps)):
            first, number = strip * LANES, min(LANES, n_lines - strip * LANES)
            origin = frame * n_lines * length
            if axis == 0:
                for pixel in range(length):
                    here, row = (_BEFORE + pixel) * slot, origin + pixel * n_lines
                    store(work, here, load_row(residuals, row, first, n_lines, _ZERO))
                    for shift in range(-1, LANES, LANES):
                        values = load_row(responses, row, first + shift, n_lines, _ZERO)
                        store(work, here + LANES + 1 + shift, values)
            else:
                for line in range(first - 1, first + number + 1):
                    start = origin + min(max(line, 0), n_lines - 1) * length
                    lane, inside = np.uint64(line - first + 1), np.float32(0 <= line < n_lines)
                    # The lines beside the strip give only their responses.
                    own = np.uint64(line - first if 0 <= line - first < LANES else slot - 1)
                    for n in range(np.uint64(length)):
                        at, place = np.uint64(_BEFORE) + n, np.uint64(start) + n
                        work[at, own] = residuals[place]
                        work[at, np.uint64(LANES) + lane] = responses[place] * inside
            for pixel in range(length):
                here, mapped = (_BEFORE + pixel) * slot, (strip * length + pixel) * 2 * LANES
                # A strip's own order is one that the processor does not foresee.
                ahead = origin + (n_lines + first) * length + pixel * LANES
                prefetch(residuals, ahead)
                prefetch(responses, ahead)
                value, present = load(work, here), load(maps, mapped)
                store(work, here, (value * value - levels[frame]) * present)
                # Light that varies is as lopsided in the lines beside, and a trail is not.
                beside = load(work, here + LANES) + load(work, here + LANES + 2)
                beside = beside * load(maps, mapped + LANES)
                store(work, here + LANES, (load(work, here + LANES + 1) - beside) * present)
            for template in range(found.shape[1]):
                lag = min(template + 1, _BEFORE) * slot
                decay = decays[template - 2] if template >= 2 else np.float32(0)
                squares = earlier = total = filled(0)
                for here in range(_BEFORE * slot, (_BEFORE + length) * slot, slot):
                    squares = squares * decay + load(work, here - lag)
                    earlier = earlier * decay + load(work, here - lag + LANES)
                    lopsided = squares * load(work, here + LANES) - earlier * load(work, here)
                    total = total + lopsided
                store(found, (frame * found.shape[1] + template) * found.shape[2] + first, total)


def _lopsidedness(residuals: Cube, responses: Cube, axis: int) -> tuple[Array, int]:
    """
    Return the share of an event ahead less that behind, by block of lines and by distance.

    A trail one way is lopsided as a dip the other way is, so return the livelier side too.
    """
    length = residuals.shape[axis + 1]
    lags = np.arange(1, min(length - 1, _LONGEST) + 1)
    if residuals.size < _BLOCKS * length or not lags.size:
        return np.zeros((_BLOCKS, 0)), 1
    if (shares := _shares_by_lag(residuals, responses, axis, len(lags))) is None:
        return np.zeros((_BLOCKS, 0)), 1
    ahead, behind = (shares[:, way * lags] / (1 - lags / length) for way in (1, -1))
    blocks = ahead - behind
    template = _templates(len(lags))[np.argmax(_strengths(blocks))]
    shared = abs(np.mean(ahead @ template)) - abs(np.mean(behind @ template))
    return blocks, 1 if shared >= 0 else -1


def _shares_by_lag(residuals: Cube, responses: Cube, axis: int, reach: int) -> Array | None:
    """
    Return how the squared residuals correlate with the responses, over their own third moment.

    There is a row for each block of lines, with the lags up to ``reach`` at its start and the
    negative ones at its end. Residuals that are not skewed upwards give None.
    """
    totals = np.einsum("fyx,fyx->fy", residuals, residuals).sum(axis=1, dtype=float)
    if not (total := float(totals.sum())) > 0:
        return None
    # These views have lines along their last axis. Every copy keeps the order of their memory,
    # since to transpose is slow.
    residuals, responses = (cube.swapaxes(axis + 1, -1) for cube in (residuals, responses))
    n_frames, n_lines, length = residuals.shape
    present = np.asarray(residuals.any(axis=0), np.float32)
    # In this unit the mean square is 1, so third powers cannot overflow.
    per_unit = np.float32(math.sqrt(np.count_nonzero(present) * n_frames / total))
    # Each frame has its own mean square, or a sky that changes would look lopsided at the edges.
    levels = (totals * n_frames / total).astype(np.float32)[:, None, None]
    weights = present / np.maximum(_beside(present, 0, n_lines), 1)

    size, most_lines = fft.next_fast_len(length + reach, real=True), max(_AT_ONCE // length, 1)
    step = max(most_lines // n_lines, 1)
    padded = np.zeros_like(residuals, shape=(2 * step, min(most_lines, n_lines), size))
    edges = np.arange(_BLOCKS + 1) * n_frames * n_lines // _BLOCKS
    moments, own = np.zeros((_BLOCKS, size // 2 + 1), np.complex64), 0.0
    for top, start in itertools.product(range(0, n_lines, most_lines), range(0, n_frames, step)):
        some, lines = slice(start, start + step), slice(top, min(top + most_lines, n_lines))
        frames = residuals[some, lines]
        both = padded[: 2 * len(frames), : frames.shape[1]]
        squares = frames * per_unit
        squares *= squares
        squares -= present[lines] * levels[some]
        own += float(np.einsum("flp,flp->fl", squares, frames).sum(dtype=float))
        both[: len(frames), :, :length] = squares
        # Light that varies is as lopsided in the lines beside, and a trail is not.
        beside = _beside(responses[some], top, lines.stop)
        beside *= weights[lines]
        np.subtract(responses[some, lines], beside, out=both[len(frames) :, :, :length])
        products, others = fft.rfft(both).reshape(2, -1, moments.shape[1])
        np.conjugate(products, out=products)
        products *= others
        limits = np.minimum(np.maximum(edges - start * n_lines - top, 0), len(products))
        for block in np.flatnonzero(limits[1:] > limits[:-1]):
            moments[block] += products[limits[block] : limits[block + 1]].sum(axis=0)
    return fft.irfft(moments, size).astype(float) * _BLOCKS / own if own > 0 else None


def _beside(lines: Array, start: int, stop: int) -> Array:
    """Return the sum of the two lines beside each from ``start`` up to ``stop``."""
    total = np.zeros_like(lines[..., start:stop, :])
    before, after = lines[..., max(start - 1, 0) : stop - 1, :], lines[..., start + 1 : stop + 1, :]
    total[..., stop - start - before.shape[-2] :, :] = before
    total[..., : after.shape[-2], :] += after
    return total


def _tails(n_lags: int) -> Array:
    lags = np.arange(n_lags)
    lengths = _TAIL_LENGTHS[:, None]
    return np.exp(-lags / lengths) * (lags < _TAIL_REACH * lengths)


def _templates(n_lags: int) -> Array:
    """Return the weights that best measure the first pixel, the second, and each tail."""
    pairs = 1 - np.arange(n_lags) / (n_lags + 1)
    tails = _tails(n_lags)
    weights = tails * pairs * (np.arange(n_lags) >= 2)
    weights /= np.maximum((weights * tails).sum(axis=1, keepdims=True), 1e-300)
    return np.vstack([np.eye(2, n_lags), weights])


def _mean_and_error(blocks: Array) -> tuple[Array, Array]:
    return blocks.mean(axis=0), blocks.std(axis=0, ddof=1) / math.sqrt(len(blocks))


def _strengths(blocks: Array, templates: Array | None = None) -> Array:
    """Return the evidence for each template, which passes 1 at the false-alarm rate."""
    templates = _templates(blocks.shape[1]) if templates is None else templates
    mean, error = _mean_and_error(blocks @ templates.T)
    return np.abs(mean) / np.maximum(_CRITICAL * error, 1e-12)


def _evidence(blocks: Array) -> float:
    return float(_strengths(blocks).max())


def _total_error(blocks: Array, shares: tuple[float, ...]) -> float:
    """Return the error of the total of a trail that is shaped like ``shares``."""
    shape = np.array(shares)[: blocks.shape[1]]
    if not shape.any():
        return 0.0
    parts = blocks[:, : len(shape)]
    total = parts[:, :2].sum(axis=1)
    if (tail := shape[2:]).any():
        total = total + parts[:, 2:] @ tail * tail.sum() / (tail @ tail)
    return float(_mean_and_error(total)[1])


def _significant_shares(blocks: Array) -> tuple[Array, float]:
    """Return the significant parts of a trail, and the error of their sum."""
    n_lags = blocks.shape[1]
    strengths, templates = _strengths(blocks)[2:], _templates(n_lags)
    kept, best = np.zeros(blocks.shape), int(np.argmax(strengths))
    tail = np.outer(blocks @ templates[2 + best], _tails(n_lags)[best])
    if strengths[best] > 1 and abs(tail.mean(axis=0)[2:].sum()) > _LEAST_TRAIL:
        kept += tail
    for lag in np.flatnonzero(_strengths(blocks - kept, templates[:2]) > 1):
        kept[:, lag] = blocks[:, lag]
    kept *= np.abs(kept.mean(axis=0)).sum() > _LEAST_TRAIL
    return kept.mean(axis=0), float(_mean_and_error(kept.sum(axis=1))[1])
