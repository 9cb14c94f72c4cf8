"""From sums to photons and their errors."""

from __future__ import annotations

import functools
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from emccdproc._utils.types import Array
from emccdproc.accumulate.kernel import ABOVE, COUNT, ROOT, SHOULDER, SIGNAL, STEP
from emccdproc.accumulate.sums import CleanSums
from emccdproc.calibration.calibrate import Calibration
from emccdproc.calibration.threshold import ThresholdGrid
from emccdproc.estimators.flicker import TOLERATED_LOSS, Flicker, FlickerEvidence
from emccdproc.estimators.local_flux import local_flux
from emccdproc.estimators.paper import ESTIMATORS, Estimator
from emccdproc.estimators.response import FLUXES, Response, at_flux, flux_index, response_of
from emccdproc.estimators.unbiased import Unbiased, unbiased_estimator

_LEAST_SIGMA = 1e-3


@dataclass(frozen=True, eq=False)
class Method:
    """A method's estimator, with the tables over `FLUXES` that give its errors."""

    name: str
    response: Response
    #: None for the default.
    estimator: Estimator | None
    #: The default, or for other methods its best match from their sums.
    unbiased: Unbiased
    offset_slope: Array
    plain_variance: Array

    @property
    def dark(self) -> float:
        """The flux whose noise equals that of darkness."""
        return _dark_flux(self.unbiased.least_variance, 20)


def _dark_flux(variance: Array, node: int) -> float:
    """Return the flux that doubles a variance, on its slope from zero to ``node``."""
    return max(float(variance[0] * FLUXES[node] / max(variance[node] - variance[0], 1e-9)), 1e-4)


@functools.lru_cache(maxsize=16)
def method_for(name: str, scale: ThresholdGrid) -> Method:
    """Return the method called ``name``."""
    response = response_of(scale)
    estimator = None if name == "unbiased" else ESTIMATORS[name](response)
    used = (SIGNAL, STEP, SHOULDER, ROOT) if estimator is None else (SIGNAL, ABOVE)
    unbiased = unbiased_estimator(response, used)
    influence = unbiased.influence if estimator is None else estimator.influence()
    plain = 2 * FLUXES + scale.noise.dark_variance / scale.noise.gain**2
    return Method(name, response, estimator, unbiased, response.offset_slope(influence), plain)


@dataclass(frozen=True)
class Estimate:
    """The photons in each pixel's samples, before flicker has been allowed for."""

    photons: Array
    proportional: Array
    count: Array
    level: Array
    saturated: Array
    rows: Array
    columns: Array

    def at(self, rows: Array, columns: Array) -> Estimate:
        """Return the estimate for some pixels only."""
        whole = (np.broadcast_to(getattr(self, f.name), self.count.shape) for f in fields(self))
        return Estimate(*(array[:, rows, columns] for array in whole))


def estimate(
    settled: CleanSums, method: Method, calibration: Calibration
) -> tuple[Estimate, FlickerEvidence]:
    """Return the estimate, and the evidence for light that is not steady."""
    sums, noise = settled.values, calibration.scale.noise
    count = np.ascontiguousarray(np.rint(sums[COUNT]))
    unbiased = method.unbiased(sums[: len(method.response.terms)])
    proportional = (sums[SIGNAL] - count * noise.dark_mean) / noise.gain
    least = method.unbiased.least_variance
    level, around = local_flux(unbiased, count, method.dark)

    spread = np.maximum(method.plain_variance - least, 0) + 0.03 * least
    loss = method.unbiased.flicker_loss
    gain_doubt = max(calibration.sky_calibration.gain_error / noise.gain, 0.004)
    zero_doubt = np.abs(1 / noise.gain - method.response.offset_slope(method.unbiased.influence))
    doubt = 2 * gain_doubt * (FLUXES + noise.parallel) * loss + 0.015 * noise.sigma * zero_doubt
    # The estimator's own bias is never quite zero.
    doubt += 3e-4 * FLUXES
    tables = np.column_stack([spread, loss * FLUXES**2, doubt])
    usable = np.where(settled.saturated, 0, count) if settled.saturated.any() else count
    evidence = FlickerEvidence.of(proportional - unbiased, usable, flux_index(around), tables)

    photons = unbiased if method.estimator is None else method.estimator.total(sums)
    rows, columns = np.arange(count.shape[1])[:, None], np.arange(count.shape[2])
    return Estimate(photons, proportional, count, level, settled.saturated, rows, columns), evidence


@functools.lru_cache(maxsize=32)
def _variance(estimator: Estimator, n: int) -> Array:
    return estimator.variance(n)


def flicker_loss(found: Estimate, method: Method, flicker: Flicker, places: Array) -> Array:
    """Return the share of each pixel's flux that counting may lose."""
    contrast2 = flicker.squared_contrast(places, found.rows, found.columns)
    return contrast2 * at_flux(method.unbiased.flicker_loss * FLUXES, places)


def finish(
    found: Estimate, method: Method, flicker: Flicker | None, n_frames: Any, offset_error: Any
) -> tuple[Array, Array]:
    """Return each pixel's photons, scaled up to ``n_frames``, and their variance."""
    places, photons = flux_index(found.level), found.photons
    count, dark = np.maximum(found.count, 1), method.dark
    slope = at_flux(method.offset_slope, places) if np.any(offset_error) else 0.0
    if method.estimator is None:
        variance = method.unbiased.variance(count, places)
        if flicker is not None:
            loss = flicker_loss(found, method, flicker, places)
            counting = TOLERATED_LOSS / np.maximum(loss, TOLERATED_LOSS)
            photons = found.proportional + counting * (photons - found.proportional)
            least = at_flux(method.unbiased.least_variance, places)
            plain = at_flux(method.plain_variance, places)
            variance = (
                least + counting**2 * (variance - least) + (1 - counting) ** 2 * (plain - least)
            )
            slope = counting * slope + (1 - counting) / method.response.scale.noise.gain
    else:
        usual = int(np.median(count.ravel()[:: count.size // 1000 | 1]))
        table = _variance(method.estimator, usual)
        variance = at_flux(table, places)
        dark = min(dark, _dark_flux(table, 7))
    # Beyond either end of the tables the variance goes on in a straight line.
    variance *= np.clip(1 + found.level / np.float32(dark), 0.4, 1)
    variance += 2 * np.maximum(found.level - FLUXES[-1], 0)
    scale = n_frames / count
    variance = variance * n_frames * scale + (n_frames * slope * offset_error) ** 2
    return photons * scale, np.maximum(variance, _LEAST_SIGMA**2)
