"""First guesses from quantiles, which cosmic rays cannot move. They only start the fits."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from emccdproc._utils import Array, Cube, Mask
from emccdproc._utils.arrays import DITHER, subsample
from emccdproc.bias.peak import shows_peak
from emccdproc.camera.noise import Noise

_QUARTILE = float(special.ndtri(0.75))
# Clipping a normal distribution at this quantile of its sizes leaves this share of its variance.
_KEPT_STEPS, _KEPT_VARIANCE = 0.95, 0.913
_ADC_RANGE = 2**16


def rough_camera(samples: Array, register: Noise, most: int = 2**18) -> tuple[float, Noise]:
    """
    Return a zero and a camera, from the densest values as read noise and those above as photons.

    Light that hides the read noise passes for it, so the read noise is an upper limit.
    """
    values = subsample(samples, most).astype(np.float32)
    values = np.sort(values + np.resize(DITHER, values.size))
    span = max(values.size // 8, 1)
    densest = int(np.argmin(values[span:] - values[:-span])) if values.size > 1 else 0
    centre = float(values[densest + span // 2])
    for step in range(7):
        # Photons only add, so the lower half of the peak is pure read noise.
        sigma = max((centre - float(values[np.searchsorted(values, centre) // 2])) / _QUARTILE, 0.2)
        if step < 6:
            low, high = np.searchsorted(values, (centre - 1.3 * sigma, centre + 1.3 * sigma))
            centre = float(values[low : high + 1].mean(dtype=float))
    tail = values[np.searchsorted(values, centre + 4 * sigma) :] - centre - 4 * sigma
    gain = max(float(np.median(tail)) / math.log(2), sigma) if tail.size else sigma
    share = min(max(tail.size, 1) / values.size * math.exp(min(4 * sigma / gain, 2)), 0.9)
    rate = -math.log1p(-share)
    camera = replace(register, read_noise=sigma, gain=gain / (1 + rate / 2), parallel=rate)
    return centre, camera


def rough_zero(samples: Cube, usable: Mask, noise: Noise) -> tuple[float, float]:
    """Return the zero in frames of a known camera, and the electrons in their faintest part."""
    some = samples[: max(2**18 // usable.size, 16)]
    values = some.reshape(len(some), -1)[:, np.flatnonzero(usable)[:: usable.size // 2**14 | 1]]
    values = values[:, ~np.isnan(values).all(axis=0)].astype(float)
    if not values.size:
        return 0.0, 0.0
    # Marks for "no data" would pass for the faintest pixels, and their steps for bright light.
    if not np.nanmax(values) <= np.nanmin(values) + _ADC_RANGE:
        values[values < np.nanmedian(values) - _ADC_RANGE] = np.nan
    if len(values) > 1:
        # Pixels are chosen on other frames than they are measured on, or luck would choose them.
        light = np.nan_to_num(np.fmin.reduce(values[::2]), nan=np.inf)
        values = values[1::2, light <= np.quantile(light, 0.25, method="higher")]
    steps = np.diff(values, axis=0 if len(values) > 1 else 1)
    if steps.shape[1] > 16:
        # What a whole frame shares is cloud or a wandering zero, and no sign of light.
        known = np.maximum(np.isfinite(steps).sum(axis=1, keepdims=True), 1)
        steps = steps - np.nansum(steps, axis=1, keepdims=True) / known
    steps = subsample(steps)
    values = subsample(values)
    if not steps.size:
        return (float(values.mean()) if values.size else 0.0), 0.0
    # Under any light at which it matters, the steps are near enough to normal.
    steps = np.minimum(np.abs(steps), np.quantile(np.abs(steps), _KEPT_STEPS))
    rate = max(float(np.mean(steps**2)) / _KEPT_VARIANCE / 2 - noise.sigma**2, 0) / (
        2 * noise.gain**2
    )
    if not shows_peak(rate):
        # Speckles add far more to the steps than to the lower half of the histogram. The root of
        # twice the photons has a deviation of one, so the depth of that half gives the rate too.
        low, median = np.quantile(values, [special.ndtr(-2), 0.5]).tolist()
        by_depth = ((median - low) / noise.gain + 2) ** 2 / 8 + 0.5
        if not shows_peak(rate := min(rate, by_depth)):
            return median - (rate - 0.5) * noise.gain, rate
    return float(np.quantile(values, math.exp(-rate) / 4)) + _QUARTILE * noise.sigma, rate
