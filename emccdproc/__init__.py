"""Photon counting for EMCCD frames, as ccdproc-style steps."""

from importlib import import_module
from typing import TYPE_CHECKING

# Imported on first use, so that `emccdproc --help` loads neither astropy nor numba.
_HOMES = {
    "EMCCDModel": "camera.model",
    "EMCCDWarning": "_utils.warning",
    "ExposurePlan": "camera.planning",
    "Tally": "products.tally",
    "background_plane_subtract": "bias.plane",
    "bayes_photon_count": "products.image",
    "count_each_frame": "products.each_frame",
    "count_in_bins": "products.bins",
    "efficiency": "estimators.metrics",
    "emccd_dark_fit": "darks.fit",
    "light_curve": "products.light_curve",
    "lucky_stack": "lucky.stack",
    "measured_efficiency": "estimators.metrics",
    "misfit": "estimators.metrics",
    "plan_exposure": "camera.planning",
    "plot_diagnostics": "plotting.diagnostics",
    "read_frames": "io.parser",
    "region_level": "products.region",
    "select_frames": "lucky.select",
    "simulate_frames": "camera.simulate",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from emccdproc._utils.warning import EMCCDWarning as EMCCDWarning
    from emccdproc.bias.plane import background_plane_subtract as background_plane_subtract
    from emccdproc.camera.model import EMCCDModel as EMCCDModel
    from emccdproc.camera.planning import ExposurePlan as ExposurePlan
    from emccdproc.camera.planning import plan_exposure as plan_exposure
    from emccdproc.camera.simulate import simulate_frames as simulate_frames
    from emccdproc.darks.fit import emccd_dark_fit as emccd_dark_fit
    from emccdproc.estimators.metrics import efficiency as efficiency
    from emccdproc.estimators.metrics import measured_efficiency as measured_efficiency
    from emccdproc.estimators.metrics import misfit as misfit
    from emccdproc.io.parser import read_frames as read_frames
    from emccdproc.lucky.select import select_frames as select_frames
    from emccdproc.lucky.stack import lucky_stack as lucky_stack
    from emccdproc.plotting.diagnostics import plot_diagnostics as plot_diagnostics
    from emccdproc.products.bins import count_in_bins as count_in_bins
    from emccdproc.products.each_frame import count_each_frame as count_each_frame
    from emccdproc.products.image import bayes_photon_count as bayes_photon_count
    from emccdproc.products.light_curve import light_curve as light_curve
    from emccdproc.products.region import region_level as region_level
    from emccdproc.products.tally import Tally as Tally


def __getattr__(name: str) -> object:
    if name == "__version__":
        return import_module("emccdproc.io.provenance").package_version()
    if name not in _HOMES:
        raise AttributeError(f"module 'emccdproc' has no attribute {name!r}")
    return getattr(import_module(f"emccdproc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
