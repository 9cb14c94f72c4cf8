"""Random numbers that cameras and scenes both need."""

import numpy as np
from scipy import signal


def stream(*keys):
    """Return the generator that these numbers and words name, so that no two uses share one."""
    return np.random.default_rng(list(repr(keys).encode()))


def short(value):
    """Round to three digits, so that a draw prints readably and can be typed in again."""
    return float(f"{value:.3g}")


def uniform(rng, low, high):
    return short(rng.uniform(low, high))


def log_uniform(rng, low, high):
    return short(np.exp(rng.uniform(np.log(low), np.log(high))))


def sometimes(rng, chance, value, otherwise=None):
    return value if rng.random() < chance else otherwise


def series(rng, n_frames, memory):
    """Return a unit normal per frame, correlated over ``memory`` frames; 0 is white."""
    kept = np.exp(-1 / memory) if memory else 0.0
    steps = rng.standard_normal(n_frames)
    steps[1:] *= np.sqrt(1 - kept**2)
    return signal.lfilter([1], [1, -kept], steps)
