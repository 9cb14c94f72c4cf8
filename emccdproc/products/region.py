"""The mean level of a region, from all its samples pooled (Appendix B of the paper)."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np

from emccdproc._utils.warning import warn
from emccdproc.accumulate.kernel import COUNT
from emccdproc.accumulate.sums import CleanSums
from emccdproc.camera.model import EMCCDModel
from emccdproc.estimators.estimate import estimate
from emccdproc.estimators.response import FLUXES
from emccdproc.io.regions import region_mask
from emccdproc.products.job import open_job, tally_stack
from emccdproc.products.result import finished, flicker_of, mask_of, warn_of_result


def region_level(
    frames: Any, model: EMCCDModel, region: Any = None, **options: Any
) -> tuple[u.Quantity, u.Quantity]:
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
    **options
        As for `count_in_bins`, and ``threads`` and ``client``.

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
    with open_job(frames, model, **options) as job:
        shape, method, calibration = job.stack.shape, job.method, job.calibration
        inside = np.ones(shape, bool) if region is None else region_mask("region", region, shape)
        sums = tally_stack(job, pooled=inside)
    settled = job.counting.reject_cosmic_rays(sums)
    pixels, evidence = estimate(settled, method, calibration)
    flicker = flicker_of(evidence, calibration)
    inside &= ~mask_of(pixels)[0]
    if not inside.any():
        raise ValueError("Every pixel of the region is masked or saturated. Choose another.")
    pixels = pixels.at(*np.nonzero(inside))
    warn_of_result([pixels], method, flicker, job.stack.first)
    photons, variance = finished(pixels, sums.frames, method, calibration, flicker)

    # Uneven light costs a pooled count just what flicker costs a pixel.
    n_frames, n_pixels = sums.n_frames, int(inside.sum())
    mean = max(float(photons.mean()) / n_frames, 1e-9)
    excess = photons.var() - variance.mean() * (
        1 + 6 * math.sqrt((2 + 1 / mean / n_frames) / n_pixels)
    )
    loss = excess / n_frames**2 * np.interp(mean, FLUXES, method.unbiased.flicker_loss) / mean
    if method.estimator is None and (loss > 0.001 or flicker is not None):
        level, spread = photons.mean(), variance.sum() / n_pixels**2
    else:
        if loss > 0.01 and method.name != "proportional":
            warn(
                f"The region is not evenly lit, so method='{method.name}' reads low when it "
                "is pooled. Use method='unbiased', or a smaller region."
            )
        totals = settled.values[:, :, inside].sum(axis=-1)[..., None, None]
        nothing = np.zeros((1, 1, 1), bool)
        pooled, _ = estimate(CleanSums(totals, nothing, nothing, 0), method, calibration)
        fixed = np.broadcast_to(calibration.offset_error, shape)[inside]
        even = replace(calibration, offset_error=0.0)
        value, spread = finished(
            pooled, sums.frames * totals[COUNT].item() / n_frames, method, even, None
        )
        scale = n_frames / totals[COUNT].item()
        slope = np.interp(mean, FLUXES, method.offset_slope)
        level = value.item() * scale
        spread = spread.item() * scale**2 + ((n_frames * slope * fixed) ** 2).sum() / n_pixels**2
    return level / n_frames * u.electron, math.sqrt(spread) / n_frames * u.electron
