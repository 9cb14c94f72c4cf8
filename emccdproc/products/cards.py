"""The cards that record a count. ``docs/headers.rst`` lists them."""

import math
from typing import Any

import numpy as np

from emccdproc.accumulate.geometry import Geometry
from emccdproc.accumulate.totals import FrameTotals
from emccdproc.calibration.calibrate import Calibration
from emccdproc.calibration.night import Night
from emccdproc.camera.histogram_fit import BIAS, GAIN
from emccdproc.camera.model import EMCCDModel
from emccdproc.estimators.base import Estimator


def frame_cards(frames: FrameTotals, geometry: Geometry) -> dict[str, Any]:
    """Return the cards that say which frames went where."""
    return {
        "NCOMBINE": frames.n,
        "EXPTIME": float(frames.exposure) if np.isfinite(frames.exposure) else None,
        "EMSHIFT": frames.largest_shift if frames.largest_shift >= 0 else None,
        "EMUPSAMP": geometry.upsample,
        "EMFLAT": geometry.flat is not None,
    }


def _dark_error(model: EMCCDModel) -> float | None:
    """Return the error of the dark mean, in photons per frame."""
    if model.fit is None:
        return None
    serial = model.n_stages / math.log(model.em_gain)
    weights = np.array([{"p_parallel": 1, "p_serial": serial}.get(n, 0) for n in model.fit.names])
    return math.sqrt(max(weights @ model.fit.covariance @ weights, 0))


def count_cards(
    calibration: Calibration, night: Night, estimator: Estimator, frames: FrameTotals,
    contrast: float | None,
) -> dict[str, Any]:  # fmt: skip
    """Return the cards that say how they were counted."""
    model, skip = calibration.options.model, calibration.options.skip
    noise, baseline, dark_error = estimator.noise, calibration.baseline, _dark_error(model)
    n_frames, exposure, zero = frames.n, frames.exposure, frames.zero_sum / frames.n
    exposure = exposure if np.isfinite(exposure) else n_frames * (calibration.exposure or 0.0)
    zero_variance = (
        calibration.covariance(n_frames)[BIAS, BIAS] + calibration.on_sky.trail_offset**2
    )
    trail, gradient, on_sky = baseline.trail, calibration.cic_gradient, calibration.on_sky
    left, gains = night.zero / baseline.offset_factor, noise.gain * np.expm1(night.gain)
    scatter = frames.zero_squares / n_frames - zero**2 + night.variance(left)
    gain, check = noise.gain + night.mean(gains), on_sky.check
    if night.follows_gain:
        check = f"followed through the night, to {100 * on_sky.gain_error / gain:.2g}%"
    moved = night.follows_zero or not math.isclose(zero, baseline.zero, abs_tol=1e-6)
    return {
        "EMMETHOD": estimator.name,
        "EMTHRESH": calibration.grid.cut if estimator.uses_threshold else None,
        "EMADUPH": gain,
        "EMADUERR": calibration.on_sky.gain_error,
        "EMADURMS": math.sqrt(night.variance(gains)),
        "EMADUMOD": model.adu_per_photon,
        "EMADUSRC": "sky" if GAIN in on_sky.freed or night.follows_gain else "model",
        "EMADUCHK": check,
        "EMRDNOIS": noise.read_noise + night.read_noise,
        "EMBIAS": model.bias,
        "EMPPAR": model.p_parallel,
        "EMPSER": model.p_serial,
        "EMREGAIN": model.em_gain,
        "EMSTAGES": model.n_stages,
        "EMDRKERR": None if dark_error is None else dark_error * n_frames,
        "EMCICSKY": model.fit is not None and model.fit.sky is not None,
        "EMRAW": calibration.zero.raw,
        "EMZERO": zero + night.mean(left),
        "EMZERERR": math.sqrt(zero_variance) / baseline.offset_factor,
        "EMZERRMS": round(math.sqrt(max(scatter, 0)), 4),
        "EMZERSRC": "fitted" if moved else calibration.zero.source,
        "EMOVRSCN": int(calibration.overscan.sum()),
        "EMSTRUCT": round(calibration.structure, 4),
        "EMTRAIL": round(float(trail.taps[0]), 5) * trail.direction,
        "EMTRLSUM": round(sum(trail.shares), 5) if trail.shares else None,
        "EMTRLAX": "yx"[trail.axis] if trail.shares else None,
        "EMCICGRD": 0.0 if gradient is None else float(gradient.std()) * n_frames,
        "EMDARK": calibration.dark_current * exposure,
        "EMHOTPIX": int(calibration.hot.sum()),
        "EMSATLEV": float(calibration.saturation) if np.isfinite(calibration.saturation) else None,
        "EMSKIP": ",".join(sorted(skip)) or "none",
        "EMINUNC": calibration.uncertainty_treatment,
        "EMFLICKR": contrast is not None,
        "EMCONTRA": round(contrast or 0.0, 3),
    }
