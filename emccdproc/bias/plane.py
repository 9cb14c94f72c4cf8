"""The background plane of section 5 of Lantz et al. (2008)."""

import math
from typing import Any

import numpy as np
from astropy.nddata import CCDData, NDData, StdDevUncertainty
from scipy import ndimage

from emccdproc._utils import Array, Frames, Mask, Region, warn
from emccdproc._utils.arrays import DITHER, subsample
from emccdproc.io.chunks import LARGEST_VALUE
from emccdproc.io.cube import FrameCube
from emccdproc.io.parser import read_frames
from emccdproc.io.provenance import check_add_keyword, record_plane
from emccdproc.io.regions import region_mask

_SAMPLES_AT_ONCE = 2**22
_WIDEST_DARKNESS = 100


def background_plane_subtract(
    ccd: Frames, regions: Region = None, *, add_keyword: Any = True
) -> CCDData:
    """
    Subtract from each frame a least-squares plane through its unlit regions.

    Parameters
    ----------
    ccd : `~astropy.nddata.CCDData`
        A frame or a cube, or anything that `read_frames` takes. It is not modified.
    regions : str, tuple of slices, array of bool, or a list of them, optional
        Where no light falls: FITS sections, slices or a boolean image. The default is
        four corner squares, each an eighth of the frame's shorter side.
    add_keyword : bool, str, `~ccdproc.Keyword` or dict, optional
        Header entry to record, as in ccdproc.

    Returns
    -------
    result : `~astropy.nddata.CCDData`
        A float copy. If the input has an uncertainty, the plane's is added to it. A
        frame with too few unmasked pixels for a plane is masked.

    Warns
    -----
    EMCCDWarning
        If the regions look lit.

    Notes
    -----
    The plane removes the dark *mean*, clock-induced charge included. Masked pixels and
    cosmic rays are left out of the fit. The ``BKG*`` cards record it, whatever
    ``add_keyword`` is, because `bayes_photon_count` needs them.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy.nddata import CCDData
    >>> from emccdproc import background_plane_subtract
    >>> y, x = np.indices((32, 32))
    >>> flat = background_plane_subtract(CCDData(500 + 0.1 * x - 0.2 * y, unit="adu"))
    >>> bool(np.abs(flat.data).max() < 1e-9)
    True
    """
    check_add_keyword(add_keyword)
    cube = read_frames(ccd)
    n_frames, height, width = cube.shape
    regions = _corners(height, width) if regions is None else regions
    pixels = region_mask("regions", regions, (height, width))
    y, x = np.indices((height, width))
    across, up = x / width - 0.5 + 0.5 / width, y / height - 0.5 + 0.5 / height
    basis = np.stack([np.ones(y.shape), across, up])
    values = cube.data[:, pixels].astype(float)
    if cube.mask is not None:
        values[cube.mask[:, pixels]] = np.nan
    values[np.abs(values) > LARGEST_VALUE] = np.nan
    coefficients, covariances, residuals = _fit_planes(values, basis[:, pixels], pixels)
    fitted = np.isfinite(coefficients[:, 0])
    if not fitted.any():
        raise ValueError(
            "The regions hold too few unmasked pixels for a plane, or they lie on one "
            "line. Pass regions that spread over the frame."
        )
    if not fitted.all():
        warn(
            f"{np.count_nonzero(~fitted)} frames have too few unmasked pixels in the "
            "regions for a plane, and are now masked. Pass larger regions to keep them."
        )
        unfitted = np.broadcast_to(~fitted[:, None, None], cube.shape)
        cube.mask = unfitted | (False if cube.mask is None else cube.mask)
        coefficients[~fitted], covariances[~fitted] = coefficients[fitted].mean(axis=0), 0
    if lit := _looks_lit(residuals[fitted], pixels):
        warn(
            "The background regions look lit, so the plane removes light too. Pass darker "
            "regions, or skip this step: bayes_photon_count finds the zero of raw frames."
        )

    data = cube.data.astype(np.result_type(cube.dtype, np.float32), copy=False)
    sigma = None if cube.uncertainty is None else cube.uncertainty.array.astype(data.dtype)
    products = basis[:, None] * basis
    step = max(1, _SAMPLES_AT_ONCE // pixels.size)
    for at in range(0, n_frames, step):
        part = slice(at, at + step)
        data[part] -= np.tensordot(coefficients[part], basis, 1)
        if sigma is not None:
            sigma[part] = np.sqrt(sigma[part] ** 2 + np.tensordot(covariances[part], products))
    variance = np.tensordot(covariances[fitted].mean(axis=0), products).mean()
    planes = coefficients[fitted] / [1, width, height]
    record_plane(cube.meta, planes, math.sqrt(variance), int(pixels.sum()), lit, add_keyword)

    is_array = isinstance(ccd, NDData) or hasattr(ccd, "dtype")
    shape = np.shape(ccd.data if isinstance(ccd, NDData) else ccd) if is_array else cube.shape
    wcs = cube.wcs if getattr(ccd, "wcs", None) is None else ccd.wcs.deepcopy()
    data, mask = data.reshape(shape), None if cube.mask is None else cube.mask.reshape(shape)
    errors = None if sigma is None else StdDevUncertainty(sigma.reshape(shape))
    result = FrameCube(data, uncertainty=errors, mask=mask, unit=cube.unit, meta=cube.meta, wcs=wcs)
    return result.timed_as(cube)


def _corners(height: int, width: int) -> Mask:
    side = max(min(height, width) // 8, 2)
    rows, columns = np.ones(height, bool), np.ones(width, bool)
    rows[side:-side] = columns[side:-side] = False
    return rows[:, None] & columns


def _least_squares(values: Array, basis: Array) -> tuple[Array, Array]:
    """Return each frame's coefficients, NaN if undetermined, and inverse normal matrix."""
    used = np.isfinite(values)
    normal = np.tensordot(used.astype(float), basis[:, None] * basis, (1, 2))
    determined = np.linalg.cond(normal + 1e-30 * np.eye(3)) < 1e10
    determined &= used.sum(axis=1) >= 3
    inverse = np.full(normal.shape, np.nan)
    inverse[determined] = np.linalg.inv(normal[determined])
    return np.einsum("fij,fj->fi", inverse, np.where(used, values, 0) @ basis.T), inverse


def _fit_planes(values: Array, basis: Array, pixels: Mask) -> tuple[Array, Array, Array]:
    # A cosmic ray must not tilt the plane against which it is judged.
    ordered, count = np.sort(values), np.isfinite(values).sum(axis=1, keepdims=True)
    low, high = (np.take_along_axis(ordered, count * k // 16, 1) for k in (1, 14))
    coefficients, _ = _least_squares(np.clip(values, low, high), basis)
    for _ in range(4):
        residuals = values - coefficients @ basis
        if np.isnan(residuals).all():
            break
        outliers = _cosmic_rays(residuals, pixels, 1e-9 * np.nanmax(np.abs(high)))
        coefficients, inverse = _least_squares(np.where(outliers, np.nan, values), basis)
        if not outliers.any():
            break
    if np.isnan(coefficients).all():
        return coefficients, coefficients, values
    residuals = np.where(outliers, np.nan, values - coefficients @ basis)
    freedom = np.maximum(np.isfinite(residuals).sum(axis=1) - 3, 1)
    variance = np.nansum(residuals**2, axis=1) / freedom
    return coefficients, variance[:, None, None] * inverse, residuals


def _cosmic_rays(residuals: Array, pixels: Mask, least_sigma: float) -> Mask:
    """Flag what is too far out for an amplified electron, with the tail that joins it."""
    low, middle = np.quantile(subsample(residuals), [0.16, 0.5])
    sigma = max(middle - low, least_sigma)
    excess = np.nan_to_num(residuals - middle)
    high = excess > 5 * sigma
    # Electrons of clock-induced charge come singly, and belong to the mean.
    single = high & ~np.roll(high, 2, axis=1) & ~np.roll(high, -2, axis=1)
    events = excess[single & (excess < 600 * sigma)]
    limit = 6 * sigma
    if events.size >= 2:
        limit += 15 * np.median(events - 5 * sigma) / math.log(2) + 100 * sigma / events.size
    outliers = np.abs(excess) > limit
    for frame in np.flatnonzero(outliers.any(axis=1)):
        seeds, raised = np.zeros((2, *pixels.shape), bool)
        seeds[pixels], raised[pixels] = outliers[frame], excess[frame] > 2 * sigma
        outliers[frame] = ndimage.binary_propagation(seeds, mask=raised)[pixels]
    return outliers


def _looks_lit(residuals: Array, pixels: Mask) -> bool:
    """Darkness is symmetric noise and rare events, and is the same in all regions."""
    values = subsample(residuals)
    if values.size < 50 or np.ptp(values) < 1e-3:
        return False
    values = values + np.resize(DITHER, values.size) * (np.std(values) > 1)
    quantiles = np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95])
    wide, narrow = (quantiles[:2:-1] - quantiles[2]) / (quantiles[2] - quantiles[:2])
    chance = 4 / math.sqrt(values.size)
    if wide > 1.6 + 5 * chance or (narrow > 1.04 + 3 * chance and wide > 1.1 + 2 * chance):
        return True
    # Bright light is nearly symmetric, but far wider than any camera's read noise.
    if quantiles[3] - quantiles[1] > _WIDEST_DARKNESS and wide > 1.03 + chance:
        return True
    # Photons add variance where they fall, which a bias gradient does not.
    labels, n_regions = ndimage.label(pixels)
    regions = [subsample(residuals[:, labels[pixels] == n + 1]) for n in range(min(n_regions, 16))]
    spans = [np.ptp(np.quantile(r, [0.1, 0.9])) for r in regions if r.size >= 50]
    return bool(spans) and max(spans) > (1.5 + 6 * chance) * min(spans) + 1
