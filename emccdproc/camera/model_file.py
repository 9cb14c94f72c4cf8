"""The model's FITS file. ``docs/headers.rst`` describes the format."""

import os
from typing import Any, TypeVar

import numpy as np
from astropy.io import fits

from emccdproc._utils import Header
from emccdproc._utils.files import whole_file
from emccdproc.io.provenance import package_version

FORMAT_VERSION = 1
_Model = TypeVar("_Model")

_MODEL_CARDS = {
    "adu_per_photon": ("ADUPHOT", "[adu] mean signal of one photon"),
    "read_noise": ("RDNOISE", "[adu] read noise"),
    "bias": ("BIAS", "[adu] centre of the read noise"),
    "p_parallel": ("PPAR", "parallel CIC per pixel"),
    "p_serial": ("PSER", "serial CIC per stage"),
    "em_gain": ("EMGAIN", "gain of the register"),
    "n_stages": ("NSTAGES", "stages of the register"),
    "readout_direction": ("READDIR", "1: trails point to higher x or y"),
    "trail_axis": ("TRAILAX", "1: trails run along rows; 0: along columns"),
    "dark_current": ("DARKCUR", "[electron/s] dark current"),
    "exposure": ("EXPTIME", "[s] exposure of one dark"),
    "saturation": ("SATURATE", "[adu] raw saturation level"),
}
_FIT_CARDS = {
    "deviance": ("DEVIANCE", "Poisson deviance"),
    "degrees_of_freedom": ("DOF", "its degrees of freedom"),
    "n_frames": ("NFRAMES", "frames fitted"),
    "n_dropped": ("EMNDROP", "frames left out as bad"),
    "sky": ("SKY", "sky + CIC, if fitted on lit frames"),
    "level_scatter": ("LEVELRMS", "[adu] wander of the level"),
    "structure_error": ("MAPERR", "[adu] error of the bias structure"),
    "code_scatter": ("CODERMS", "unevenness of the histogram's bins"),
    "conversion_known": ("CONVKNOW", "EMGAIN was measured, not assumed"),
}
_MAPS = {
    "column_bias": "COLBIAS", "row_bias": "ROWBIAS", "column_cic": "COLCIC", "row_cic": "ROWCIC",
    "hot_pixels": "HOTPIX",
}  # fmt: skip
_HISTOGRAM = ("signal", "observed", "expected")
_DOUBT = "MAYTRANS"


def _set_cards(header: Header, values: dict[str, Any], cards: dict[str, tuple[str, str]]) -> None:
    for name, (key, comment) in cards.items():
        value = values[name]
        if isinstance(value, float):
            # Astropy's own formatting drops the last digits.
            text = f"{key:8}= {value:.16E} / {comment}"
            header.append(fits.Card.fromstring(text))
        elif value is not None:
            header[key] = (value, comment)


def _get_cards(header: Header, cards: dict[str, tuple[str, str]]) -> dict[str, Any]:
    return {name: header[key] for name, (key, _) in cards.items() if key in header}


def _table(name: str, columns: dict[str, Any]) -> Any:
    rows = np.rec.fromarrays(list(columns.values()), names=list(columns))  # type: ignore[call-overload]
    return fits.BinTableHDU(rows, name=name)


def write_model(model: dict[str, Any], path: str | os.PathLike[str], overwrite: bool) -> None:
    """Write the arguments of a model to ``path``."""
    hdus = fits.HDUList([fits.PrimaryHDU()])
    header = hdus[0].header
    header["EMFILE"] = ("model", "an emccdproc camera model")
    header["EMFORMAT"] = (FORMAT_VERSION, "version of this format")
    header["EMVERS"] = package_version()
    _set_cards(header, model, _MODEL_CARDS)
    if model["maybe_transposed"]:
        header[_DOUBT] = (True, "from the first release: may be transposed")
    if model["trail"]:
        hdus.append(fits.ImageHDU(np.array(model["trail"]), name="TRAIL"))
    for name, extension in _MAPS.items():
        if (array := model[name]) is not None:
            stored = array.astype(np.uint8 if array.dtype == bool else float)
            hdus.append(fits.ImageHDU(stored, name=extension))
    if model["settings"]:
        names, values = np.char.encode(np.array(model["settings"], str).T, "unicode_escape")
        hdus.append(_table("SETTINGS", {"name": names, "value": values}))
    if (fit := model["fit"]) is not None:
        hdus.append(_table("FIT", {name: getattr(fit, name) for name in _HISTOGRAM}))
        _set_cards(hdus[-1].header, vars(fit), _FIT_CARDS)
        hdus.append(fits.ImageHDU(fit.covariance, name="COVAR"))
        hdus[-1].header["NAMES"] = ",".join(fit.names)
    header["NHDU"] = (len(hdus), "HDUs in a whole file")
    with whole_file(path, overwrite) as scratch:
        hdus.writeto(scratch)


def read_model(path: str | os.PathLike[str], model: type[_Model], report: type) -> _Model:
    """Read the model in ``path``. Its classes are passed in, since they import this module."""
    remedy = "Make a model with 'emccdproc dark-fit' or EMCCDModel.write."
    if not os.path.isfile(path):
        raise FileNotFoundError(f"There is no model file '{path}'. {remedy}")
    try:
        hdus = fits.open(path, memmap=False)
    except OSError:
        raise OSError(f"'{path}' is not a FITS file, so not a model. {remedy}") from None
    with hdus:
        header = hdus[0].header
        if header.get("EMFILE") != "model":
            raise ValueError(f"'{path}' is not a model file. {remedy}")
        if header["EMFORMAT"] > FORMAT_VERSION:
            raise ValueError(
                f"'{path}' has model format {header['EMFORMAT']}, and this emccdproc "
                f"reads up to {FORMAT_VERSION}. Upgrade emccdproc."
            )
        try:
            return model(**_arguments(hdus, report))
        except (KeyError, TypeError, ValueError) as error:
            raise OSError(f"'{path}' is damaged ({error}). Fit the model again.") from None


def _arguments(hdus: Any, report: type) -> dict[str, Any]:
    header = hdus[0].header
    if len(hdus) != header["NHDU"]:
        raise ValueError("extensions are missing")
    values = _get_cards(header, _MODEL_CARDS)
    # Every release but the first writes the trail's axis.
    values["maybe_transposed"] = header.get(_DOUBT, "trail_axis" not in values)
    for name, extension in {**_MAPS, "trail": "TRAIL"}.items():
        if extension in hdus:
            values[name] = hdus[extension].data
    if "SETTINGS" in hdus:
        values["settings"] = [
            tuple(text.encode().decode("unicode_escape") for text in row)
            for row in hdus["SETTINGS"].data
        ]
    if "FIT" in hdus:
        values["fit"] = report(
            tuple(hdus["COVAR"].header["NAMES"].split(",")),
            hdus["COVAR"].data.astype(float),
            **{name: hdus["FIT"].data[name].astype(float) for name in _HISTOGRAM},
            **_get_cards(hdus["FIT"].header, _FIT_CARDS),
        )
    return values
