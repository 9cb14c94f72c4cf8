"""Finding the gaps in a series of times, which may be stamped late, in bursts or coarsely."""

import numpy as np
from scipy import ndimage

from emccdproc._utils import Array, Mask, PerFrame

#: A step of so many usual ones is nearer to two than to one, so a frame is missing.
_MISSING = 1.5
#: Rounded stamps step by one tick or by two. A step of three, less a margin for rounding in the
#: last digit, is a gap however much the steps scatter.
_CERTAIN = 2.99
#: Steps on each side that show what is usual. So many give the spread to a fifth, and still
#: follow a change of cadence.
_NEIGHBOURS = 33
#: The usual step is a little below the median, since between cubes of two frames every other
#: step is a pause.
_USUAL_PERCENTILE = 40
#: Tukey's outer fence, in interquartile ranges, which normal jitter passes once in a million.
_FENCE = 3.0
#: Stamps that are closer than this share of the exposure were not taken when the frames were.
_BURST = 0.5
#: Headers round an exposure to three digits or more. One that exceeds the usual step by more
#: than that explains shows that the stamps are rounded.
_ROUNDED_EXPOSURE = 1.01
#: Steps that are judged together. This bounds the memory.
_AT_ONCE = 2**16


def find_gaps(steps: Array, exposures: PerFrame | None = None) -> Mask:
    """
    Tell which of the ``steps`` from each frame's middle to the next are gaps, or go back in time.

    Both arguments are in seconds, and an unknown exposure is NaN. The usual dead time between
    frames is no gap, but a missing frame is, unless the stamps scatter by as much.
    """
    exposures = np.zeros(len(steps) + 1) if exposures is None else np.nan_to_num(exposures)
    exposed = (exposures[1:] + exposures[:-1]) / 2
    gaps = steps < 0
    between = np.flatnonzero(gaps | (steps > _BURST * exposed))
    # The wait for a burst belongs to all its frames, whether it is stamped at its start or end.
    sizes = np.diff(between, prepend=-1, append=len(steps))
    shared = steps[between] / np.maximum(sizes[1:], sizes[:-1])
    forward, shared = between[shared > 0], shared[shared > 0]
    if forward.size:
        exposed = exposed[forward]
        # The dead time stays the same when the exposure changes, which the step does not.
        idle = np.pad(shared - exposed, _NEIGHBOURS, "reflect")
        for start in range(0, len(forward), _AT_ONCE):
            some = slice(start, start + _AT_ONCE)
            around = idle[start : some.stop + 2 * _NEIGHBOURS]
            gaps[forward[some]] = shared[some] >= _shortest_gap(around, exposed[some])
    return gaps


def _shortest_gap(idle: Array, exposed: Array) -> Array:
    """
    Return how long each step must be to stand out both from those before and those after.

    The ``idle`` times reach `_NEIGHBOURS` further than the steps at either end.
    """
    ranks = [
        ndimage.percentile_filter(idle, percentile, _NEIGHBOURS)
        for percentile in (25, _USUAL_PERCENTILE, 75)
    ]
    limit, half = np.zeros(len(exposed)), _NEIGHBOURS // 2
    for start in half, _NEIGHBOURS + half + 1:
        low, usual, high = (exposed + rank[start : start + len(exposed)] for rank in ranks)
        fence = np.where(exposed > _ROUNDED_EXPOSURE * usual, np.inf, high + _FENCE * (high - low))
        plain = _MISSING * np.maximum(usual, exposed)
        limit = np.maximum.reduce([limit, plain, np.minimum(fence, _CERTAIN * usual)])
    return limit
