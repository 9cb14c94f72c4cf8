"""Rows that lie far under their zero, as one does whose overscan a cosmic ray has spoilt."""

import numpy as np

from emccdproc._utils import Cube, Image, PerFrame
from emccdproc._utils.arrays import read_only

# Read noise takes one sample in three million so many deviations under the zero.
_LOW = 5
# A row has sunk if this share of it is so low. That is so from four deviations down on a faint
# sky, and a shallower dip costs a pixel less than its read noise does in sixteen frames.
_SUNK_SHARE = 1 / 8
_FEWEST_LOW = 3
# A row of unsigned samples is looked at only if one of so many in its middle is low, which saves
# reading every frame once more. An overscan that has been subtracted leaves signed samples.
_PROBED = 4


def mask_sunk_rows(samples: Cube, zeros: PerFrame, offsets: Image, sigma: float) -> Cube:
    """
    Return the samples with NaN for the rows that have sunk, copied only if need be.

    The whole row goes: its bright samples have sunk as well, and alone they are no fair sample.
    """
    _, height, width = samples.shape
    lows = (zeros - _LOW * max(sigma, 1)).astype(np.float32)[:, None]
    if samples.dtype.kind == "u":
        probed = samples[..., width // 2 :][..., :_PROBED]
        lowest = np.minimum.reduce(np.moveaxis(probed, 2, 0).copy())
        frame, y = np.nonzero(lowest < lows + offsets[:, width // 2 :][:, :_PROBED].max(axis=1))
    else:
        frame, y = np.nonzero(np.fmin.reduce(samples, axis=2) < lows + offsets.max(axis=1))
    if not frame.size:
        return samples
    rows = samples[frame, y]
    # A marker for "no data" or a dead column repeats one value, and says nothing of its row.
    low = (rows < lows[frame] + offsets[y]) & (rows > np.fmin.reduce(rows, axis=1)[:, None])
    # Some cameras dip after each event, but two low samples together have no event between them.
    low = low[:, 1:] & low[:, :-1]
    known = np.count_nonzero(~np.isnan(rows), axis=1)
    sunk = np.count_nonzero(low, axis=1) >= np.maximum(_SUNK_SHARE * known, _FEWEST_LOW)
    # Where most rows are low, the fault lies with the zero or with some columns.
    sunk &= np.bincount(frame, sunk)[frame] <= height / 2
    if not sunk.any():
        return samples
    masked = samples.astype(np.float32)
    masked[frame[sunk], y[sunk]] = np.nan
    return read_only(masked)
