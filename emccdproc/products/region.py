"""The mean level of a region, from all its samples pooled (Appendix B of the paper)."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np

from emccdproc._utils import Array, Frames, Region, warn
from emccdproc.accumulate.kernel import COUNT
from emccdproc.accumulate.runner import Progress, Runner
from emccdproc.accumulate.sums import CleanSums
from emccdproc.accumulate.totals import FrameTotals
from emccdproc.calibration.calibrate import Calibration
from emccdproc.calibration.night import Departure
from emccdproc.calibration.options import count_options
from emccdproc.camera.model import ModelOrPath
from emccdproc.estimators.base import Estimator
from emccdproc.estimators.estimate import Estimate, electrons, estimate
from emccdproc.estimators.response import FLUXES
from emccdproc.io.regions import region_mask
from emccdproc.products.job import open_job


def region_level(
    frames: Frames, model: ModelOrPath, region: Region = None, *, method: str = "unbiased",
    threshold: Any = None, shifts: Any = None, flat: Any = None, raw: bool | None = None,
    saturation: Any = None, overscan: Region = None, skip: str | Collection[str] = (),
    partial: bool = False, threads: int | None = None, progress: Progress | None = None,
    client: Any = None,
) -> tuple[u.Quantity, u.Quantity]:  # fmt: skip
    """
    Estimate the mean level of a region from all its samples together.

    Pooling removes the bias that the paper's estimators have in a pixel with few photons.
    It assumes even light. Where the light is not, the default averages its pixels instead,
    and the paper's methods warn.

    Parameters
    ----------
    frames, model
        As for `bayes_photon_count`.
    region : optional
        A FITS section, slices, a boolean image, a photutils aperture (whole pixels) or a
        list of these. Default: the whole frame.
    method, threshold, shifts, flat : optional
        As for `bayes_photon_count`. The region lies on the frames as ``shifts`` have moved them.
    raw, saturation, overscan, skip, partial, threads, progress, client : optional
        As for `bayes_photon_count`.

    Returns
    -------
    level, error : `~astropy.units.Quantity`
        Electrons per pixel per frame.

    Examples
    --------
    >>> import numpy as np
    >>> from emccdproc import EMCCDModel, region_level, simulate_frames
    >>> model = EMCCDModel(84.0, 3.9, 500, 3.9e-3, 4.1e-5)
    >>> frames = simulate_frames(np.full((64, 64), 0.01), model, 10, rng=1)
    >>> level, error = region_level(frames, model, "[1:64,1:32]", method="bayes_threshold")
    >>> bool(abs(level.value - 0.01) < 3 * error.value)
    True
    """
    options = count_options(model, threshold, raw, saturation, overscan, skip)
    runner = Runner(threads, progress, client)
    with open_job(frames, options, runner, method, partial, shifts, flat=flat) as job:
        shape, estimator = job.stack.shape, job.counting.estimator
        inside = np.ones(shape, bool) if region is None else region_mask("region", region, shape)
        classes, log = job.sums(pooled=inside)
    estimates = job.counting.estimates(classes)
    for found in estimates.bins[0].values():
        inside &= ~found.mask[0]
    if not inside.any():
        raise ValueError("Every pixel of the region is masked or saturated. Choose another.")
    pixels = np.divmod(np.flatnonzero(inside), shape[1])
    parts = estimates.bins[0] = {step: each.at(pixels) for step, each in estimates.bins[0].items()}
    result = job.counting.finish(estimates, log)
    found = max(parts.values(), key=lambda each: each.frames.n)

    # Uneven light costs a pooled count just what flicker costs a pixel.
    response = 1.0 if found.flat is None else found.flat[0]
    photons, variance = result.values * response, result.variance * response**2
    n_frames, n_pixels = int(result.n_frames[0]), photons.size
    mean = max(float(photons.mean()) / n_frames, 1e-9)
    chance = 6 * math.sqrt((2 + 1 / mean / n_frames) / n_pixels)
    excess = photons.var() - variance.mean() * (1 + chance)
    loss = excess / n_frames**2 * np.interp(mean, FLUXES, estimator.reference.flicker_loss) / mean
    if estimator is estimator.reference and (loss > 0.001 or result.cards["EMFLICKR"]):
        level, error = result.values.mean(), math.sqrt(result.variance.sum()) / n_pixels
        return level / n_frames * u.electron, error / n_frames * u.electron
    if loss > 0.01 and estimator.assumes_steady_light:
        warn(
            f"The region is not evenly lit, so method='{method}' reads low when it "
            "is pooled. Use method='unbiased', or a smaller region."
        )
    assert result.night is not None
    (departure,), counting = result.night.departures(np.array([0, np.inf])), job.counting
    level, variance = sum(
        _pooled_level(
            sums,
            parts[step],
            counting.estimator_at(step),
            counting.accumulator.calibration,
            departure,
        )
        * (sums.frames.n / n_frames) ** np.array([1, 2])
        for step, sums in classes.items()
    )  # type: ignore[misc]
    return level * u.electron, math.sqrt(variance) * u.electron


def _pooled_level(
    sums: CleanSums, found: Estimate, estimator: Estimator, calibration: Calibration,
    departure: Departure,
) -> Array:  # fmt: skip
    """Return the level and its variance, with the samples in ``found`` taken as one pixel's."""
    values = sums.values[..., *found.pixels].sum(axis=-1)[..., None, None]
    n_samples, shares = round(values[COUNT].item()), found.count / found.count.sum()
    frames = FrameTotals(n_samples, sums.frames.exposure * n_samples / sums.frames.n)
    # The errors of the pixels' zeros and of their flat are independent, so they average down.
    offset_error = np.broadcast_to(calibration.offset_error, sums.protected.shape)[found.pixels]
    calibration = replace(calibration, offset_error=float(np.linalg.norm(shares * offset_error)))
    if (gradient := calibration.cic_gradient) is not None:
        mean = np.sum(shares * gradient[found.pixels])
        calibration = replace(calibration, cic_gradient=np.full((1, 1), mean))
    flat = found.flat
    if flat is not None:
        flat = np.array([np.sum(shares * flat[0]), np.linalg.norm(shares * flat[1])])
    nothing = np.zeros((1, 1, 1), bool)
    pooled, _ = estimate(CleanSums(values, frames, nothing, nothing), estimator, flat)
    total, variance, _ = electrons(
        pooled.corrected(estimator, departure), estimator, calibration, None
    )
    return np.array([total.item() / n_samples, variance.item() / n_samples**2])
