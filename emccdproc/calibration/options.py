"""The options that every counting function shares."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import astropy.units as u

from emccdproc._utils import Region, check_number, check_skip
from emccdproc.camera.model import EMCCDModel, ModelOrPath, check_model

CORRECTIONS = (
    "level", "overscan", "bias_structure", "trail", "hot_pixels", "cosmic_rays", "saturation",
    "gain_drift", "dark_current", "flicker", "cic_gradient", "bad_frames", "false_core",
)  # fmt: skip


@dataclass(frozen=True)
class CountOptions:
    """The arguments of `bayes_photon_count` that steer the calibration."""

    model: EMCCDModel
    threshold: float | None
    raw: bool | None
    saturation: float | None
    overscan: Region
    skip: frozenset[str]


def count_options(
    model: ModelOrPath, threshold: Any, raw: bool | None, saturation: Any, overscan: Region,
    skip: str | Collection[str],
) -> CountOptions:  # fmt: skip
    """Check the user's options, and take their units off."""
    model = check_model(model)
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
    raw = None if raw is None else bool(raw)
    return CountOptions(model, threshold, raw, saturation, overscan, check_skip(skip, CORRECTIONS))
