"""Unsigned samples held as 16-bit signed integers, in which the brightest turn negative."""

import numpy as np
from scipy import ndimage

from emccdproc._utils import Cube

_WRAP = 2**16
# A star of one and a half pixels that passes 32767 gives the pixels beside it twice this or more.
# Noise and spoilt rows, which are honestly negative, lie among samples near zero.
_BRIGHT = 2**12
# These stand for "no data" too often to be taken for light when they are alone.
_MARKERS = (-32768, -32767, -9999)


def unwrap(frames: Cube) -> None:
    """Add 65536 to each patch of negative samples that bright ones surround, in float frames."""
    for n in np.flatnonzero(np.fmax.reduce(frames, axis=(1, 2)) > _BRIGHT):
        bright = np.flatnonzero(np.fmax.reduce(frames[n], axis=1) > _BRIGHT)
        band = frames[n, max(bright[0] - 1, 0) : bright[-1] + 2]
        if not (band < 0).any():
            continue
        labels = ndimage.label(band < 0)[0]
        # Each pair of a negative sample and one beside it is a vote on its patch.
        votes, total = np.zeros((2, labels.max() + 1))
        for turned, values in (labels, band), (labels.T, band.T):
            for own, beside in (np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:]):
                rim = (turned[own] > 0) & (values[beside] >= 0)
                votes += np.bincount(turned[own][rim], values[beside][rim] > _BRIGHT, len(votes))
                total += np.bincount(turned[own][rim], minlength=len(votes))
        wrapped = 2 * votes > total
        if wrapped.any():
            inside = wrapped[labels]
            light = np.bincount(labels[inside], ~np.isin(band[inside], _MARKERS), len(votes)) > 0
            band[light[labels]] += _WRAP
