"""The result of a count, with its warnings, and the `CCDData` that users get from it."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty

from emccdproc._utils import Array, Mask, Pixels, Planes, warn
from emccdproc._utils.significance import critical_sigmas
from emccdproc.accumulate.accumulator import Accumulator
from emccdproc.accumulate.driver import BinSums
from emccdproc.accumulate.geometry import Geometry
from emccdproc.accumulate.sums import CleanSums, reject_cosmic_rays
from emccdproc.accumulate.totals import FrameTotals
from emccdproc.calibration.calibrate import Calibration
from emccdproc.calibration.night import Night
from emccdproc.calibration.summary import LogSummary
from emccdproc.camera.histogram_fit import BIAS, GAIN, RATE
from emccdproc.estimators.base import Estimator
from emccdproc.estimators.cross_check import CrossCheck, Evidence, cross_check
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

    #: By bin, and by class of gain. A bin of bad frames has no class, and gives no evidence.
    bins: dict[int, dict[int, Estimate]]
    evidence: Evidence | None = None

    def __iadd__(self, other: Self) -> Self:
        self.bins.update(other.bins)
        if other.evidence is not None:
            self.evidence = other.evidence + self.evidence if self.evidence else other.evidence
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
    #: The mean number of each bin's frames, and what was settled of the camera.
    middles: Array | None = None
    night: Night | None = None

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

    def estimator_at(self, step: int) -> Estimator:
        """Return the estimator for a class of gain."""
        return estimator_for(self.method, self.accumulator.calibration.grid_at(step))

    def own_term(self, step: int) -> Callable[[Array, Array], Array]:
        """Return what samples of a class of gain add to the method's own sum."""
        return self.estimator_at(step).term

    def clean(self, sums: BinSums) -> dict[int, CleanSums]:
        """Return the sums of each class of gain without their cosmic rays."""
        known = self.accumulator.calibration, self.accumulator.geometry
        return {
            step: reject_cosmic_rays(sums.classes[step], *known) for step in sorted(sums.classes)
        }

    def prior(
        self, classes: dict[int, CleanSums], where: Any = ..., pooled: Mask | None = None
    ) -> Array:
        """Return the method's prior flux at some pixels, of which the ``pooled`` ones share it."""
        priors = []
        for step, sums in classes.items():
            values, prior_of = sums.values[where], self.estimator_at(step).prior
            priors.append(prior_of(values))
            if pooled is not None:
                priors[-1][..., pooled] = prior_of(values[..., pooled].sum(axis=-1, keepdims=True))
        return np.average(priors, axis=0, weights=[sums.frames.n for sums in classes.values()])

    def estimates(
        self, classes: dict[int, CleanSums], number: int = 0, pixels: Pixels | None = None
    ) -> Estimates:
        """Return what is kept of one bin: all its pixels, or the chosen ones."""
        kept, by_class = Estimates({}), {}
        for step, sums in classes.items():
            flat = self.accumulator.geometry.mean_flat(sums.values)
            found, evidence = estimate(sums, self.estimator_at(step), flat)
            by_class[step] = found.at(pixels)
            kept += Estimates({}, evidence)
        return Estimates({number: by_class}, kept.evidence)

    def finish(
        self, estimates: Estimates, log: LogSummary, bin_frames: int | None = None
    ) -> Result:
        """Return the result, and warn of what is wrong. A bin that lacks frames is scaled up."""
        calibration, geometry = self.accumulator.calibration, self.accumulator.geometry
        if estimates.evidence is None:
            raise ValueError(
                f"Every frame of {self.source} is bad: {log.description}. Check the frames, or "
                "pass skip='bad_frames' to count them all the same."
            )
        log.warn(self.source)
        night = Night.of(log.pieces, calibration, log.n_frames - log.n_dropped)
        calibration, estimator = night.applied_to(calibration), self.estimator
        whole = night.departures(np.array([0, np.inf]))
        edges = np.arange(len(estimates.bins) + 1) * (bin_frames or 0)
        bins = [
            {
                step: found.corrected(self.estimator_at(step), departure)
                for step, found in estimates.bins[n].items()
            }
            for n, departure in enumerate(night.departures(edges) if bin_frames else whole)
        ]
        parts = [found for classes in bins for found in classes.values()]
        check, contrast = None, None
        if "flicker" not in calibration.options.skip:
            # It is judged on all bins together, so that all are treated alike.
            evidence = estimates.evidence.corrected(estimator.reference, whole[0])
            check = cross_check(evidence, estimator.reference, calibration)
            contrast = check.contrast
        frames = reduce(operator.iadd, (found.frames for found in parts), FrameTotals())
        n_saturated = int(
            reduce(np.logical_or, (found.saturated for found in parts)).any(axis=0).sum()
        )
        _warn_of_samples(n_saturated, frames.n_under_floor, calibration.floor, self.source)
        if not any(found.count.any() for found in parts):
            raise ValueError(NOTHING_LANDS.format(source=self.source))
        _warn_of_flux(parts, estimator, calibration, contrast, self.source)

        # The paper's methods are left as they are.
        check = check if estimator is estimator.reference else None
        values, variance = np.zeros((2, len(bins), *parts[0].count.shape))
        mask, saturated = np.zeros((2, *values.shape), bool)
        moved, n_frames = (
            np.zeros(RATE + 1),
            np.array([sum(f.frames.n for f in b.values()) for b in bins]),
        )
        for n, classes in enumerate(bins):
            outputs = values[n], variance[n], mask[n], saturated[n]
            moved += self._fill(classes, bin_frames or frames.n, calibration, check, *outputs)
        # The planes of an upsampled image all hold the same samples.
        planes = geometry.upsample**2
        sum_error = float(shared_error(moved, night.covariance)) / planes
        total = float(values.sum(where=~mask)) / planes
        if sum_error > _LARGEST_SHARED_ERROR * total:
            samples = np.count_nonzero(~mask) / planes * (bin_frames or frames.n)
            _warn_of_calibration(total, sum_error, samples, estimator, calibration, self.source)
        cards = frame_cards(frames, geometry)
        cards.update(
            count_cards(calibration, night, estimator, frames, contrast), EMSUMERR=sum_error
        )
        cards.update(EMSATPIX=n_saturated, EMBINLEN=bin_frames, EMNDROP=log.n_dropped)
        cards.update(EMCOSMIC=sum(found.n_rejected for found in parts))
        middles = np.array([sum(f.frames.index_sum for f in b.values()) for b in bins])
        nominal = (edges[:-1] + np.minimum(edges[1:], log.n_frames) - 1) / 2
        middles = np.where(n_frames > 0, middles / np.maximum(n_frames, 1), nominal)
        shift = frames.shift_sum / frames.n
        return Result(
            values, variance, mask, saturated, n_frames, geometry, shift, cards, middles, night
        )

    def _fill(
        self, classes: dict[int, Estimate], n_frames: int, calibration: Calibration,
        check: CrossCheck | None, values: Planes, variance: Planes, mask: Mask, saturated: Mask,
    ) -> Array:  # fmt: skip
        """Fill one bin's arrays as for ``n_frames``, and return the sensitivity of its sum."""
        moved, held = np.zeros(RATE + 1), np.zeros(values.shape, np.float32)
        for step, found in classes.items():
            estimator, sampled = self.estimator_at(step), found.count > 0
            own = electrons(found, estimator, calibration, check)
            values += own[0] * sampled
            variance += own[1] * sampled
            own[2][GAIN] *= estimator.gain / self.estimator.gain
            moved += own[2]
            saturated |= found.saturated
            held += sampled * np.float32(found.frames.n)
        mask[:] = saturated | (held == 0)
        if (held != n_frames).any():
            scale = np.float64(n_frames) / np.maximum(held, 1)
            values *= scale
            variance *= scale**2
            # A pixel with no sample is masked, but some programs divide by its error all the same.
            variance[held == 0] = max(variance.max(), 1.0)
        return moved * n_frames / max(sum(found.frames.n for found in classes.values()), 1)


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
