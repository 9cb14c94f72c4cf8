"""Frames that cannot be counted, whatever the camera."""

import astropy.units as u
import numpy as np

from emccdproc._utils import Array, Cube, Mask, Region, warn
from emccdproc._utils.arrays import subsample
from emccdproc.io.belonging import WrongUnitError, unit_of
from emccdproc.io.chunks import Chunk
from emccdproc.io.dialects import lookup
from emccdproc.io.parts import Part
from emccdproc.io.regions import region_mask

RAW_FRAMES = "Pass the camera's raw frames, and apply that step to the counted image."


def check_countable(part: Part, head: Chunk, samples: Cube, *, noisy: bool = True) -> None:
    """
    Raise if the header or the first frames show damage that counting cannot undo.

    On a camera that is not ``noisy``, samples pile up at the bias by right.
    """
    if (unit := unit_of(part)) != u.adu:
        raise WrongUnitError(
            f"{part.name} must be in adu, got '{unit}'. Counting applies the gain itself: "
            "pass the frames from before gain_correct."
        )
    if part.info.processing:
        raise ValueError(
            f"{part.name} has been {part.info.processing}, which destroys the statistics of "
            f"single photons. {RAW_FRAMES}"
        )
    values = subsample(samples)
    if not values.size:
        raise ValueError(
            f"The first {len(head)} frames of {part.name} are wholly masked or NaN, so "
            "nothing can be calibrated on them. Leave them out, or check the mask."
        )
    _check_wrapping(part, head.data.dtype, values)
    lowest = values.min()
    at_lowest = np.count_nonzero(values == lowest)
    above = values[values > lowest]
    next_up = np.count_nonzero(above < above.min() + 1) if above.size else 0
    # A few dead columns also pile up, but leave a gap above them.
    clipped = at_lowest > max(0.01 * values.size, 2 * next_up + 20)
    if noisy and clipped and (next_up > 0.02 * at_lowest or at_lowest > 0.3 * values.size):
        raise ValueError(
            f"{part.name} is clipped: {at_lowest / values.size:.0%} of its samples are "
            f"{lowest:g} and none is lower, so half of the read noise is lost. Pass raw "
            "frames, or raise the camera's bias level."
        )
    if head.data.dtype.kind == "f" and _is_scaled(samples):
        warn(
            f"The values of {part.name} do not step by whole ADU, so it has been flat-fielded, "
            f"gain-corrected or averaged, and will be miscounted. {RAW_FRAMES}"
        )


def _is_scaled(samples: Cube) -> bool:
    """Tell whether pixels repeat their values, as digitised ones do, but in other steps."""
    pixels = samples[:64].reshape(len(samples[:64]), -1)
    steps = np.diff(np.sort(pixels[:, :: pixels.shape[1] // 2048 | 1], axis=0), axis=0)
    steps = steps[np.isfinite(steps)]
    if np.count_nonzero(steps == 0) < max(0.005 * steps.size, 10):
        return False
    # A level that came off each row or column leaves these differences whole.
    corner = samples[:8, :128, :128].astype(float)
    steps = np.diff(np.diff(np.diff(corner, axis=0), axis=1), axis=2)
    steps = steps[np.isfinite(steps)]
    return bool(np.count_nonzero(np.abs(steps - np.rint(steps)) > 0.02) > 0.3 * steps.size)


def _check_wrapping(part: Part, dtype: np.dtype[np.generic], values: Array) -> None:
    top = np.iinfo(dtype).max if dtype.kind == "u" else 65535  # type: ignore[type-var]
    if top < 65535:
        return
    near_top = np.count_nonzero((values > top - 200) & (values < top + 1))
    near_zero = np.count_nonzero(values < 10)
    if near_top > 2 and near_zero > near_top / 4 and values.min() >= 0:
        raise ValueError(
            f"{part.name} has wrapped around: a bias was subtracted from unsigned "
            f"integers, which turns 499 - 500 into {top}. Pass the raw frames, or convert "
            "them to float before the subtraction."
        )


def overscan_of(part: Part, region: Region) -> Mask | None:
    """Return the overscan that the user names, or else the one that the header does."""
    if region is not None:
        return region_mask("overscan", region, part.shape)
    header = part.header or {}
    section = lookup(header, "BIASSEC")
    # ccdproc's trim_image leaves the card behind.
    if section is None or "TRIMIM" in header:
        return None
    try:
        overscan = region_mask("BIASSEC", str(section), part.shape)
    except ValueError:
        return None
    return None if overscan.mean() > 0.5 else overscan
