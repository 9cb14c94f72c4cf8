"""
From sums to electrons, their errors and a mask.

It takes two steps, because flicker is judged on all bins together. `estimate` needs the sums of
the whole frame and keeps only chosen pixels; `electrons` then finishes those.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from emccdproc._utils import Array, Mask, Pixels, Planes
from emccdproc.accumulate.geometry import divide_by_flat
from emccdproc.accumulate.kernel import COUNT, SIGNAL
from emccdproc.accumulate.sums import CleanSums, FrameTotals
from emccdproc.calibration.calibrate import Calibration
from emccdproc.estimators.base import Estimator
from emccdproc.estimators.flicker import TOLERATED_LOSS, Flicker, FlickerEvidence
from emccdproc.estimators.local_flux import local_flux
from emccdproc.estimators.response import FLUXES, at_flux, flux_index

_LEAST_SIGMA = 1e-3


@dataclass(frozen=True)
class Estimate:
    """The photons in the samples of one bin, by plane and pixel, before flicker is allowed for."""

    frames: FrameTotals
    n_rejected: int
    #: Where on the detector the pixels lie.
    pixels: Pixels
    photons: Planes
    proportional: Planes
    count: Planes
    local_flux: Planes
    saturated: Mask
    #: The flat field's response and its error, if there is one.
    flat: Array | None

    @property
    def mask(self) -> Mask:
        """The pixels that have no sample, or are saturated."""
        return (self.count < 1) | self.saturated

    def at(self, pixels: Pixels | None) -> Self:
        """Return the estimate for some pixels only."""
        if pixels is None:
            return self
        arrays: Any = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, pixels=pixels, **{k: v[..., *pixels] for k, v in arrays.items()})


def estimate(
    sums: CleanSums, estimator: Estimator, calibration: Calibration, flat: Array | None
) -> tuple[Estimate, FlickerEvidence]:
    """Return the estimate, and the evidence for light that is not steady."""
    reference, noise = estimator.reference, estimator.noise
    count = np.ascontiguousarray(np.rint(sums.values[COUNT]))
    unbiased = reference.total(sums.values)
    proportional = (sums.values[SIGNAL] - count * noise.dark_mean) / noise.gain
    flux, around = local_flux(unbiased, count, reference.dark_flux)

    least, loss = reference.least_variance, reference.flicker_loss
    spread = np.maximum(estimator.plain_variance - least, 0) + 0.03 * least
    gain_error = max(calibration.on_sky.gain_error / noise.gain, 0.004)
    per_adu = np.abs(1 / noise.gain - reference.offset_slope)
    systematic_error = 2 * gain_error * (FLUXES + noise.parallel) * loss
    systematic_error += 0.015 * noise.sigma * per_adu
    # The estimator's own bias is never quite zero.
    systematic_error += 3e-4 * FLUXES
    tables = np.column_stack([spread, loss * FLUXES**2, systematic_error])
    usable = np.where(sums.saturated, 0, count) if sums.saturated.any() else count
    evidence = FlickerEvidence.of(proportional - unbiased, usable, flux_index(around), tables)

    photons = unbiased if estimator is reference else estimator.total(sums.values)
    pixels = np.arange(count.shape[1])[:, None], np.arange(count.shape[2])
    arrays = photons, proportional, count, flux, sums.saturated, flat
    return Estimate(sums.frames, sums.n_rejected, pixels, *arrays), evidence


def flicker_loss(found: Estimate, estimator: Estimator, flicker: Flicker, index: Planes) -> Planes:
    """Return the share of each pixel's flux that counting may lose."""
    contrast2 = flicker.squared_contrast(index, *found.pixels)
    return contrast2 * at_flux(estimator.reference.flicker_loss * FLUXES, index)


def electrons(
    found: Estimate, estimator: Estimator, calibration: Calibration, flicker: Flicker | None
) -> tuple[Planes, Planes, Mask]:
    """Return each pixel's electrons in all frames of the bin, their variance, and the mask."""
    index, photons, count = flux_index(found.local_flux), found.photons, np.maximum(found.count, 1)
    variance, dark_flux = estimator.variance(count, index)
    offset_error = calibration.offset_error
    if np.ndim(offset_error):
        offset_error = np.asarray(offset_error)[found.pixels]
    slope = at_flux(estimator.offset_slope, index) if np.any(offset_error) else 0.0
    if flicker is not None and estimator is estimator.reference:
        loss = flicker_loss(found, estimator, flicker, index)
        weight = TOLERATED_LOSS / np.maximum(loss, TOLERATED_LOSS)
        photons = found.proportional + weight * (photons - found.proportional)
        least = at_flux(estimator.reference.least_variance, index)
        plain = at_flux(estimator.plain_variance, index)
        variance = least + weight**2 * (variance - least) + (1 - weight) ** 2 * (plain - least)
        slope = weight * slope + (1 - weight) / estimator.gain
    # Beyond either end of the tables the variance goes on in a straight line.
    variance *= np.clip(1 + found.local_flux / np.float32(dark_flux), 0.4, 1)
    variance += 2 * np.maximum(found.local_flux - FLUXES[-1], 0)
    # A pixel with missing samples is scaled up to all frames.
    n_frames = np.float64(found.frames.n)
    scale = n_frames / count
    photons = photons * scale
    variance = variance * n_frames * scale + (n_frames * slope * offset_error) ** 2
    # The estimators took off the dark current of the first frame's exposure.
    longer = found.frames.exposure - n_frames * (calibration.exposure or 0.0)
    if calibration.dark_current and math.isfinite(longer):
        photons -= calibration.dark_current * longer * (found.count > 0)
    return *divide_by_flat(photons, np.maximum(variance, _LEAST_SIGMA**2), found.flat), found.mask
