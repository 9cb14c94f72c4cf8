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
from emccdproc.accumulate.accumulator import Accumulator
from emccdproc.accumulate.geometry import Geometry
from emccdproc.accumulate.sums import CleanSums, FrameTotals, Sums, reject_cosmic_rays
from emccdproc.estimators.base import Estimator
from emccdproc.estimators.estimate import Estimate, electrons, estimate, flicker_loss
from emccdproc.estimators.flicker import Flicker, FlickerEvidence, detect_flicker
from emccdproc.estimators.methods import estimator_for
from emccdproc.estimators.response import flux_index
from emccdproc.io.parts import Part
from emccdproc.io.provenance import header_and_wcs, record_count
from emccdproc.products.cards import count_cards, frame_cards

NOTHING_LANDS = "No sample of {source} lands on the image. Check the shifts and masks."


@dataclass
class Estimates:
    """What the counting pass keeps of its bins. Those of different bins add."""

    bins: dict[int, Estimate]
    evidence: FlickerEvidence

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
        found, evidence = estimate(sums, self.estimator, self.accumulator.calibration, flat)
        return Estimates({number: found.at(pixels)}, evidence)

    def finish(self, estimates: Estimates, bin_frames: int | None = None) -> Result:
        """Return the result, and warn of what is wrong. A last bin that is short is scaled up."""
        calibration, geometry = self.accumulator.calibration, self.accumulator.geometry
        bins = [estimates.bins[number] for number in sorted(estimates.bins)]
        estimator, flicker = self.estimator, None
        if "flicker" not in calibration.options.skip:
            # It is judged on all bins together, so that all are treated alike.
            flicker = detect_flicker(estimates.evidence, calibration.contrast)
        frames = reduce(operator.iadd, (found.frames for found in bins), FrameTotals())
        saturated = np.array([found.saturated for found in bins])
        n_saturated = int(saturated.any(axis=(0, 1)).sum())
        _warn_of_samples(n_saturated, frames.n_under_floor, calibration.floor, self.source)
        if not any(found.count.any() for found in bins):
            raise ValueError(NOTHING_LANDS.format(source=self.source))
        _warn_of_flux(bins, estimator, flicker, self.source)

        values, variance, mask = (np.empty(saturated.shape, kind) for kind in (float, float, bool))
        for n, found in enumerate(bins):
            values[n], variance[n], mask[n] = electrons(found, estimator, calibration, flicker)
        n_frames = np.array([found.frames.n for found in bins])
        if bin_frames is not None:
            values[-1] *= bin_frames / n_frames[-1]
            variance[-1] *= (bin_frames / n_frames[-1]) ** 2
        cards = frame_cards(frames, geometry) | count_cards(calibration, estimator, frames, flicker)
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


def _warn_of_flux(
    bins: list[Estimate], estimator: Estimator, flicker: Flicker | None, source: str
) -> None:
    """Judge all bins together, as if they were one image."""
    sums: Any = {k: sum(vars(b)[k] for b in bins) for k in ("proportional", "count", "local_flux")}
    found = replace(bins[0], **sums | {"local_flux": sums["local_flux"] / len(bins)})
    if (usable := found.count > 0).any():
        total, samples = found.proportional[usable].sum(), found.count[usable].sum()
        noise = estimator.noise
        chance = 6 * math.sqrt(noise.dark_variance / samples) + 0.1 * noise.sigma
        if total / samples < -max(chance / noise.gain, 0.01):
            warn(
                f"The mean flux of {source} is {total / samples:.3f} photons per pixel per "
                "frame, clearly negative. Check the model's bias and dark signal: its darks "
                "may have been lit."
            )
    estimator.warn_of_bias(found.proportional, found.count, found.local_flux, source)
    if flicker is not None and estimator.assumes_steady_light:
        loss = flicker_loss(found, estimator, flicker, flux_index(found.local_flux)).max()
        if loss > 0.01:
            warn(
                f"The light in {source} is not steady (contrast {flicker.contrast:.2f}), "
                f"so method='{estimator.name}' reads low, by up to about {min(loss, 0.3):.0%}. "
                "Use method='unbiased', which allows for it."
            )
