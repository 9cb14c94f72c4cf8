"""
The compiled counting pass. ``tests/accumulate/twins.py`` has its twin in NumPy.

Each sample adds to a few sums of its pixel. Eight frames are added in float32 and then
go into a float64, so rounding does not grow with the number of frames.
"""

from typing import Any

import numpy as np

import emccdproc._utils.lanes as lanes
from emccdproc._utils import Array, Cube, FrameNumbers, Image, Mask, PerFrame, Shifts, SumsByKind
from emccdproc._utils.arrays import read_only
from emccdproc._utils.compile import borrowing, inlined, kernel
from emccdproc._utils.lanes import LANES, at_least, at_most, load, load_row, where_known
from emccdproc.bias.baseline import BiasPattern
from emccdproc.calibration.threshold import TermShape

#: The sums: samples, signal, samples above threshold, and three functions of the signal
#: that together hold almost all that its histogram does.
COUNT, SIGNAL, ABOVE, STEP, SHOULDER, ROOT = range(6)
N_SUMS = 6
#: A method that needs a sum of its own has it after those.
OWN_SUM = N_SUMS

# Frames whose sums stay in registers, and pixels whose sums stay in cache.
_GROUP, _BAND = 8, 8192
# Samples to fetch ahead: the processor does not follow so many frames by itself.
_AHEAD = 256
_ZERO, _ONE = np.float32(0), np.float32(1)


@inlined
def _untrailed(
    array: Array, row: int, x: int, taps: Any, direction: int, stand_in: Any, inner: bool
) -> Any:
    """Return the lanes from ``x`` on in the row at index ``row``, less their trails."""
    width = array.shape[-1]
    own = load(array, row + x) if inner else load_row(array, row, x, width, _ZERO)
    if taps[0] == 0 and taps[1] == 0:
        return own
    if inner:
        one, two = load(array, row + x - direction), load(array, row + x - 2 * direction)
        three = load(array, row + x - 3 * direction)
    else:
        one = load_row(array, row, x - direction, width, _ZERO)
        two = load_row(array, row, x - 2 * direction, width, _ZERO)
        three = load_row(array, row, x - 3 * direction, width, _ZERO)
    if lanes.holds_floats(array):
        # A missing sample takes the next one with it; its faint effect further on is let pass.
        two = where_known(two - stand_in, two) + stand_in
        three = where_known(three - stand_in, three) + stand_in
    return own - taps[0] * one - taps[1] * two - taps[2] * three


@borrowing
def _add_row(
    samples: Cube, frames: FrameNumbers, frame_zeros: PerFrame, y: int, dy: int, dx: int,
    offsets: Image, limits: Image, ones: Array, taps: Any, direction: int, shape: TermShape,
    want_above: bool, want_shape: bool, sums: SumsByKind, flagged: Mask,
) -> None:  # fmt: skip
    """Add row ``y`` of a few frames that move alike."""
    _, height, width = samples.shape
    cut, slope, start, knee, top, gain = shape
    for target in range(0, width, LANES):
        x = target - dx
        inner = 3 <= x <= width - LANES - 3
        limit = load_row(limits, y * width, x, width, np.nan)
        offset = _untrailed(offsets, y * width, x, taps, direction, _ZERO, inner)
        per_zero = _untrailed(ones, 0, x, taps, direction, _ZERO, inner)
        missing = signal = above = step = shoulder = rise = where_known(_ZERO, _ZERO)
        for n in range(len(frames)):
            frame = np.uint64(frames[n])
            row, frame_zero = (frames[n] * height + y) * width, frame_zeros[frame]
            lanes.prefetch(samples, row + x + _AHEAD)
            values = _untrailed(samples, row, x, taps, direction, frame_zero, inner)
            values = values - (per_zero * frame_zero + offset)
            if lanes.any_above(values, limit):
                flagged[frame, y] = True
            if lanes.holds_floats(samples):
                # A missing sample becomes zero, which adds nothing to any sum.
                missing = missing + (_ONE - where_known(_ONE, values))
                values = where_known(values, values)
            signal = signal + values
            if want_above:
                # A ramp one ADU wide: a hard cut on whole ADU, and steady between them.
                above = above + at_most(at_least(values - (cut - np.float32(0.5)), _ZERO), _ONE)
            if want_shape:
                ramp = at_most(at_least(values * slope + start, _ZERO), _ONE)
                square = ramp * ramp
                step, shoulder = step + square * (3 - 2 * ramp), shoulder + square * square
                rise = rise + (lanes.root(at_most(at_least(values, knee), top)) - np.sqrt(knee))
        at, size, room = (y + dy) * width + target, height * width, width - target
        lanes.add_to_row(sums, COUNT * size + at, room, where_known(len(frames) - missing, limit))
        lanes.add_to_row(sums, SIGNAL * size + at, room, where_known(signal, limit))
        if want_above:
            lanes.add_to_row(sums, ABOVE * size + at, room, where_known(above, limit))
        if want_shape:
            lanes.add_to_row(sums, STEP * size + at, room, where_known(step, limit))
            lanes.add_to_row(sums, SHOULDER * size + at, room, where_known(shoulder, limit))
            rise = rise * (_ONE / np.sqrt(gain))
            lanes.add_to_row(sums, ROOT * size + at, room, where_known(rise, limit))


@kernel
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
    (offsets, taps, direction), (want_above, want_shape) = pattern, wanted
    # Lanes use flat memory with no checks.
    if not (
        offsets.shape == limits.shape == sums.shape[1:] == (height, width)
        and (len(frame_zeros), height) == (len(moves), height) == flagged.shape == samples.shape[:2]
        and (len(sums) >= N_SUMS and abs(direction) == 1)
        and (samples.flags.c_contiguous and sums.flags.c_contiguous)
        and (offsets.flags.c_contiguous and limits.flags.c_contiguous)
    ):
        raise ValueError("The maps and sums do not match the frames.")
    for frame in chosen:
        if not 0 <= frame < n_frames:
            raise ValueError("A chosen frame is not among the samples.")
    # A tuple lives in registers.
    three_taps = taps[0], taps[1], taps[2]
    band, ones = max(_BAND // width, 1), np.ones(width, np.float32)
    for first_row in range(0, height, band):
        start = 0
        while start < chosen.size:
            dy, dx = moves[chosen[start]]
            stop, last = start + 1, min(start + _GROUP, chosen.size)
            while stop < last and moves[chosen[stop], 0] == dy and moves[chosen[stop], 1] == dx:
                stop += 1
            frames, start = chosen[start:stop], stop
            if not (-height < dy < height and -width < dx < width):
                continue
            for y in range(max(first_row - dy, 0), min(min(first_row + band, height) - dy, height)):
                _add_row(
                    samples, frames, frame_zeros, y, dy, dx, offsets, limits, ones,
                    three_taps, direction, shape, want_above, want_shape, sums, flagged,
                )  # fmt: skip


def terms(values: Array, shape: TermShape) -> SumsByKind:
    """Return what each of the ``values`` adds to each sum."""
    row = read_only(np.array(values, np.float32, ndmin=3))
    sums, nothing = np.zeros((N_SUMS, 1, row.size)), np.zeros((1, row.size), np.float32)
    if row.size:
        add_frames(
            row, np.zeros(1, np.intp), np.zeros(1, np.float32), np.zeros((1, 2), np.int64),
            BiasPattern(nothing, np.zeros(3, np.float32), 1), nothing, shape, (True, True), sums,
            np.zeros((1, 1), bool),
        )  # fmt: skip
    return sums[:, 0]
