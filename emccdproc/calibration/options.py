"""The options that every counting function shares."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import astropy.units as u

from emccdproc._utils.validators import check_number, check_skip
from emccdproc.camera.model import EMCCDModel, check_model

CORRECTIONS = (
    "level",
    "overscan",
    "bias_structure",
    "trail",
    "hot_pixels",
    "cosmic_rays",
    "saturation",
    "gain_drift",
    "dark_current",
    "flicker",
)


@dataclass(frozen=True)
class CountOptions:
    """The user's say in the calibration."""

    model: EMCCDModel
    threshold: float | None
    raw: bool | None
    saturation: float | None
    overscan: Any
    skip: frozenset[str]
    #: Whether the light is known to vary, as it does in lucky imaging.
    unsteady: bool = False

    @classmethod
    def checked(
        cls,
        model: EMCCDModel,
        threshold: Any = None,
        raw: bool | None = None,
        saturation: Any = None,
        overscan: Any = None,
        skip: str | Collection[str] = (),
        unsteady: bool = False,
    ) -> CountOptions:
        """Check the arguments that `bayes_photon_count` documents."""
        check_model(model)
        if threshold is not None:
            threshold = check_number("threshold", threshold, unit=u.adu, least=0)
            if threshold > 3 * model.adu_per_photon + 6 * model.read_noise:
                raise ValueError(
                    f"threshold = {threshold:g} would miss nearly every photon. Give it in "
                    "ADU above the bias, or leave it to the model."
                )
        if saturation is not None:
            saturation = check_number("saturation", saturation, unit=u.adu, positive=True)
        if raw not in (None, True, False):
            raise ValueError(f"raw must be True, False or None, got {raw!r}.")
        skipped = check_skip(skip, CORRECTIONS)
        return cls(model, threshold, raw, saturation, overscan, skipped, unsteady)
