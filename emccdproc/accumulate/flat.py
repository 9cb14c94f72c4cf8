"""The flat field, which stays with the detector while the frames move."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from astropy.nddata import NDData, StdDevUncertainty

from emccdproc._utils.types import Array, Mask
from emccdproc.io.stack import LARGEST_VALUE


class Flat(NamedTuple):
    """A flat field with a mean of 1, and the pixels where it can be used."""

    #: The response, and its error.
    images: Array
    valid: Mask

    @classmethod
    def checked(cls, flat: Any) -> Flat | None:
        """Normalise the user's flat, as `ccdproc.flat_correct` does."""
        if flat is None:
            return None
        values = np.array(flat.data if isinstance(flat, NDData) else flat, float)
        valid = (values > 0) & (values < LARGEST_VALUE)
        if getattr(flat, "mask", None) is not None:
            valid &= ~np.asarray(flat.mask, bool)
        if not valid.any():
            raise ValueError("flat has no pixel that is positive and unmasked. Check it.")
        errors = np.zeros(values.shape)
        if getattr(flat, "uncertainty", None) is not None:
            errors = np.nan_to_num(flat.uncertainty.represent_as(StdDevUncertainty).array)
        return cls(np.array([values, errors]) / values[valid].mean(), valid)


def divide_by_flat(values: Array, variance: Array, flat: Array | None) -> tuple[Array, Array]:
    """Correct values and their variance for the response and its error in ``flat``."""
    if flat is None:
        return values, variance
    response = np.where(flat[0] > 0, flat[0], 1)
    values = values / response
    return values, (variance + (values * flat[1]) ** 2) / response**2
