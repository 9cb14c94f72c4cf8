"""
The compiled counting pass. ``tests/accumulate/twins.py`` has its twin in NumPy.

Each sample adds to a few sums of its pixel. One row of a few frames is added in float32, in a
workspace that stays in the processor's first cache. That then goes into float64, so rounding does
not grow with the number of frames.
"""

from typing import Any

import numpy as np

import emccdproc._utils.lanes as lanes
from emccdproc._utils import Array, Cube, FrameNumbers, Image, Mask, PerFrame, Shifts, SumsByKind
from emccdproc._utils.arrays import aligned_zeros
from emccdproc._utils.compile import borrowing, inlined
from emccdproc._utils.lanes import LANES, add, clip, filled, load, load_row, store, where_known
from emccdproc.bias.baseline import BiasPattern
from emccdproc.bias.trail import KERNEL_TAPS
from emccdproc.calibration.threshold import TermShape

#: The sums: samples, signal, samples above threshold, and three functions of the signal
#: that together hold almost all that its histogram does.
COUNT, SIGNAL, ABOVE, STEP, SHOULDER, ROOT = range(6)
N_SUMS = 6
#: A method that needs a sum of its own has it after those.
OWN_SUM = N_SUMS

# For each run of `LANES` pixels, the workspace holds lanes of each sum, of the offsets and of the
# limits, so that one pointer reaches them all. An odd number of slots uses all of the cache.
_OFFSETS, _LIMITS, _SLOTS = N_SUMS, N_SUMS + 1, N_SUMS + 3
# Frames that are added in float32. Their sum is good to about 1e-7 of itself, and adding it to the
# float64 sums takes a seventh of the time.
_GROUP = 32
# Pixels whose float64 sums stay in a second cache of 512 KiB while all frames are added.
_BAND = 8192
# Frames to fetch ahead: the processor does not foresee a step from one frame to the next.
_AHEAD = 4
_ZERO, _ONE = np.float32(0), np.float32(1)
# Whether there is a trail to undo, and the two flags of ``wanted``.
_Needs = tuple[bool, bool, bool]


def add_frames(
    samples: Cube, chosen: FrameNumbers, frame_zeros: PerFrame, moves: Shifts, pattern: BiasPattern,
    limits: Image, shape: TermShape, wanted: tuple[bool, bool], sums: SumsByKind, flagged: Mask,
) -> None:  # fmt: skip
    """
    Add the ``chosen`` frames to ``sums``, each moved by its whole-pixel ``moves``.

    A NaN sample or limit is skipped. Rows where a sample passes its limit are marked in
    ``flagged``, for `flag_outliers` to look at. ``wanted`` says whether to make the sum `ABOVE`,
    and whether to make the three after it.
    """
    n_frames, height, width = samples.shape
    offsets, taps, direction = pattern
    # Lanes use flat memory with no checks.
    if not (
        offsets.shape == limits.shape == sums.shape[1:] == (height, width)
        and (len(frame_zeros), height) == flagged.shape == (n_frames, height)
        and (moves.shape == (n_frames, 2) and len(sums) >= N_SUMS)
        and (len(taps) == KERNEL_TAPS and abs(direction) == 1)
        and all(array.flags.c_contiguous for array in (samples, offsets, limits, sums))
    ):
        raise ValueError("The maps and sums do not match the frames.")
    if chosen.size and not 0 <= chosen.min() <= chosen.max() < n_frames:
        raise ValueError("A chosen frame is not among the samples.")
    want_above, want_shape = map(bool, wanted)
    # What the workspace's sums are to be multiplied by. One that is not wanted has zero.
    scales = np.array([1, 1, want_above, 2, 1, shape.gain**-0.5], np.float32)
    scales[STEP:] *= want_shape
    # The line of samples has lanes of zeros on either side, from which no trail comes.
    runs = -(-width // LANES)
    line, work = (aligned_zeros((n, LANES), np.float32) for n in (runs + 2, runs * _SLOTS))
    _add_frames(
        samples, chosen, frame_zeros, moves, offsets, tuple(taps), direction,
        limits, shape, (bool(taps[0] or taps[1]), want_above, want_shape), scales, line, work, sums,
        flagged,
    )  # fmt: skip


def terms(values: Array, shape: TermShape) -> SumsByKind:
    """Return what each of the ``values`` adds to each sum, as `add_frames` does to rounding."""
    cut, slope, start, knee, top, gain = map(float, shape)
    signal = np.ravel(values).astype(np.float32).astype(float)
    known = ~np.isnan(signal)
    signal[~known] = 0
    above, ramp = np.clip(signal - (cut - 0.5), 0, 1), np.clip(signal * slope + start, 0, 1)
    square = ramp * ramp
    rise = (np.sqrt(np.clip(signal, knee, top)) - np.sqrt(knee)) / np.sqrt(gain)
    return np.array([known, signal, above, square * (3 - 2 * ramp), square * square, rise])


@inlined
def _start_row(offsets: Image, limits: Image, y: int, n_frames: int, work: Array) -> None:
    """Make the workspace ready for row ``y`` of so many frames."""
    width = offsets.shape[1]
    for x in range(0, width, LANES):
        run = x * _SLOTS
        store(work, run + COUNT * LANES, filled(n_frames))
        for kind in range(SIGNAL, N_SUMS):
            store(work, run + kind * LANES, filled(0))
        store(work, run + _OFFSETS * LANES, load_row(offsets, y * width, x, width, _ZERO))
        store(work, run + _LIMITS * LANES, load_row(limits, y * width, x, width, np.nan))


@inlined
def _fetch_line(samples: Cube, row: int, zero: float, work: Array, line: Array) -> None:
    """Copy the row of samples at index ``row`` into the ``line``, less their zero and offsets."""
    width = samples.shape[2]
    whole = width - width % LANES
    for x in range(0, whole, LANES):
        offset = load(work, x * _SLOTS + _OFFSETS * LANES)
        store(line, LANES + x, load(samples, row + x) - zero - offset)
    if whole < width:
        offset = load(work, whole * _SLOTS + _OFFSETS * LANES)
        store(line, LANES + whole, load_row(samples, row, whole, width, zero) - zero - offset)


@inlined
def _add_line(
    samples: Cube, ahead: int, taps: Any, direction: int, shape: TermShape, needs: _Needs,
    line: Array, work: Array,
) -> bool:  # fmt: skip
    """
    Add the ``line`` to the workspace's sums, and tell whether any sample passes its limit.

    Meanwhile the row of samples at index ``ahead`` comes from memory.
    """
    (cut, slope, start, knee, top, _), (trailed, want_above, want_shape) = shape, needs
    excess = filled(0)
    for x in range(0, samples.shape[2], LANES):
        lanes.prefetch(samples, ahead + x)
        at, run = LANES + x, x * _SLOTS
        values = load(line, at)
        if trailed:
            values = values - taps[0] * load(line, at - direction)
            for lag in range(2, KERNEL_TAPS + 1):
                before = load(line, at - lag * direction)
                if lanes.holds_floats(samples):
                    # A missing sample takes the next with it. Its effect further on is let pass.
                    before = where_known(before, before)
                values = values - taps[lag - 1] * before
        excess = lanes.at_least(values - load(work, run + _LIMITS * LANES), excess)
        if lanes.holds_floats(samples):
            # A missing sample becomes zero, which adds nothing to any sum.
            add(work, run + COUNT * LANES, where_known(_ONE, values) - _ONE)
            values = where_known(values, values)
        add(work, run + SIGNAL * LANES, values)
        if want_above:
            # A ramp one ADU wide: a hard cut on whole ADU, and steady between them.
            add(work, run + ABOVE * LANES, clip(values - (cut - np.float32(0.5)), _ZERO, _ONE))
        if want_shape:
            ramp = clip(values * slope + start, _ZERO, _ONE)
            square = ramp * ramp
            add(work, run + STEP * LANES, square * (1.5 - ramp))
            add(work, run + SHOULDER * LANES, square * square)
            add(work, run + ROOT * LANES, lanes.root(clip(values, knee, top)) - np.sqrt(knee))
    return lanes.any_positive(excess)


@inlined
def _finish_row(work: Array, scales: Array, y: int, dx: int, sums: SumsByKind) -> None:
    """Add the workspace's sums to row ``y`` of the ``sums``, moved by ``dx``."""
    _, height, width = sums.shape
    for x in range(0, width, LANES):
        limit = load(work, x * _SLOTS + _LIMITS * LANES)
        for kind in range(N_SUMS):
            if scales[kind] != 0:
                part = where_known(load(work, x * _SLOTS + kind * LANES) * scales[kind], limit)
                lanes.add_to_row(sums, (kind * height + y) * width, x + dx, width, part)


@borrowing
def _add_frames(
    samples: Cube, chosen: FrameNumbers, frame_zeros: PerFrame, moves: Shifts, offsets: Image,
    taps: Any, direction: int, limits: Image, shape: TermShape, needs: _Needs, scales: Array,
    line: Array, work: Array, sums: SumsByKind, flagged: Mask,
) -> None:  # fmt: skip
    _, height, width = samples.shape
    band = max(_BAND // width, 1)
    for first_row in range(0, height, band):
        stop = 0
        while stop < chosen.size:
            # A group of frames that move alike.
            first, last = stop, min(stop + _GROUP, chosen.size)
            dy, dx = moves[chosen[first], 0], moves[chosen[first], 1]
            while stop < last and moves[chosen[stop], 0] == dy and moves[chosen[stop], 1] == dx:
                stop += 1
            if not (-height < dy < height and -width < dx < width):
                continue
            for y in range(max(first_row - dy, 0), min(min(first_row + band, height) - dy, height)):
                _start_row(offsets, limits, y, stop - first, work)
                for n in range(first, stop):
                    frame, later = chosen[n], n + _AHEAD
                    if later < stop:
                        ahead = (chosen[later] * height + y) * width
                    else:
                        ahead = (chosen[min(first + later - stop, n)] * height + y + 1) * width
                    row = (frame * height + y) * width
                    _fetch_line(samples, row, frame_zeros[frame], work, line)
                    if _add_line(samples, ahead, taps, direction, shape, needs, line, work):
                        flagged[frame, y] = True
                _finish_row(work, scales, y + dy, dx, sums)
