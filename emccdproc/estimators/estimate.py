"""
From sums to electrons, their errors and a mask.

It takes two steps, because the cross-check judges all bins together. `estimate` needs the sums
of the whole frame, and `electrons` then finishes all its pixels or some.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from emccdproc._utils import Array, Mask, Pixels, Planes
from emccdproc.accumulate.ceiling import Brightest
from emccdproc.accumulate.geometry import divide_by_flat
from emccdproc.accumulate.kernel import COUNT, SIGNAL
from emccdproc.accumulate.sums import CleanSums, Events
from emccdproc.accumulate.totals import FrameTotals
from emccdproc.calibration.calibrate import Calibration
from emccdproc.calibration.night import Departure
from emccdproc.camera.histogram_fit import BIAS, GAIN, READ_NOISE
from emccdproc.estimators.base import Estimator
from emccdproc.estimators.cross_check import CrossCheck, Evidence
from emccdproc.estimators.local_flux import local_flux
from emccdproc.estimators.response import FLUXES, at_flux, flux_index
from emccdproc.estimators.sensitivity import plain_sensitivity

_LEAST_SIGMA = 1e-3


@dataclass(frozen=True)
class Estimate:
    """The photons in the samples of one bin, by plane and pixel, before the cross-check."""

    frames: FrameTotals
    n_rejected: int
    doubtful: Events
    #: Where on the detector the pixels lie.
    pixels: Pixels
    photons: Planes
    proportional: Planes
    count: Planes
    local_flux: Planes
    saturated: Mask
    #: The flat field's response and its error, if there is one.
    flat: Array | None
    #: What is needed to find a ceiling in all bins together, as in `CleanSums`.
    brightest: Brightest
    reach: Planes

    @property
    def mask(self) -> Mask:
        """The pixels that have no sample, or are saturated."""
        return (self.count < 1) | self.saturated

    def corrected(self, estimator: Estimator, departure: Departure) -> Self:
        """Return the estimate for the camera as it turned out to be."""
        if not any(departure):
            return self
        index, count = flux_index(self.local_flux), self.count
        photons = corrected(self.photons, count, estimator, departure, index)
        proportional = corrected(self.proportional, count, estimator, departure)
        flux = self.local_flux
        if estimator is estimator.reference:
            flux = corrected(flux, 1.0, estimator, departure, index).astype(flux.dtype)
        return replace(self, photons=photons, proportional=proportional, local_flux=flux)

    def at(self, pixels: Pixels) -> Self:
        """Return the estimate for some pixels only."""
        arrays: Any = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, pixels=pixels, **{k: v[..., *pixels] for k, v in arrays.items()})


def corrected(
    photons: Array, count: Array | float, estimator: Estimator, departure: Departure,
    index: Array | None = None,
) -> Array:  # fmt: skip
    """Correct the ``photons`` in ``count`` samples at each `flux_index`, or else a plain sum's."""
    gain, dark = estimator.gain, estimator.dark_mean / estimator.gain
    per_zero: Array | float = 1 / gain
    # The share of a change of gain that shows in the estimate.
    share: Array | float = 1.0
    if index is not None:
        excess = estimator.excess_sensitivity
        photons = photons + count * at_flux(excess[:, READ_NOISE], index) * departure.read_noise
        shares = 1 - excess[1:, GAIN] * gain / (FLUXES[1:] + dark)
        per_zero, share = (
            per_zero - at_flux(excess[:, BIAS], index),
            at_flux(np.r_[shares[0], shares], index),
        )
    photons = photons + count * (dark - per_zero * departure.zero - share * departure.sky)
    return photons / (1 + share * math.expm1(departure.gain)) - count * dark


def estimate(
    sums: CleanSums, estimator: Estimator, flat: Array | None
) -> tuple[Estimate, Evidence]:
    """Return the estimate, and the evidence for the cross-check."""
    reference, noise = estimator.reference, estimator.noise
    count = np.ascontiguousarray(np.rint(sums.values[COUNT]))
    unbiased = reference.total(sums.values)
    proportional = (sums.values[SIGNAL] - count * noise.dark_mean) / noise.gain
    flux, around = local_flux(unbiased, count, reference.dark_flux)
    evidence = Evidence.of(proportional, unbiased, around, count * ~sums.saturated)

    photons = unbiased if estimator is reference else estimator.total(sums.values)
    pixels = np.arange(count.shape[1])[:, None], np.arange(count.shape[2])
    reach = np.broadcast_to(sums.reach, count.shape)
    arrays = photons, proportional, count, flux, sums.saturated, flat, sums.brightest, reach
    return Estimate(sums.frames, sums.n_rejected, sums.doubtful, pixels, *arrays), evidence


def electrons(
    found: Estimate, estimator: Estimator, calibration: Calibration, check: CrossCheck | None
) -> tuple[Planes, Planes, Array]:
    """
    Return each pixel's electrons in all frames of the bin, and their variance.

    The third result is the sensitivity of the sum of the unmasked pixels to the calibration.
    """
    photons, flux, count = found.photons, found.local_flux, np.maximum(found.count, 1)
    weight: Planes | float = 1.0
    if check is not None:
        weight, residual, missed = (
            image if image.shape == flux.shape else image[:, *found.pixels]
            for image in (check.weight, check.residual, check.missed)
        )
        # The light that counting misses has its noise too.
        flux = flux * (1 + missed)
    index = flux_index(flux)
    variance, dark_flux = estimator.variance(count, index)
    offset_error = calibration.offset_error
    if np.ndim(offset_error):
        offset_error = np.asarray(offset_error)[found.pixels]
    slope = at_flux(estimator.offset_slope, index) if np.any(offset_error) else 0.0
    if check is not None:
        photons = photons + (1 - weight) * (found.proportional - photons)
        gained = np.maximum(at_flux(estimator.plain_variance, index) - variance, 0)
        variance += ((1 - weight) ** 2 + residual) * gained
        slope = weight * slope + (1 - weight) / estimator.gain
    # Beyond either end of the tables the variance goes on in a straight line.
    variance *= np.clip(1 + flux / np.float32(dark_flux), 0.4, 1)
    variance += 2 * np.maximum(flux - FLUXES[-1], 0)
    # A pixel with missing samples is scaled up to all frames.
    n_frames = np.float64(found.frames.n)
    scale = n_frames / count
    photons = photons * scale
    variance = variance * n_frames * scale + (n_frames * slope * offset_error) ** 2
    # The estimators took off the dark current of the first frame's exposure.
    longer = found.frames.exposure - n_frames * (calibration.exposure or 0.0)
    if calibration.dark_current and math.isfinite(longer):
        photons -= calibration.dark_current * longer * (found.count > 0)
    if (gradient := calibration.cic_gradient) is not None:
        # It is smooth, so under shifts its mean is its value at their mean.
        shift = np.rint(found.frames.shift_sum / n_frames).astype(int)
        places = map(
            np.clip, map(np.subtract, found.pixels, shift), (0, 0), np.subtract(gradient.shape, 1)
        )
        photons -= n_frames * gradient[*places] * (found.count > 0)
    photons, variance = divide_by_flat(photons, np.maximum(variance, _LEAST_SIGMA**2), found.flat)

    # The plain sum's sensitivity is exact at any flux, and counting departs from it by a table.
    scale, _ = divide_by_flat(scale * ~found.mask, scale, found.flat)
    samples = scale * count
    moved = plain_sensitivity(estimator.noise, (scale * found.proportional).sum(), samples.sum())
    at_each_flux = np.bincount((index.ravel() + 4) // 8, (weight * samples).ravel(), len(FLUXES))
    return photons, variance, moved - at_each_flux @ estimator.excess_sensitivity
