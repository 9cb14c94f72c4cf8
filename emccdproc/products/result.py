"""From an estimate to the `CCDData` that users get, with its header and warnings."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData, NDData, StdDevUncertainty

from emccdproc._utils.types import Array
from emccdproc._utils.warning import warn
from emccdproc.accumulate.geometry import Geometry
from emccdproc.accumulate.sums import Accumulator, Sums
from emccdproc.calibration.calibrate import Calibration
from emccdproc.camera.model import EMCCDModel
from emccdproc.estimators.estimate import Estimate, Method, estimate, finish, flicker_loss
from emccdproc.estimators.flicker import Flicker, FlickerEvidence, detect_flicker
from emccdproc.estimators.response import flux_index
from emccdproc.io.parts import Part
from emccdproc.io.provenance import header_and_wcs, record_count


@dataclass(frozen=True)
class Flat:
    """A flat field with a mean of 1, and the pixels where it can be used."""

    #: The response, and its error.
    images: Array
    valid: Array

    @classmethod
    def checked(cls, flat: Any, shape: tuple[int, int]) -> Flat | None:
        """Normalise the user's flat, as `ccdproc.flat_correct` does."""
        if flat is None:
            return None
        values = np.array(flat.data if isinstance(flat, NDData) else flat, float)
        if values.shape != shape:
            raise ValueError(f"flat must have the frames' shape {shape}, got {values.shape}.")
        valid = np.isfinite(values) & (np.nan_to_num(values) > 0)
        if getattr(flat, "mask", None) is not None:
            valid &= ~np.asarray(flat.mask, bool)
        if not valid.any():
            raise ValueError("flat has no pixel that is positive and unmasked. Check it.")
        errors = np.zeros(shape)
        if getattr(flat, "uncertainty", None) is not None:
            errors = np.nan_to_num(flat.uncertainty.represent_as(StdDevUncertainty).array)
        return cls(np.array([values, errors]) / values[valid].mean(), valid)


@dataclass(frozen=True)
class Output:
    """What a result needs besides its sums."""

    part: Part
    step: str
    add_keyword: Any = True
    flat: Flat | None = None
    #: The frames that were counted, if not all.
    wanted: Array | None = None
    cards: dict[str, Any] = field(default_factory=dict)

    def ccd(
        self, planes: Array, variance: Array, mask: Array, geometry: Geometry,
        cards: dict[str, Any], unit: Any = u.electron,
    ) -> CCDData:  # fmt: skip
        """Return the image of sums on a geometry's planes."""
        if self.flat is not None:
            index = np.arange(cards["NCOMBINE"]) if self.wanted is None else self.wanted
            response, error = geometry.averaged(self.flat.images, self.flat.valid, index)
            response = np.where(response > 0, response, 1)
            planes = planes / response
            variance = (variance + (planes * error) ** 2) / response**2
        # Fine pixels share their samples. Each takes its part of the variance, so that
        # errors add up rightly in an aperture.
        share = geometry.upsample**-2
        sigma = np.sqrt(variance * share)
        if geometry.shifts is not None:
            used = geometry.shifts if self.wanted is None else geometry.shifts[self.wanted]
            cards = {**cards, "EMSHIFT": float(np.abs(used).max())}
        cards = {**cards, "EMUPSAMP": geometry.upsample, "EMFLAT": self.flat is not None}
        data, sigma, mask = (geometry.image(array) for array in (planes * share, sigma, mask))
        return self.wrap(data, sigma, mask, geometry, cards, unit)

    def wrap(
        self, data: Array, sigma: Array, mask: Array, geometry: Geometry,
        cards: dict[str, Any], unit: Any = u.electron,
    ) -> CCDData:  # fmt: skip
        """Add the header and the WCS."""
        header, wcs = header_and_wcs(self.part.header, self.part.wcs)
        record_count(header, self.step, {**cards, **self.cards}, self.add_keyword)
        return CCDData(
            data,
            unit=unit,
            uncertainty=StdDevUncertainty(sigma, copy=False),
            mask=mask,
            meta=header,
            wcs=geometry.moved_wcs(wcs),
        )


def counted_image(sums: Sums, counting: Accumulator, method: Method, output: Output) -> CCDData:
    """Return the result of a whole pass."""
    calibration = counting.calibration
    settled = counting.reject_cosmic_rays(sums)
    found, evidence = estimate(settled, method, calibration)
    flicker = flicker_of(evidence, calibration)
    photons, variance = finished(found, sums.frames, method, calibration, flicker)
    warn_of_result([found], method, flicker, output.part)
    cards = cards_of(calibration, method, sums.frames, flicker, settled.n_dropped, found.saturated)
    return output.ccd(photons, variance, mask_of(found), counting.geometry, cards)


def mask_of(found: Estimate) -> Array:
    """Return the pixels that have no sample, or are saturated."""
    return (found.count < 1) | found.saturated


def flicker_of(evidence: FlickerEvidence, calibration: Calibration) -> Flicker | None:
    """Return the flicker, unless the user has switched that off."""
    if "flicker" in calibration.options.skip:
        return None
    return detect_flicker(evidence, calibration.contrast)


def finished(
    found: Estimate,
    frames: Array,
    method: Method,
    calibration: Calibration,
    flicker: Flicker | None,
) -> tuple[Array, Array]:
    """Return photons and variance for the ``frames`` of some `Sums`."""
    error = calibration.offset_error
    if np.ndim(error):
        error = np.asarray(error)[found.rows, found.columns]
    photons, variance = finish(found, method, flicker, frames[0], error)
    # The estimators took off the dark current of the first frame's exposure.
    longer = frames[1] - frames[0] * (calibration.exposure or 0.0)
    if calibration.dark_current and math.isfinite(longer):
        photons -= calibration.dark_current * longer * (found.count > 0)
    return photons, variance


def warn_of_result(
    estimates: list[Estimate], method: Method, flicker: Flicker | None, part: Part
) -> None:
    """Warn of what only the whole stack shows."""
    if n_saturated := int(
        np.any([found.saturated for found in estimates], axis=0).any(axis=0).sum()
    ):
        warn(
            f"{n_saturated} pixels of {part.name} are saturated, and masked: photometry over "
            "them will miss light. Lower the EM gain or shorten the frames."
        )
    last = estimates[-1]
    usable = last.count > 0
    if not any(found.count.any() for found in estimates):
        raise ValueError(
            f"No sample of {part.name} lands on the image. Check the shifts and masks."
        )
    if usable.any():
        total, samples = last.proportional[usable].sum(), last.count[usable].sum()
        noise = method.response.scale.noise
        chance = 6 * math.sqrt(noise.dark_variance / samples) + 0.1 * noise.sigma
        if total / samples < -max(chance / noise.gain, 0.01):
            warn(
                f"The mean flux of {part.name} is {total / samples:.3f} photons per pixel per "
                "frame, clearly negative. Check the model's bias and dark signal: its darks "
                "may have been lit."
            )
    if method.name == "linear_threshold" and _is_bright(last):
        warn(
            f"Eq. B1 reads low by half the flux per frame, and {part.name} reaches "
            f"{last.level.max():.2f} photons. Use method='unbiased'."
        )
    if flicker is not None and method.name not in ("unbiased", "proportional"):
        loss = flicker_loss(last, method, flicker, flux_index(last.level)).max()
        if loss > 0.01:
            warn(
                f"The light in {part.name} is not steady (contrast {flicker.contrast:.2f}), "
                f"so method='{method.name}' reads low, by up to about {min(loss, 0.3):.0%}. "
                "Use method='unbiased', which allows for it."
            )


def _is_bright(found: Estimate) -> bool:
    """Tell whether the mean, or beyond doubt some pixel, has over 0.1 photons per frame."""
    expected = 0.1 * found.count
    beyond = found.proportional > expected + 6 * np.sqrt(2 * expected) + 14
    return bool(found.proportional.sum() > expected.sum() or beyond.any())


def frame_cards(frames: Array) -> dict[str, Any]:
    """Return the cards that count the frames and their exposure."""
    return {
        "NCOMBINE": int(frames[0]),
        "EXPTIME": float(frames[1]) if np.isfinite(frames[1]) else None,
    }


def _dark_error(model: EMCCDModel) -> float | None:
    """Return the error of the dark mean, in photons per frame."""
    if model.fit is None:
        return None
    serial = model.n_stages / math.log(model.em_gain)
    weights = np.array([{"p_parallel": 1, "p_serial": serial}.get(n, 0) for n in model.fit.names])
    return math.sqrt(max(weights @ model.fit.covariance @ weights, 0))


def cards_of(
    calibration: Calibration, method: Method, frames: Array, flicker: Flicker | None,
    n_dropped: int, saturated: Array,
) -> dict[str, Any]:  # fmt: skip
    """Return the cards that record a count."""
    model, skip = calibration.options.model, calibration.options.skip
    noise, baseline = calibration.scale.noise, calibration.baseline
    n_frames, exposure, frame_zeros, squares = frames
    dark_error = _dark_error(model)
    exposure = exposure if np.isfinite(exposure) else n_frames * (calibration.exposure or 0.0)
    return {
        **frame_cards(frames),
        "EMMETHOD": method.name,
        "EMTHRESH": None if method.name in ("unbiased", "proportional") else calibration.scale.cut,
        "EMADUPH": noise.gain,
        "EMADUERR": calibration.sky_calibration.gain_error,
        "EMADUMOD": model.adu_per_photon,
        "EMADUSRC": "sky" if calibration.sky_calibration.gain_from_sky else "model",
        "EMRDNOIS": noise.read_noise,
        "EMBIAS": model.bias,
        "EMPPAR": model.p_parallel,
        "EMPSER": model.p_serial,
        "EMREGAIN": model.em_gain,
        "EMSTAGES": model.n_stages,
        "EMDRKERR": None if dark_error is None else dark_error * n_frames,
        "EMCICSKY": model.fit is not None and model.fit.sky is not None,
        "EMRAW": calibration.zero_level.raw,
        "EMZERO": frame_zeros / n_frames,
        "EMZERRMS": round(math.sqrt(max(squares / n_frames - (frame_zeros / n_frames) ** 2, 0)), 4),
        "EMZERSRC": calibration.zero_level.source,
        "EMOVRSCN": int(calibration.overscan.sum()),
        "EMSTRUCT": round(float(baseline.offsets.std()), 4),
        "EMTRAIL": round(float(baseline.taps[0]), 5) * baseline.direction,
        "EMDARK": calibration.dark_current * exposure,
        "EMHOTPIX": int(calibration.hot.sum()),
        "EMCOSMIC": n_dropped,
        "EMSATLEV": float(calibration.saturation) if np.isfinite(calibration.saturation) else None,
        "EMSATPIX": int(saturated.any(axis=0).sum()),
        "EMSKIP": ",".join(sorted(skip)) or "none",
        "EMINUNC": calibration.uncertainty_treatment,
        "EMFLICKR": flicker is not None,
        "EMCONTRA": 0.0 if flicker is None else round(flicker.contrast, 3),
    }
