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

from emccdproc._utils import Array, Mask, Planes
from emccdproc.accumulate.accumulator import Accumulator
from emccdproc.accumulate.ceiling import Brightest
from emccdproc.accumulate.driver import BinSums
from emccdproc.accumulate.geometry import Geometry
from emccdproc.accumulate.sums import CleanSums, Events, reject_cosmic_rays
from emccdproc.accumulate.totals import FrameTotals
from emccdproc.calibration.calibrate import Calibration
from emccdproc.calibration.night import Departure, Night
from emccdproc.calibration.summary import LogSummary
from emccdproc.camera.histogram_fit import GAIN, RATE
from emccdproc.estimators.base import Estimator
from emccdproc.estimators.cross_check import CrossCheck, Evidence, cross_check
from emccdproc.estimators.estimate import Estimate, electrons, estimate
from emccdproc.estimators.methods import estimator_for
from emccdproc.estimators.sensitivity import shared_error
from emccdproc.io.cube import FrameCube
from emccdproc.io.parts import Part
from emccdproc.io.provenance import header_and_wcs, record_count, record_grid
from emccdproc.io.result_times import record_times
from emccdproc.io.span import Span
from emccdproc.products.cards import count_cards, frame_cards
from emccdproc.products.warnings import (
    LARGEST_SHARED_ERROR,
    warn_of_calibration,
    warn_of_doubt,
    warn_of_flux,
    warn_of_samples,
)

ALL_BAD = (
    "Every frame of {source} is bad: {description}. Check the frames, or pass skip='bad_frames' "
    "to count them all the same."
)
NOTHING_LANDS = "No sample of {source} lands on the image. Check the shifts and masks."
#: The estimates of a bin, by class of gain.
_Bin = dict[int, Estimate]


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
    #: The times of all frames, and what was settled of the camera.
    span: Span | None = None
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
        record_times(header, wcs, self.span, part.clock)
        record_grid(header, geometry.upsample, self.mean_shift)
        source = part.clock.source if self.span and part.clock else None
        record_count(header, step, {**self.cards, "EMTIMSRC": source}, add_keyword)
        data, sigma, mask = map(geometry.image, (values, np.sqrt(variance), self.mask[bins]))
        errors, wcs = StdDevUncertainty(sigma, copy=False), geometry.moved_wcs(wcs, self.mean_shift)
        kind = FrameCube if data.ndim > 2 else CCDData
        return kind(data, uncertainty=errors, mask=mask, unit=unit, meta=header, wcs=wcs)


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

    def prior(self, classes: dict[int, CleanSums], pooled: Mask | None = None) -> Array:
        """Return the method's prior flux in each pixel. The ``pooled`` ones share theirs."""
        priors = []
        for step, sums in classes.items():
            values, prior_of = sums.values, self.estimator_at(step).prior
            priors.append(prior_of(values))
            if pooled is not None:
                priors[-1][..., pooled] = prior_of(values[..., pooled].sum(axis=-1, keepdims=True))
        return np.average(priors, axis=0, weights=[sums.frames.n for sums in classes.values()])

    def estimates(self, classes: dict[int, CleanSums], number: int = 0) -> Estimates:
        """Return what is kept of one bin."""
        kept, by_class = Estimates({}), {}
        for step, sums in classes.items():
            flat = self.accumulator.geometry.mean_flat(sums.values)
            by_class[step], evidence = estimate(sums, self.estimator_at(step), flat)
            kept += Estimates({}, evidence)
        return Estimates({number: by_class}, kept.evidence)

    def finish(
        self, estimates: Estimates, log: LogSummary, bin_frames: int | None = None
    ) -> Result:
        """Return the result, and warn of what is wrong. A bin that lacks frames is scaled up."""
        calibration, geometry = self.accumulator.calibration, self.accumulator.geometry
        if estimates.evidence is None:
            raise ValueError(ALL_BAD.format(source=self.source, description=log.description))
        log.warn(self.source)
        night = Night.of(log.pieces, calibration, log.n_frames - log.n_dropped)
        calibration, estimator = night.applied_to(calibration), self.estimator
        (whole,) = night.departures(np.array([0, np.inf]))
        edges = np.arange(len(estimates.bins) + 1) * (bin_frames or 0)
        departures = night.departures(edges) if bin_frames else [whole]
        bins = [self._corrected(estimates.bins[n], each) for n, each in enumerate(departures)]
        frames = _frames_in(_parts(bins))
        calibration = _mask_ceiling(bins, calibration, frames.zero_sum / frames.n)
        parts, check, contrast = _parts(bins), None, None
        if "flicker" not in calibration.options.skip:
            # It is judged on all bins together, so that all are treated alike.
            evidence = estimates.evidence.corrected(estimator.reference, whole)
            check = cross_check(evidence, estimator.reference, calibration)
            contrast = check.contrast
        anywhere = reduce(np.logical_or, (found.saturated for found in parts)).any(axis=0)
        doubtful = sum((found.doubtful for found in parts), Events())
        warn_of_samples(int(anywhere.sum()), frames.n_under_floor, self.source)
        warn_of_doubt(doubtful, self.source)
        if not any(found.count.any() for found in parts):
            raise ValueError(NOTHING_LANDS.format(source=self.source))
        warn_of_flux(*_as_one_image(parts), estimator, calibration, contrast, self.source)

        # The paper's methods are left as they are.
        check, moved = check if estimator is estimator.reference else None, np.zeros(RATE + 1)
        values, variance = np.zeros((2, len(bins), *parts[0].count.shape))
        mask, saturated = np.zeros((2, *values.shape), bool)
        for n, classes in enumerate(bins):
            outputs = values[n], variance[n], mask[n], saturated[n]
            moved += self._fill(classes, bin_frames or frames.n, calibration, check, *outputs)
        # The planes of an upsampled image all hold the same samples.
        planes = geometry.upsample**2
        sum_error = float(shared_error(moved, night.covariance)) / planes
        total = float(values.sum(where=~mask)) / planes
        if sum_error > LARGEST_SHARED_ERROR * total:
            samples = np.count_nonzero(~mask) / planes * (bin_frames or frames.n)
            warn_of_calibration(total, sum_error, samples, estimator, calibration, self.source)
        cards = frame_cards(frames, geometry)
        cards.update(count_cards(calibration, night, estimator, frames, contrast))
        cards.update(EMSUMERR=sum_error, EMSATPIX=int(anywhere.sum()), EMBINLEN=bin_frames)
        cards.update(EMCOSMIC=sum(found.n_rejected for found in parts), EMNDOUBT=doubtful.n)
        cards.update(EMNDROP=log.n_dropped)
        n_frames = np.array([_frames_in(list(classes.values())).n for classes in bins])
        arrays = values, variance, mask, saturated, n_frames
        return Result(*arrays, geometry, frames.mean_shift, cards, frames.span, night)

    def _corrected(self, classes: _Bin, departure: Departure) -> _Bin:
        return {n: found.corrected(self.estimator_at(n), departure) for n, found in classes.items()}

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


def _parts(bins: list[_Bin]) -> list[Estimate]:
    return [found for classes in bins for found in classes.values()]


def _as_one_image(parts: list[Estimate]) -> tuple[Planes, Planes, Planes]:
    """Return the plain sum, the samples and the mean local flux of all bins together."""
    photons, count, flux = (
        reduce(np.add, (vars(found)[name] for found in parts))
        for name in ("proportional", "count", "local_flux")
    )
    return photons, count, flux / len(parts)


def _mask_ceiling(bins: list[_Bin], calibration: Calibration, zero: float) -> Calibration:
    """Mask what reaches a ceiling that all ``bins`` show together, and return the new level."""
    brightest = sum((found.brightest for found in _parts(bins)), Brightest())
    if math.isinf(ceiling := brightest.ceiling(calibration, zero)):
        return calibration
    for classes in bins:
        for step, found in classes.items():
            classes[step] = replace(found, saturated=found.saturated | (found.reach > ceiling))
    return replace(calibration, saturation=zero + ceiling)


def _frames_in(parts: list[Estimate]) -> FrameTotals:
    return reduce(operator.iadd, (found.frames for found in parts), FrameTotals())
