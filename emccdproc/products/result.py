"""The result of a count, with its warnings, and the `CCDData` that users get from it."""

import math
import operator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty

from emccdproc._utils import Array, Mask, Pixels, warn
from emccdproc._utils.significance import critical_sigmas
from emccdproc.accumulate.accumulator import Accumulator
from emccdproc.accumulate.geometry import Geometry
from emccdproc.accumulate.sums import CleanSums, Sums, reject_cosmic_rays
from emccdproc.accumulate.totals import FrameTotals
from emccdproc.calibration.calibrate import Calibration
from emccdproc.camera.histogram_fit import BIAS, RATE
from emccdproc.estimators.base import Estimator
from emccdproc.estimators.cross_check import Evidence, cross_check
from emccdproc.estimators.estimate import Estimate, electrons, estimate
from emccdproc.estimators.methods import estimator_for
from emccdproc.estimators.response import FLUXES
from emccdproc.estimators.sensitivity import plain_sensitivity, shared_error
from emccdproc.io.parts import Part
from emccdproc.io.provenance import header_and_wcs, record_count
from emccdproc.products.cards import count_cards, frame_cards

NOTHING_LANDS = "No sample of {source} lands on the image. Check the shifts and masks."
# The share of the total flux that errors of calibration may reach without a warning.
_LARGEST_SHARED_ERROR = 0.15
# A model that states its zero or its dark signal with no error is still not taken to be exact.
# These are the offsets that pass: in read noises, and in photons per frame.
_STATED_ZERO, _STATED_DARK = 0.1, 0.01


@dataclass
class Estimates:
    """What the counting pass keeps of its bins. Those of different bins add."""

    bins: dict[int, Estimate]
    evidence: Evidence

    def __iadd__(self, other: Self) -> Self:
        self.bins.update(other.bins)
        self.evidence += other.evidence
        return self


@dataclass(frozen=True)
class Result:
    """Values, variance and masks by bin, plane and pixel, with each bin's frames and the cards."""

    values: Array
    variance: Array
    mask: Mask
    saturated: Mask
    n_frames: Array
    geometry: Geometry
    mean_shift: Array
    cards: dict[str, Any]

    def ccd(self, part: Part, step: str, add_keyword: Any, unit: Any = u.electron) -> CCDData:
        """Return a cube of the bins, or else the image, with the header and WCS of ``part``."""
        geometry, bins = self.geometry, slice(None) if self.cards.get("EMBINLEN") else 0
        # Fine pixels share their samples. Each takes its part of the variance, so that
        # errors add up rightly in an aperture.
        values, variance = self.values[bins], self.variance[bins]
        if geometry.upsample > 1:
            values, variance = (array * geometry.upsample**-2 for array in (values, variance))
        header, wcs = header_and_wcs(part.header, part.wcs)
        record_count(header, step, self.cards, add_keyword)
        data, sigma, mask = map(geometry.image, (values, np.sqrt(variance), self.mask[bins]))
        errors, wcs = StdDevUncertainty(sigma, copy=False), geometry.moved_wcs(wcs, self.mean_shift)
        return CCDData(data, uncertainty=errors, mask=mask, unit=unit, meta=header, wcs=wcs)


@dataclass(frozen=True)
class Counting:
    """The steps from sums to a result, for every product. It holds no frames, so it can travel."""

    #: What to call the frames in a warning.
    source: str
    method: str
    accumulator: Accumulator

    @property
    def estimator(self) -> Estimator:
        """The method's estimator for this camera."""
        return estimator_for(self.method, self.accumulator.calibration.grid)

    def clean(self, sums: Sums) -> CleanSums:
        """Return the sums without their cosmic rays."""
        return reject_cosmic_rays(sums, self.accumulator.calibration, self.accumulator.geometry)

    def estimates(
        self, sums: CleanSums, number: int = 0, pixels: Pixels | None = None
    ) -> Estimates:
        """Return what is kept of one bin: all its pixels, or the chosen ones."""
        flat = self.accumulator.geometry.mean_flat(sums.values)
        found, evidence = estimate(sums, self.estimator, flat)
        return Estimates({number: found.at(pixels)}, evidence)

    def finish(self, estimates: Estimates, bin_frames: int | None = None) -> Result:
        """Return the result, and warn of what is wrong. A last bin that is short is scaled up."""
        calibration, geometry = self.accumulator.calibration, self.accumulator.geometry
        bins = [estimates.bins[number] for number in sorted(estimates.bins)]
        estimator, check, contrast = self.estimator, None, None
        if "flicker" not in calibration.options.skip:
            # It is judged on all bins together, so that all are treated alike.
            check = cross_check(estimates.evidence, estimator.reference, calibration)
            contrast = check.contrast
        frames = reduce(operator.iadd, (found.frames for found in bins), FrameTotals())
        saturated = np.array([found.saturated for found in bins])
        n_saturated = int(saturated.any(axis=(0, 1)).sum())
        _warn_of_samples(n_saturated, frames.n_under_floor, calibration.floor, self.source)
        if not any(found.count.any() for found in bins):
            raise ValueError(NOTHING_LANDS.format(source=self.source))
        _warn_of_flux(bins, estimator, calibration, contrast, self.source)

        # The paper's methods are left as they are.
        check = check if estimator is estimator.reference else None
        values, variance = np.empty(saturated.shape), np.empty(saturated.shape)
        mask, moved = np.array([found.mask for found in bins]), np.empty((len(bins), RATE + 1))
        for n, found in enumerate(bins):
            values[n], variance[n], moved[n] = electrons(found, estimator, calibration, check)
        n_frames = np.array([found.frames.n for found in bins])
        if bin_frames is not None:
            values[-1] *= bin_frames / n_frames[-1]
            variance[-1] *= (bin_frames / n_frames[-1]) ** 2
            moved[-1] *= bin_frames / n_frames[-1]
        # The planes of an upsampled image all hold the same samples.
        planes = geometry.upsample**2
        covariance = calibration.covariance(frames.n)
        sum_error = float(shared_error(moved.sum(axis=0), covariance)) / planes
        total = float(values.sum(where=~mask)) / planes
        if sum_error > _LARGEST_SHARED_ERROR * total:
            samples = np.count_nonzero(~mask) / planes * (bin_frames or frames.n)
            _warn_of_calibration(total, sum_error, samples, estimator, calibration, self.source)
        cards = frame_cards(frames, geometry)
        cards.update(count_cards(calibration, estimator, frames, contrast), EMSUMERR=sum_error)
        cards.update(EMSATPIX=n_saturated, EMBINLEN=bin_frames)
        cards.update(EMCOSMIC=sum(found.n_rejected for found in bins))
        shift = frames.shift_sum / frames.n
        return Result(values, variance, mask, saturated, n_frames, geometry, shift, cards)


def _warn_of_samples(n_saturated: int, n_under_floor: int, floor: float, source: str) -> None:
    if n_saturated:
        warn(
            f"{n_saturated} pixels of {source} are saturated, and masked: photometry over "
            "them will miss light. Lower the EM gain or shorten the frames."
        )
    if n_under_floor:
        warn(
            f"{n_under_floor} samples of {source} lie under {floor:.0f} ADU, which the camera "
            "cannot give, so they are left out. Mask them if they stand for no data. If they are "
            "bright unsigned samples held as signed integers, pass them as unsigned."
        )


def _warn_of_calibration(
    total: float, sum_error: float, samples: float, estimator: Estimator,
    calibration: Calibration, source: str,
) -> None:  # fmt: skip
    """Warn of a large shared error, unless darkness could have given the ``total``."""
    # The errors are those of frames without light, in which the gain matters little.
    moved = plain_sensitivity(estimator.noise, 0.0, 1.0) - estimator.excess_sensitivity[0]
    shared = samples * shared_error(moved, calibration.covariance())
    chance = math.sqrt(samples * estimator.response.variance(estimator.influence())[0])
    if total > critical_sigmas() * math.hypot(chance, shared):
        warn(
            f"The errors of the gain, the zero and the dark signal make the total flux of {source} "
            f"uncertain by {sum_error / total:.0%} (EMSUMERR). All pixels share this error, and "
            "their own uncertainties leave it out. Fit more darks, or count more frames."
        )


def _warn_if_negative(
    found: Estimate, estimator: Estimator, calibration: Calibration, source: str
) -> None:
    """Warn if the plain sum is lower than darkness and the errors of calibration allow."""
    noise, covariance, usable = estimator.noise, calibration.covariance(), found.count > 0
    flux = found.proportional[usable].sum() / found.count.sum()
    n_planes = len(found.count)
    variance = noise.dark_variance * n_planes / found.count.sum()
    variance += np.mean(np.square(calibration.offset_error)) * n_planes / usable.sum()
    shared = shared_error(plain_sensitivity(noise, 0.0, 1.0), covariance)
    limit = critical_sigmas() * math.hypot(math.sqrt(variance) / noise.gain, shared)
    limit += _STATED_ZERO * noise.sigma / noise.gain * (covariance[BIAS, BIAS] == 0)
    if flux < -max(limit, _STATED_DARK * (covariance[RATE, RATE] == 0)):
        warn(
            f"The mean flux of {source} is {flux:.3f} photons per pixel per frame, clearly "
            "negative. Check the model's bias and dark signal: its darks may have been lit."
        )


def _warn_of_flux(
    bins: list[Estimate], estimator: Estimator, calibration: Calibration, contrast: float | None,
    source: str,
) -> None:  # fmt: skip
    """Judge all bins together, as if they were one image."""
    sums: Any = {k: sum(vars(b)[k] for b in bins) for k in ("proportional", "count", "local_flux")}
    found = replace(bins[0], **sums | {"local_flux": sums["local_flux"] / len(bins)})
    _warn_if_negative(found, estimator, calibration, source)
    estimator.warn_of_bias(found.proportional, found.count, found.local_flux, source)
    if contrast and estimator.assumes_steady_light:
        shares = (estimator.reference.flicker_loss * FLUXES)[found.local_flux.max() >= FLUXES]
        loss = contrast**2 * shares.max(initial=0)
        if loss > 0.01:
            warn(
                f"The light in {source} is not steady (contrast {contrast:.2f}), "
                f"so method='{estimator.name}' reads low, by up to about {min(loss, 0.3):.0%}. "
                "Use method='unbiased', which allows for it."
            )
