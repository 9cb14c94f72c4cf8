"""The end of a light curve's pass: its warnings, its cards and its bins."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from emccdproc._utils import warn
from emccdproc.accumulate.ceiling import Brightest
from emccdproc.accumulate.geometry import Geometry
from emccdproc.accumulate.sums import Events
from emccdproc.calibration.night import Night
from emccdproc.estimators.estimate import corrected
from emccdproc.estimators.sensitivity import shared_error
from emccdproc.io.stack import Stack
from emccdproc.photometry.centring import make_up_for_offsets
from emccdproc.photometry.columns import Bins
from emccdproc.photometry.driver import Gathered
from emccdproc.photometry.plan import Plan
from emccdproc.photometry.settling import Settled
from emccdproc.products.cards import count_cards, frame_cards
from emccdproc.products.result import ALL_BAD, NOTHING_LANDS
from emccdproc.products.warnings import (
    LARGEST_SHARED_ERROR,
    warn_of_calibration,
    warn_of_doubt,
    warn_of_flux,
    warn_of_samples,
)


def finish(
    plan: Plan, gathered: Gathered, stack: Stack, geometry: Geometry
) -> tuple[Bins, dict[str, Any]]:
    """Return the bins and the cards, and warn of what is wrong."""
    source, segments, frames = stack.name, gathered.done, gathered.frames
    log, estimator = gathered.log.numbered_as(stack.numbers), plan.estimator()
    if not frames.n:
        raise ValueError(ALL_BAD.format(source=source, description=log.description))
    log.warn(source)
    images = gathered.images(plan)
    inside = np.concatenate([region.mask > 0 for region in plan.layout.regions])
    photons, count = np.hstack(images)[:, None, inside]
    if not count.any():
        raise ValueError(NOTHING_LANDS.format(source=source))
    night = Night.of(log.pieces, plan.calibration, frames.n)
    make_up_for_offsets(plan, segments, images)
    settled = Settled.of(plan, segments, night)
    zeros = settled.errors_of_zeros(plan, float(np.median([each.jitter for each in segments])))

    calibration, zero = night.applied_to(plan.calibration), frames.zero_sum / frames.n
    ceiling = sum((each.brightest for each in segments), Brightest()).ceiling(calibration, zero)
    if math.isfinite(ceiling):
        calibration = replace(calibration, saturation=zero + ceiling)
    bins = Bins(plan, settled.pieces, ceiling, gathered.log.dropped_frames(), *zeros)
    n_stars = sum(bool(bins.saturated(star).any()) for star in range(len(plan.layout.stars)))
    n_saturated = max(n_stars, *(each.n_saturated for each in segments))
    warn_of_samples(n_saturated, frames.n_under_floor, source)
    warn_of_doubt(doubtful := sum((each.doubtful for each in segments), Events()), source)
    (whole,), contrast = night.departures(np.array([0, np.inf])), calibration.contrast
    photons = corrected(photons, count, estimator, whole)
    flux = photons / np.maximum(count, 1)
    warn_of_flux(photons, count, flux, estimator, calibration, contrast, source)
    is_optimal = any(each.is_optimal for each in segments)
    if plan.optimal and not is_optimal:
        warn(
            f"No star in the apertures of {source} is bright enough to give a profile, so the "
            "weights are the plain aperture's. Add a brighter star as comparison."
        )

    if bins.comparison is not None and 2 * bins.comparison.is_faint.sum() > len(bins.n_frames):
        warn(
            f"In most bins of {source} the comparison stars are fainter than their noise, so there "
            "is no relative flux. Check their positions, which are (x, y), or use longer bins."
        )

    targets = range(plan.layout.n_targets)
    moved = np.sum([settled.net_sensitivity(plan, target) for target in targets], axis=0)
    sum_error = float(shared_error(moved, night.covariance))
    sum_error = math.hypot(sum_error, *settled.fixed_errors[targets])
    total = sum(np.nansum(bins.flux(n).value * bins.n_frames) for n in targets) / plan.bin_frames
    if sum_error > LARGEST_SHARED_ERROR * total:
        samples = float(settled.areas[targets].sum())
        warn_of_calibration(total, sum_error, samples, estimator, calibration, source)
    cards = frame_cards(frames, geometry)
    cards.update(count_cards(calibration, night, estimator, frames, contrast))
    cards.update(EMSUMERR=sum_error, EMSATPIX=n_saturated, EMBINLEN=plan.bin_frames)
    cards.update(EMCOSMIC=sum(each.n_rejected for each in segments), EMNDOUBT=doubtful.n)
    cards.update(EMNDROP=log.n_dropped, EMWEIGHT="optimal" if is_optimal else "aperture")
    cards["EMFLICKR"] |= settled.flickers
    return bins, cards
