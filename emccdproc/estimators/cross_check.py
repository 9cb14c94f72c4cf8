"""
The check of counting against the plain sum of the same frames.

Counting reads varying light low, and the plain sum does not. If their difference has the
variance V and the mean b in some pixel, the squared error is least when counting gets the weight
V / (V + b^2). One pixel tells little of b, so the difference is also pooled over patches, over
bands of flux and over the whole image. Each pool limits the weight of its pixels.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from emccdproc._utils import Array, Image, Mask, Planes
from emccdproc._utils.arrays import box_filter
from emccdproc._utils.significance import FALSE_ALARM, critical_sigmas
from emccdproc.calibration.calibrate import Calibration
from emccdproc.calibration.night import Departure
from emccdproc.camera.histogram_fit import BIAS, GAIN, READ_NOISE
from emccdproc.estimators.response import FLUXES, at_flux, flux_index
from emccdproc.estimators.sensitivity import shared_error
from emccdproc.estimators.unbiased import Unbiased

#: The share of the flux that may be lost. It leaves room for noise in a target of 1%.
TOLERATED_LOSS = 0.004
# The bias of `Unbiased` in steady light, at most: photons per pixel, and a share of the flux.
# These are the tolerances to which `PilotMoments` removes it.
_OWN_BIAS, _OWN_LOSS = 0.002, 0.0005
# A band spans this many steps of `flux_index`, which is about a factor of two.
_BAND = 128
# The sides of the patches: a pixel, the core of a star, a whole star, and its halo.
_SIDES = (1, 3, 5, 11)
# Keeps pixels that have no samples from dividing by zero.
_TINY = 1e-12


@dataclass(frozen=True)
class Evidence:
    """What the check needs of each pixel. The evidence of different bins adds."""

    #: The plain sum less the counted photons.
    difference: Planes
    photons: Planes
    #: The photons that the pixel's neighbours predict, which are free of its own noise.
    predicted: Planes
    samples: Planes
    n_bins: int = 1

    @classmethod
    def of(cls, plain: Planes, counted: Planes, around: Planes, samples: Planes) -> Self:
        """Compare the two estimates of one bin. ``around`` is the flux around each pixel."""
        # One sample gives both estimates the same value, and says nothing.
        used = samples > 1
        return cls(*(used * x for x in (plain - counted, counted, around * samples, samples)))

    def corrected(self, counting: Unbiased, departure: Departure) -> Self:
        """Return the evidence without what the camera's mean ``departure`` has put into it."""
        if not any(departure):
            return self
        excess = counting.excess_sensitivity
        changes = departure.zero, departure.read_noise, counting.gain * departure.gain
        moved = excess[:, [BIAS, READ_NOISE, GAIN]] @ changes
        index = flux_index(self.predicted / np.maximum(self.samples, 1))
        return replace(self, difference=self.difference - self.samples * at_flux(moved, index))

    def __add__(self, other: Self) -> Self:
        return type(self)(*(value + vars(other)[name] for name, value in vars(self).items()))


@dataclass(frozen=True)
class CrossCheck:
    """The outcome, which holds for all bins."""

    #: The weight of counting in each pixel. The plain sum has the rest.
    weight: Planes
    #: The square of the bias that is left in a bin, over the variance of the difference.
    residual: Planes
    #: The light that counting misses, as a share of what it finds.
    missed: Planes
    #: The contrast of the light, or None if it is not seen to vary.
    contrast: float | None


@dataclass(frozen=True)
class _Differences:
    """The difference in each pixel, and what it would be in steady light."""

    value: Planes
    photons: Planes
    variance: Planes
    #: The error that calibration gives it, which pixels share.
    systematic: Planes
    #: Its mean in light of contrast 1.
    unit: Planes
    band: Planes
    used: Mask

    @classmethod
    def of(cls, evidence: Evidence, counting: Unbiased, calibration: Calibration) -> Self:
        """Look up what to expect at each pixel's flux."""
        value, photons, predicted, samples = (
            array.astype(np.float32)
            for array in (
                evidence.difference, evidence.photons, evidence.predicted, evidence.samples
            )
        )  # fmt: skip
        around, own = (flux_index(x / np.maximum(samples, 1)) for x in (predicted, photons))
        # Either flux may be low by chance, which would make the difference seem significant.
        index, used = np.maximum(around, own), samples > 0
        # In bright light the two estimates merge, but noise or flicker can still part them.
        spread = np.maximum.accumulate(counting.plain_variance - counting.least_variance)
        variance = samples * at_flux(spread, index)
        moved = counting.excess_sensitivity
        if np.any(calibration.offset_error):
            variance += (samples * calibration.offset_error * at_flux(moved[:, BIAS], index)) ** 2
        shared = np.hypot(shared_error(moved, calibration.on_sky.covariance), _OWN_LOSS * FLUXES)
        systematic = samples * at_flux(shared, index)
        systematic += np.float32(_OWN_BIAS * evidence.n_bins) * used
        unit = samples * at_flux(counting.flicker_loss * FLUXES**2, around)
        variance = np.maximum(variance, _TINY)
        return cls(value, np.maximum(photons, 0), variance, systematic, unit, around // _BAND, used)


class _Limits:
    """The largest bias and the least weight that any pool has given each pixel so far."""

    def __init__(self, pixels: _Differences) -> None:
        self._pixels = pixels
        self.bias, self.cap = np.zeros_like(pixels.value), np.ones_like(pixels.value)
        self.any_clear = False

    def add(self, where: Any, bias: Array, clear_bias: Array, noise: Array) -> None:
        """
        Take a pool's estimate of the ``bias`` of its pixels.

        A bias that is small beside one pixel's noise still adds up in an aperture. So of the
        ``clear_bias``, no more is left than the tolerated loss and the pool's ``noise``.
        """
        self.bias[where] = np.maximum(self.bias[where], bias)
        self.any_clear |= bool(np.any(clear_bias > 0))
        allowed = TOLERATED_LOSS * self._pixels.photons[where] + noise + _TINY
        self.cap[where] = np.minimum(self.cap[where], allowed / np.maximum(clear_bias, allowed))


def cross_check(evidence: Evidence, counting: Unbiased, calibration: Calibration) -> CrossCheck:
    """Return how much weight the evidence gives to counting."""
    pixels = _Differences.of(evidence, counting, calibration)
    limits = _Limits(pixels)
    contrast = _check_bands(pixels, limits, calibration.contrast)
    losing = np.array([_check_patches(pixels, limits, n) for n in range(len(pixels.value))])
    if not contrast and losing.any():
        unit = max(pixels.unit[losing].sum(), _TINY)
        contrast = math.sqrt(max(pixels.value[losing].sum(), 0) / unit)
    if contrast is None and not limits.any_clear:
        # Light that passes every test is counted as steady, so that no pixel depends on another.
        nothing = np.zeros_like(pixels.value)
        return CrossCheck(nothing + 1, nothing, nothing, None)
    squared_bias = limits.bias**2 / pixels.variance
    weight = np.minimum(1 / (1 + squared_bias), limits.cap)
    missed = np.clip(pixels.value, 0, limits.bias) / np.maximum(pixels.photons, 1)
    return CrossCheck(weight, weight**2 * squared_bias / evidence.n_bins, missed, contrast)


def _sigmas(difference: Array, variance: Array) -> Array:
    """
    Return the significance of a difference, as the normal deviate that is at least as likely.

    Amplification gives the difference an exponential tail with a scale of one photon. It then
    passes ``z * sigma + z**2 / 2`` no more often than ``exp(-z**2 / 2)`` (Bernstein's bound).
    """
    return np.sqrt(variance + 2 * np.abs(difference)) - np.sqrt(variance)


def _chance_sigmas(
    n_pixels: Array | float, variance: Array | float, n_pools: Array | float
) -> Array:
    """
    Return the significance up to which a pool's difference is put down to chance.

    A pool that passes it in steady light adds about ``1 / n_pixels**2`` to the variance of its
    pixels. It may do so as often as costs the image `FALSE_ALARM`, if ``n_pools`` like it fill the
    image. One sigma is the least, since it makes the estimate of the squared bias unbiased.
    """
    # The variance is about the number of photons, and pixels without one add nothing to a pool.
    members = np.clip(variance, 1, n_pixels)
    return np.sqrt(np.maximum(-2 * np.log(FALSE_ALARM * members**2 * n_pools), 1))


def _shrunk(difference: Array, sigmas: Array, chance: Array | float) -> Array:
    """Return the size of the bias: the difference, less what ``chance`` explains of its square."""
    return np.abs(difference) * np.sqrt(1 - (chance / np.maximum(sigmas, chance)) ** 2)


def _check_bands(pixels: _Differences, limits: _Limits, seen_before: float | None) -> float | None:
    """Pool the bands of flux, and then all of them. Return the contrast if the light varies."""
    # The planes of an upsampled image all hold the same samples.
    number, difference, statistical, systematic, unit = (
        np.bincount(pixels.band.ravel(), layer.ravel()) / len(layer)
        for layer in (pixels.used, pixels.value, pixels.variance, pixels.systematic, pixels.unit)
    )
    if not number.any():
        return seen_before
    variance = statistical + systematic**2 + _TINY
    error, sigmas = np.sqrt(variance), _sigmas(difference, variance)
    critical = critical_sigmas(int(np.count_nonzero(number)))

    # Each band counts for what it tells of the contrast.
    share = unit / variance
    share /= share.max() + _TINY
    whole, whole_variance = share @ difference, share**2 @ statistical + (share @ systematic) ** 2
    squared_contrast = max(float(whole / (share @ unit + _TINY)), 0)
    # The sky is the band of the median pixel, those under it, and the next, which noise fills.
    stars = np.arange(len(number)) > np.searchsorted(np.cumsum(number), number.sum() / 2) + 1
    # In the faintest bands alone, a difference is a bias that is off, which flicker cannot be.
    losing = stars & (sigmas > critical) & (difference > 0)
    contrast = seen_before
    is_clear = _sigmas(whole, whole_variance) > critical_sigmas()
    if is_clear and whole > 0:
        contrast = math.sqrt(squared_contrast)
    elif losing.any() and not seen_before:
        contrast = math.sqrt(difference[losing].sum() / max(unit[losing].sum(), _TINY))

    size = np.maximum(number, 1)
    # A sharp star has too few pixels to prove a loss that would outweigh their noise.
    chance = np.where(stars, 1, _chance_sigmas(size, variance, number.sum() / size))
    bias = _shrunk(difference, sigmas, chance)
    clear_bias, noise = _shrunk(difference, sigmas, critical), error
    if is_clear:
        clear_bias = np.maximum(clear_bias, np.sign(whole) * difference)
    if contrast is not None:
        # The light is known to vary, so a loss needs no proof. Stars are held to its upper limit,
        # or to what the contrast predicts. The sky, which seeing leaves steady, is not.
        loss = np.maximum(difference, 0)
        predicted = max(squared_contrast, (seen_before or 0) ** 2) * unit
        bias = np.maximum(bias, stars * (loss + error))
        clear_bias = np.maximum(clear_bias, np.clip(stars * predicted, loss, loss + error))
        noise = error * ~stars
    # Within a pool, the bias is taken to grow as the variance does.
    per_variance = np.array([bias, clear_bias, noise]) / np.maximum(statistical, _TINY)
    limits.add(..., *(per_variance.astype(np.float32).take(pixels.band, 1) * pixels.variance))
    return contrast


def _check_patches(pixels: _Differences, limits: _Limits, plane: int) -> Mask:
    """Pool the squares around each pixel of a plane. Return the pixels that clearly lose light."""
    value: Image = pixels.value[plane].copy()
    statistical, shared = pixels.variance[plane].copy(), pixels.systematic[plane] ** 2
    critical = critical_sigmas(pixels.value.size * len(_SIDES))
    losing = np.zeros(value.shape, bool)
    for side in _SIDES:
        # This bounds the square of the sum of the shared errors.
        own = statistical + side**2 * shared
        difference, variance = box_filter(np.add, value, side), box_filter(np.add, own, side)
        least = float(_chance_sigmas(side**2, math.inf, 1))
        stands_out = np.abs(difference) > least * np.sqrt(variance) + least**2 / 2
        # NumPy searches a flat mask many times as fast.
        where = np.divmod(np.flatnonzero(stands_out), value.shape[1])
        difference, variance = difference[where], variance[where]
        sigmas, share = _sigmas(difference, variance), own[where] / variance
        chance = _chance_sigmas(side**2, variance, 1)
        bias, clear_bias = (_shrunk(difference, sigmas, z) * share for z in (chance, critical))
        limits.add((plane, *where), bias, clear_bias, np.sqrt(variance) * share)
        losing[where] |= (sigmas > critical) & (difference > 0)
        # What is explained stays out of wider patches, so that a star does not taint the sky.
        explained = tuple(axis[sigmas > critical] for axis in where)
        value[explained], statistical[explained], shared[explained] = 0, _TINY, 0
    return losing
