"""What the kernels of ``emccdproc.accumulate`` compute, in NumPy."""

import numpy as np
from scipy import ndimage

from emccdproc.accumulate.outliers import AFFECTED, HIT, NEW_HIT, SATURATED, TOP_CODE
from tests.bias.twins import subtract


def add_frames(samples, chosen, frame_zeros, moves, pattern, limits, shape):
    """
    Return the sums of six functions of the cleaned samples, over the chosen frames once moved.

    Return also which samples of all frames pass their limit; a NaN sample or limit adds nothing.
    """
    values = np.where(np.isnan(limits), np.nan, subtract(samples, frame_zeros, pattern))

    cut, slope, start, knee, top, gain = np.array(shape, float)
    ramp = np.clip(values * slope + start, 0, 1)
    terms = [
        ~np.isnan(values),
        values,
        np.clip(values - cut + 0.5, 0, 1),
        ramp**2 * (3 - 2 * ramp),
        ramp**4,
        (np.sqrt(np.clip(values, knee, top)) - np.sqrt(knee)) / np.sqrt(gain),
    ]
    terms = np.nan_to_num(terms)
    sums = sum(ndimage.shift(terms[:, n], (0, *moves[n]), order=0) for n in chosen)
    return sums, values > limits


def flag_outliers(samples, flagged, frame_zeros, pattern, limits):
    """
    Mark the saturated samples and cosmic rays in flagged rows, and all that those rays affect.

    Return the frame, y, x and bits of each marked sample, and its cleaned value.
    """
    cleaned = subtract(samples, frame_zeros, pattern)
    signal = samples.astype(float) - frame_zeros[:, None, None]
    ceilings = np.select([samples >= limits.saturation, samples == 16383], [SATURATED, TOP_CODE])
    marks = ceilings * flagged[..., None]

    # A grazing track stays under the limit in each pixel, but not in nine together.
    nine = ndimage.correlate(signal, np.ones((1, 3, 3)), mode="constant")
    grazed = nine > 2 * limits.cosmic_ray + 24 * limits.robust_mean
    near = signal - pattern.offsets > limits.track_share * limits.cosmic_ray
    hits = flagged[..., None] & near & ((cleaned > limits.cosmic_ray) | grazed)

    excess = ndimage.correlate1d(signal - 1.5 * limits.robust_mean, np.ones(11), mode="constant")
    quiet = ~(signal - pattern.offsets > np.maximum(limits.read_noise, limits.robust_mean))
    bright = signal > 2 * limits.robust_mean + 1.5 * limits.gain
    rows = range(samples.shape[1])
    for n, y, x in np.argwhere(hits).tolist():
        if not marks[n, y, x] & AFFECTED:
            # A peak with light in the rows around it is a speckle.
            halo = excess[n, [row for row in (y - 6, y - 4, y + 4, y + 6) if row in rows], x] / 11
            if np.sum(halo > 0.02 * cleaned[n, y, x]) >= 2:
                continue
            marks[n, y, x] |= NEW_HIT
            marks[n][_tail(quiet[n], y, x)] |= AFFECTED
        marks[n, y, x] |= HIT
        # Charge spreads up to four rows either way, as far as the first that is faint.
        for beside in (rows[y + 1 :][:4], rows[:y][::-1][:4]):
            for row in beside:
                if bright[n, row, x] and not marks[n, row, x] & AFFECTED:
                    marks[n][_tail(quiet[n], row, x)] |= AFFECTED
                marks[n, row, max(x - 1, 0) : x + 2] |= AFFECTED
                if not bright[n, row, x]:
                    break
    return np.column_stack([np.argwhere(marks), marks[marks > 0]]), cleaned[marks > 0]


def _tail(quiet, y, x):
    """Return the run from a sample to the third quiet one either way, and about half as far on."""
    steps = np.arange(quiet.size).reshape(quiet.shape) - (y * quiet.shape[1] + x)
    tail = np.ones(quiet.shape, bool)
    for distance in (steps, -steps):
        ends = np.sort(distance[quiet & (distance > 0)])
        if len(ends) >= 3:
            tail &= distance <= ends[2] + (ends[2] - 3) // 2
    return tail
