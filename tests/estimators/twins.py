"""Slow, literal versions of what the package does fast."""

import numpy as np
from scipy import ndimage, stats


def _each_frame(signal, model, likelihood):
    """Eq. 5 to 7, frame by frame. ``likelihood(x, n)`` is p(observation | n photons)."""
    prior = np.maximum((signal.mean(axis=0) - model.dark_mean) / model.adu_per_photon, 0)
    n = np.arange(60)[:, None, None]
    estimates = []
    for frame in signal:
        joint = np.array([likelihood(frame, k) for k in n.ravel()]) * stats.poisson.pmf(n, prior)
        estimates.append((n * joint).sum(axis=0) / np.maximum(joint.sum(axis=0), 1e-300))
    return np.array(estimates)


def bayes_threshold(signal, model, threshold):
    missed = [model.pmf(np.arange(-100, threshold + 1), photons=n).sum() for n in range(60)]
    return _each_frame(
        signal, model, lambda x, n: np.where(x > threshold, 1 - missed[n], missed[n])
    )


def full_posterior(signal, model):
    x = np.arange(signal.min(), signal.max() + 1)
    tables = [model.pmf(x, photons=n) for n in range(60)]
    return _each_frame(signal, model, lambda frame, n: tables[n][(frame - x[0]).astype(int)])


def cleaned(samples, levels, offsets, taps, direction):
    """Take off level and structure, and undo the trail."""
    values = (samples - levels[:, None, None] - offsets)[..., ::direction]
    result = values.copy()
    for lag, tap in enumerate(taps, start=1):
        result[..., lag:] -= tap * values[..., :-lag]
    return result[..., ::direction]


def tally(values, moves, constants):
    """The six sums of `emccdproc.counting.kernels.tally`."""
    cut, slope, start, knee, top, gain = np.array(constants, float)
    ramp = np.clip(values * slope + start, 0, 1)
    terms = [
        values * 0 + 1,
        values,
        np.clip(values - cut + 0.5, 0, 1),
        ramp**2 * (3 - 2 * ramp),
        ramp**4,
        (np.sqrt(np.clip(values, knee, top)) - np.sqrt(knee)) / np.sqrt(gain),
    ]
    terms = np.nan_to_num(terms).swapaxes(0, 1)
    return sum(ndimage.shift(t, (0, *move), order=0) for t, move in zip(terms, moves, strict=True))
