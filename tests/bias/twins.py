"""What the kernels of ``emccdproc.bias`` compute, in NumPy."""

import numpy as np
from scipy import ndimage


def earlier(values, lag, direction):
    """Return the values read ``lag`` pixels before, with zeros before the start of a row."""
    return ndimage.shift(values, (0, 0, lag * direction), order=0)


def subtract(samples, frame_zeros, pattern):
    """
    Take off each frame's zero, each pixel's offset, and the trails of the samples before.

    A gap takes the next sample with it, and for those after that it has no trail.
    """
    offsets, taps, direction = pattern
    values = samples.astype(float) - frame_zeros[:, None, None] - offsets
    if not taps.any():
        return values
    first, *further = (tap * earlier(values, lag, direction) for lag, tap in enumerate(taps, 1))
    return values - first - np.nansum(further, axis=0)


def gather(samples, frame_zeros, pattern, probe):
    """Return the cleaned samples of a probe's pixels, with NaN for any in the trail of a gap."""
    values = subtract(samples, frame_zeros, pattern)
    for lag in range(1, len(pattern.taps) + 1) if pattern.taps.any() else ():
        values[earlier(np.isnan(samples), lag, pattern.direction)] = np.nan
    return values[:, probe.rows, probe.columns]


def bin_signal(signal, labels, bins):
    """Return a histogram for each label from 0 up. The end bins hold all beyond them."""
    edges = [-np.inf, *(bins.centres[1:] - bins.width / 2), np.inf]
    pools = (signal[labels == label] for label in range(labels.max() + 1))
    return np.array([np.histogram(some[~np.isnan(some)], edges)[0] for some in pools])


def lopsided_lines(residuals, responses, pixels, levels, axis, decays):
    """
    Return how each line's squares go with the responses ahead, less those behind.

    The templates are the next pixel, the one after, and a tail from the third on for each decay.
    The mean of the lines beside comes off the responses.
    """
    squares = (residuals.astype(float) ** 2 - levels[:, None, None]) * pixels
    beside, number = (
        ndimage.correlate1d(each.astype(float), [1, 0, 1], -1 - axis, mode="constant")
        for each in (responses, pixels)
    )
    responses = (responses - beside / np.maximum(number, 1)) * pixels
    squares, responses = (each.swapaxes(axis + 1, 2) for each in (squares, responses))
    places = np.arange(squares.shape[2])
    lags = places - places[:, None]
    tails = ((lags >= 3) * float(decay) ** np.maximum(lags - 3, 0) for decay in decays)
    ahead = np.array([lags == 1, lags == 2, *tails])
    return np.einsum(
        "flp,tpq,flq->ftl", squares, ahead - ahead.swapaxes(1, 2), responses, optimize=True
    )


def locate(histograms, psi, first_tap, dark_slope):
    """
    Find where each histogram, correlated with ``psi``, falls through zero at the largest peak.

    Return that place in bins, its error, and the peak's share; or 0, inf and 0 if there is none.
    """
    roots = [_best_root(counts, psi, first_tap, dark_slope) for counts in histograms]
    return tuple(np.transpose(roots))


def _best_root(counts, psi, first_tap, dark_slope):
    # The end bins hold all beyond them, so psi stays clear of them.
    under_psi = np.lib.stride_tricks.sliding_window_view(counts[1:-2], psi.shape[1])
    places = np.arange(len(under_psi)) + 1 - first_tap
    # Row k of psi gives the score k substeps above a bin.
    scores = under_psi @ psi.T
    here, above = scores[:-1, 0], scores[1:, 0]
    # A peak has half of its samples below its centre, and half above.
    up_to, total = np.cumsum(counts), counts.sum()
    falls = np.where((up_to[places[:-1]] > 0) & (here > 0) & (above <= 0), here - above, 0)
    in_peak = np.minimum(falls / dark_slope, 2 * up_to[places[1:]])
    in_peak[in_peak <= falls / dark_slope / 2] = 0
    largest = np.maximum.accumulate(np.append(0, in_peak))[:-1]
    in_peak[2 * (total - up_to[places[:-1] - 1]) < largest] = 0
    if not in_peak.any():
        return 0, np.inf, 0
    best = np.argmax(in_peak)
    past = np.argmax(scores[best] <= 0)
    substeps = np.interp(0, scores[best, [past, past - 1]], [past, past - 1])
    error = np.sqrt(under_psi[best] @ psi[0] ** 2) / falls[best]
    return places[best] + substeps / (len(psi) - 1), error, in_peak[best] / total
