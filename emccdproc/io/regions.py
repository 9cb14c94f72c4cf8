"""Regions of a frame, as users give them."""

import re

import numpy as np

from emccdproc._utils import Mask, Region, Shape

_AXIS = r"\s*(?:(\d+)\s*:\s*(\d+)|[:*])\s*"
_SECTION = re.compile(rf"\s*\[{_AXIS},{_AXIS}\]\s*")


def _fits_slices(name: str, section: str, shape: Shape) -> tuple[slice, slice]:
    match = _SECTION.fullmatch(section)
    if match is None:
        raise ValueError(
            f"{name} must be a FITS section such as '[1:16,1:16]' (from 1, x first), "
            f"got {section!r}."
        )
    slices = []
    for ends, size in ((match.group(3, 4), shape[0]), (match.group(1, 2), shape[1])):
        low, high = sorted(map(int, ends)) if ends[0] else (1, size)
        if low < 1 or high > size:
            raise ValueError(
                f"{name} {section} reaches outside frames of {shape[1]} x {shape[0]} "
                "pixels. FITS sections count from 1 and give x first."
            )
        slices.append(slice(low - 1, high))
    return slices[0], slices[1]


def _paint(name: str, region: Region, selected: Mask) -> None:
    shape = selected.shape
    if isinstance(region, str):
        selected[_fits_slices(name, region, shape)] = True
    elif hasattr(region, "to_mask"):
        masks = region.to_mask(method="center")
        for mask in masks if isinstance(masks, list) else [masks]:
            if (image := mask.to_image(shape)) is not None:
                selected |= image > 0
    elif isinstance(region, np.ndarray) and region.dtype == bool and region.shape == shape:
        selected |= region
    elif isinstance(region, tuple) and [type(axis) for axis in region] == [slice, slice]:
        selected[region] = True
    elif isinstance(region, list | tuple):
        for item in region:
            _paint(name, item, selected)
    else:
        raise ValueError(
            f"{name} must be a FITS section, a pair of slices, a photutils aperture, a "
            f"boolean image of shape {shape} or a list of these, got "
            f"{type(region).__name__}{getattr(region, 'shape', '')}."
        )


def region_mask(name: str, region: Region, shape: Shape) -> Mask:
    """Return a boolean image that is true inside ``region``."""
    selected = np.zeros(shape, bool)
    _paint(name, region, selected)
    if not selected.any():
        raise ValueError(f"{name} covers no pixel of frames of shape {shape}. Move it.")
    return selected
