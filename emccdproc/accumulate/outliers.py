"""Finding cosmic rays and saturated samples in the rows that the counting pass has flagged."""

from typing import NamedTuple

import numpy as np

from emccdproc._utils import Array, Cube, Image, Mask, PerFrame
from emccdproc._utils.compile import kernel
from emccdproc.bias.baseline import BiasPattern

#: Bits that say why a sample was flagged. A cosmic ray affects more samples than it hits.
AFFECTED, HIT, NEW_HIT, SATURATED, TOP_CODE = (1 << bit for bit in range(5))
FOURTEEN_BITS = 16383


class OutlierLimits(NamedTuple):
    """What a sample is judged against. All but ``saturation`` count from the zero, in ADU."""

    cosmic_ray: Image
    robust_mean: Image
    gain: float
    read_noise: float
    saturation: float
    #: Share of the limit at which a grazing track is sought.
    track_share: float


@kernel
def _cleaned(frame: Image, zero: float, pattern: BiasPattern, y: int, x: int) -> float:
    """Return one sample as the counting pass sees it."""
    offsets, taps, direction = pattern
    value = np.float32(frame[y, x]) - zero - offsets[y, x]
    for lag in range(1, 4 if taps[0] != 0 or taps[1] != 0 else 1):
        column = x - lag * direction
        # A missing sample takes the next one with it; its faint effect further on is let pass.
        if 0 <= column < frame.shape[1] and (lag == 1 or not np.isnan(frame[y, column])):
            value -= taps[lag - 1] * (np.float32(frame[y, column]) - zero - offsets[y, column])
    return value


@kernel
def _around(frame: Image, zero: float, y: int, x: int) -> float:
    """Return the signal in the nine pixels around one."""
    total = 0.0
    for row in range(max(y - 1, 0), min(y + 2, frame.shape[0])):
        for column in range(max(x - 1, 0), min(x + 2, frame.shape[1])):
            total += frame[row, column] - zero
    return total


@kernel
def _is_in_halo(frame: Image, zero: float, robust_mean: Image, y: int, x: int, peak: float) -> bool:
    """Tell whether light surrounds a peak, as it does a speckle and not a cosmic ray."""
    height, width = frame.shape
    lit_rows = 0
    for row in (y - 6, y - 4, y + 4, y + 6):
        if 0 <= row < height:
            excess = 0.0
            for column in range(max(x - 5, 0), min(x + 6, width)):
                excess += frame[row, column] - zero - 1.5 * robust_mean[row, column]
            lit_rows += excess > 11 * 0.02 * peak
    return lit_rows >= 2


@kernel
def _flag_tail(
    frame: Image, zero: float, offsets: Image, limits: OutlierLimits, y: int, x: int, marks: Image
) -> None:
    """Mark a sample and its tail either way, which may run on into the next row."""
    height, width = frame.shape
    marks[y, x] |= AFFECTED
    for way in (1, -1):
        # A tail is a floor under the samples, so a few low ones show that it has ended.
        place, length, quiet, margin = y * width + x, 0, 0, 0
        while quiet < 3 or margin > 0:
            place += way
            if not 0 <= place < height * width:
                break
            row, column = divmod(place, width)
            marks[row, column] |= AFFECTED
            if quiet >= 3:
                margin -= 1
                continue
            length += 1
            value = frame[row, column] - zero - offsets[row, column]
            quiet += not value > max(limits.read_noise, limits.robust_mean[row, column])
            margin = (length - 3) // 2


@kernel
def flag_outliers(
    samples: Cube, flagged: Mask, frame_zeros: PerFrame, pattern: BiasPattern, limits: OutlierLimits
) -> tuple[Array, Array]:
    """
    Find cosmic rays and saturated samples around the flagged rows.

    Return rows of frame, y, x and bits, and the values that `add_frames` has counted there.
    """
    _, height, width = samples.shape
    offsets, robust_mean, gain = pattern.offsets, limits.robust_mean, limits.gain
    marks = np.zeros((height, width), np.uint8)
    found = [(0, 0, 0, np.int64(0)) for _ in range(0)]
    for index in range(len(samples)):
        if not flagged[index].any():
            continue
        frame, zero = samples[index], frame_zeros[index]
        for y in range(height):
            for x in range(width if flagged[index, y] else 0):
                if frame[y, x] >= limits.saturation:
                    marks[y, x] |= SATURATED
                elif frame[y, x] == FOURTEEN_BITS:
                    marks[y, x] |= TOP_CODE
                limit = limits.cosmic_ray[y, x]
                if not frame[y, x] - zero - offsets[y, x] > limits.track_share * limit:
                    continue
                value = _cleaned(frame, zero, pattern, y, x)
                track_limit = 2 * limit + 24 * robust_mean[y, x]
                if not (value > limit or _around(frame, zero, y, x) > track_limit):
                    continue
                if not marks[y, x] & AFFECTED:
                    if _is_in_halo(frame, zero, robust_mean, y, x, value):
                        continue
                    marks[y, x] |= NEW_HIT
                    _flag_tail(frame, zero, offsets, limits, y, x, marks)
                marks[y, x] |= HIT
                # Charge spreads to the rows beside, as far as the first that is faint.
                for way in (1, -1):
                    row = y + way
                    while 0 <= row < height and abs(row - y) <= 4:
                        bright = frame[row, x] - zero > 2 * robust_mean[row, x] + 1.5 * gain
                        if bright and not marks[row, x] & AFFECTED:
                            _flag_tail(frame, zero, offsets, limits, row, x, marks)
                        for column in range(max(x - 1, 0), min(x + 2, width)):
                            marks[row, column] |= AFFECTED
                        if not bright:
                            break
                        row += way
        for y in range(height):
            row_marks, marked = marks[y], np.uint8(0)
            for x in range(width):
                marked |= row_marks[x]
            for x in range(width if marked else 0):
                if row_marks[x]:
                    found.append((index, y, x, np.int64(row_marks[x])))
                    row_marks[x] = 0

    places, values = np.empty((len(found), 4), np.int64), np.empty(len(found), np.float32)
    for n, (index, y, x, bits) in enumerate(found):
        places[n, 0], places[n, 1], places[n, 2], places[n, 3] = index, y, x, bits
        values[n] = _cleaned(samples[index], frame_zeros[index], pattern, y, x)
    return places, values
