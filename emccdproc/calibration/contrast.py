"""How much the light varies in the first frames."""

import math

import numpy as np

from emccdproc._utils import Cube, Image
from emccdproc.camera.noise import Noise


def measure_contrast(cleaned: Cube, mean_flux: Image, noise: Noise) -> float | None:
    """
    Return the contrast of the brightest patches in some frames, if it is clear.

    Seeing and cloud move many pixels together, so this notices them far sooner than the
    sums do. ``mean_flux`` is each pixel's flux, and NaN where it is not to be used.
    """
    n_frames, height, width = cleaned.shape
    found = None
    for side in (2, 4, 12):
        if n_frames < 6 or side > min(height, width):
            break
        rows, columns = height // side, width // side
        strips = mean_flux[: rows * side, : columns * side].reshape(rows, side, -1).sum(axis=1)
        patch_flux = np.sum([strips[:, offset::side] for offset in range(side)], axis=0).ravel()
        best = np.flatnonzero(patch_flux > 1.5)
        best = best[np.argsort(-patch_flux[best])[: max(2**18 // (n_frames * side**2), 4)]]
        if not best.size:
            continue
        cut = cleaned[:, : rows * side, : columns * side].reshape(-1, rows, side, columns, side)
        light = cut[:, best // columns, :, best % columns].sum(axis=(2, 3)) / noise.gain
        light = light[np.isfinite(light).sum(axis=1) >= 6]
        if not light.size:
            continue
        mean = np.maximum(np.nanmedian(light, axis=1, keepdims=True) + 0.6, 1)
        expected = 2 * mean + (side * noise.sigma / noise.gain) ** 2
        # Each frame against the next, clipped: a cosmic ray is no flicker.
        steps = np.minimum(np.diff(light) ** 2 / (2 * expected), 12)
        spread = np.minimum((light - mean) ** 2 / expected, 12)
        weights = np.broadcast_to(np.minimum(mean**2 / expected, 10), light.shape)
        for squares in (spread, steps):
            known = np.where(np.isnan(squares), 0, weights[:, : squares.shape[1]])
            if not known.any():
                continue
            excess = np.nansum(squares * known) / known.sum() - 1
            # The margin allows for a gain that is a tenth off.
            if excess > 0.22 + 10 * math.sqrt((known**2).sum()) / known.sum():
                robust = np.nanvar(np.minimum(light, 5 * mean), axis=1) - expected[:, 0]
                contrast = math.sqrt(max(robust.sum() / (mean**2).sum(), 1e-6))
                found = max(found or 0.0, contrast)
    return found
