"""The one place that writes the headers of results. ``docs/headers.rst`` lists them."""

import functools
import math
import re
import sys
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import numpy as np
from astropy.io import fits

from emccdproc._utils import Array, Header
from emccdproc.io.dialects import lookup, number
from emccdproc.io.pointing import WCS_CARD, image_wcs, parsed_wcs

FORMAT_VERSION = 1

CARDS = {
    "EMFORMAT": "version of emccdproc's result cards",
    "EMVERS": "emccdproc version",
    "NCOMBINE": "frames counted",
    "EXPTIME": "[s] total exposure of those frames",
    "EMNDROP": "frames left out as bad",
    "EMTIMSRC": "where the times come from",
    "EMMETHOD": "counting method",
    "EMTHRESH": "[adu] cut applied, above the bias",
    "EMADUPH": "[adu] signal of one photon, as used",
    "EMADUERR": "[adu] its error, shared by all pixels",
    "EMADURMS": "[adu] its scatter between frames",
    "EMADUMOD": "[adu] signal of one photon in the model",
    "EMADUSRC": "where the gain in use comes from",
    "EMADUCHK": "gain check",
    "EMRDNOIS": "[adu] read noise, as used",
    "EMBIAS": "[adu] the model's bias",
    "EMPPAR": "parallel CIC per pixel",
    "EMPSER": "serial CIC per stage",
    "EMREGAIN": "the model's EM gain",
    "EMSTAGES": "the model's register stages",
    "EMDRKERR": "[electron] dark error, shared by all pixels",
    "EMSUMERR": "[electron] shared error of the sum of pixels",
    "EMCICSKY": "CIC counts as sky: there were no darks",
    "EMRAW": "the frames still had their bias",
    "EMZERO": "[adu] mean level taken off the frames",
    "EMZERERR": "[adu] its error, shared by all pixels",
    "EMZERRMS": "[adu] its scatter between frames",
    "EMZERSRC": "where that level comes from",
    "EMOVRSCN": "overscan pixels, masked",
    "EMSTRUCT": "[adu] rms of the bias structure taken off",
    "EMTRAIL": "trail undone; negative: towards lower x or y",
    "EMTRLSUM": "its share in all the pixels that it reaches",
    "EMTRLAX": "the axis along which it runs",
    "EMCICGRD": "[electron] rms of the CIC gradient taken off",
    "EMDARK": "[electron] dark current taken off a pixel",
    "EMHOTPIX": "hot pixels masked",
    "EMCOSMIC": "samples dropped for cosmic rays",
    "EMNDOUBT": "sharp events kept, which may be cosmic rays",
    "EMSATLEV": "[adu] saturation level in the frames",
    "EMSATPIX": "pixels masked as saturated",
    "EMSKIP": "corrections switched off",
    "EMINUNC": "what became of the input's uncertainty",
    "EMFLICKR": "the light was found not to be steady",
    "EMCONTRA": "its contrast from frame to frame",
    "EMSHIFT": "[pixel] largest shift of a frame",
    "EMUPSAMP": "output pixels per detector pixel, each way",
    "EMFLAT": "a flat moved with the frames",
    "EMKEEP": "fraction of the frames kept",
    "EMNMEAS": "frames measured",
    "EMALIGN": "how frames were aligned",
    "EMQUAL": "how frames were ranked",
    "EMCORE": "[electron] false core taken off the guide's peak",
    "EMBINLEN": "frames in each bin",
    "EMTRACK": "apertures: followed, fixed or off",
    "EMWEIGHT": "how an aperture's pixels were weighted",
    "EMTARGET": "[pixel] x,y of the target, from 0",
    "EMCOMPAR": "[pixel] x,y of the comparison stars",
    "EMRADIUS": "[pixel] radius of the apertures",
    "EMANNIN": "[pixel] inner radius of the sky annuli",
    "EMANNOUT": "[pixel] outer radius of the sky annuli",
    "EMFWHM": "[pixel] FWHM that default sizes come from",
    "EMCOORD": "[deg] ICRS RA and Dec for bjd_tdb",
    "EMSITE": "[deg,deg,m] site for bjd_tdb",
    "EMINPUT": "the frames, as they were named",
    "EMNFILES": "files read",
    "EMSELECT": "how files were selected",
    "EMMODEL": "the model's file",
    "EMFLATFN": "the flat's file",
    "BKGLEVEL": "[adu] mean plane at the frame's centre",
    "BKGLVRMS": "[adu] its scatter between frames",
    "BKGDX": "[adu/pixel] mean slope along x",
    "BKGDY": "[adu/pixel] mean slope along y",
    "BKGERR": "[adu] rms error of one frame's plane",
    "BKGNPIX": "pixels in the background regions",
    "BKGLIT": "the regions looked lit",
}

# True of one raw frame, and a trap in a sum of photons.
RENAMED = {
    "GAIN": "ORIGGAIN",
    "EGAIN": "ORIGEGAI",
    "RDNOISE": "ORIGRDNO",
    "READNOIS": "ORIGREAD",
    "SATURATE": "ORIGSATU",
    "EXPOSURE": "ORIGEXPO",
    "EXPTIME": "ORIGEXPT",
    "BIASSEC": "ORIGBSEC",
}
_STRUCTURAL = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|BSCALE|BZERO|BLANK|BUNIT|CHECKSUM"
    r"|DATASUM|DATAM(IN|AX)|EXT(NAME|VER)|END|T(FIELDS|HEAP|TYPE\d+|FORM\d+)"
    r"|Z(IMAGE|SIMPLE|TENSION|BITPIX|NAXIS\d*|TILE\d+|CMPTYPE|NAME\d+|VAL\d+|EXTEND|[PG]COUNT"
    r"|QUANTIZ|DITHER0|HECKSUM|DATASUM|BLANK)"
)
#: Cards with the size of a pixel, on the sky or on the chip.
_PIXEL_SCALE = re.compile(
    r"(PIXSCALE?|PIXSCL|PXSCALE|PLATESCL|PLTSCALE|SECPIX|SCALE|PIXSIZE)[12XY]?|[XY]PIX(SZ|SIZE|SCAL)"
)
_LINEAR_WCS = re.compile(r"(?:(CRPIX)[12]|CDELT[12]|CD[12]_[12])[A-Z]?")
_SPARE_WORDS = re.compile(r"^PI (Camera )?Experiment ")


@functools.cache
def package_version() -> str:
    """Return the installed version."""
    try:
        return metadata.version("emccdproc")
    except metadata.PackageNotFoundError:
        return "unknown"


def _ascii(text: str) -> str:
    return "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in text)


def _legal(value: Any) -> Any:
    """Return the value itself if FITS can hold it, and otherwise its text."""
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, bool | int | fits.Undefined):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    return _ascii(str(value))


def _put(header: Header, key: str, value: Any, comment: str = "") -> None:
    key, value = _ascii(key).replace("=", "_").strip(), _legal(value)
    if key.upper() in ("COMMENT", "HISTORY", ""):
        header.append((key.upper(), str(value)), bottom=True)
        return
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,8}", key):
        key = key.removeprefix("HIERARCH ")
        if len(key) + len(repr(value)) > 66:
            key = _SPARE_WORDS.sub("PI ", key)
        if len(key) + len(repr(value)) > 66 or value is None:
            header.add_comment(f"{key} = {value}")
            return
        key = f"HIERARCH {key}"
    # Astropy warns of a comment that does not fit.
    used = max(len(key), 8) + 3 + max(len(repr(value)), 20) + 3
    comment = _ascii(comment)[: max(80 - used, 0)]
    if key in header:
        header[key] = (value, comment)
    else:
        header.append((key, value, comment), end=True)


def clean_copy(meta: Header) -> Any:
    """Return the cards as a header that can be written, without those about the stored array."""
    header = fits.Header()
    if not isinstance(meta, fits.Header):
        for key, value in (meta or {}).items():
            if not _STRUCTURAL.fullmatch(str(key).upper()):
                _put(header, str(key), value)
        return header
    for card in meta.cards:
        if _STRUCTURAL.fullmatch(card.keyword):
            continue
        try:
            value, comment = card.value, card.comment
        except fits.VerifyError:
            text = card._image[10:].partition("/")[0]  # The public `image` would warn.
            value, comment = text.strip(" '"), ""
        _put(header, card.keyword, value, comment)
    return header


def header_and_wcs(meta: Header, wcs: Any) -> tuple[Any, Any]:
    """Return a header that can be written, and a WCS of the two image axes or None."""
    header = clean_copy(meta)
    flat = parsed_wcs(header) if wcs is None else image_wcs(wcs)
    if flat is not None:
        for key in [key for key in header if WCS_CARD.fullmatch(key)]:
            del header[key]
    return header, flat


def record_grid(header: Header, upsample: int, mean_shift: Array) -> None:
    """Adapt the pixel scale, and any WCS that is still in cards, to the grid of a result."""
    if upsample == 1 and not mean_shift.any():
        return
    for key in list(header):
        linear = _LINEAR_WCS.fullmatch(key)
        if not (linear or _PIXEL_SCALE.fullmatch(key)):
            continue
        if (value := number(lookup(header, key))) is None:
            continue
        if linear and linear[1]:
            header[key] = (value + float(mean_shift[-int(key[5])]) - 0.5) * upsample + 0.5
        # A CD matrix beside it overrules CDELT, so both can be scaled.
        elif upsample > 1:
            header[key] = value / upsample


def _log(header: Header, step: str, short: str, summary: str, add_keyword: Any) -> None:
    """Record a step as ccdproc records its own."""
    header.add_history(_ascii(f"emccdproc {package_version()} {step}: {summary}"))
    ccdproc = sys.modules.get("ccdproc")
    if add_keyword is True or add_keyword is np.True_:
        if ccdproc is None or ccdproc.conf.auto_logging:
            _put(header, step.upper(), short.lower(), "emccdproc step")
            _put(header, short, summary)
    elif isinstance(add_keyword, str):
        _put(header, add_keyword, True if len(add_keyword) > 8 else None)
    elif isinstance(add_keyword, Mapping):
        for key, value in add_keyword.items():
            _put(header, key, value)
    elif hasattr(add_keyword, "name") and hasattr(add_keyword, "value"):
        _put(header, add_keyword.name, getattr(add_keyword.value, "value", add_keyword.value))


def check_add_keyword(add_keyword: Any) -> None:
    """Raise, before any long work, if ``add_keyword`` cannot be recorded."""
    simple = add_keyword is None or isinstance(add_keyword, bool | np.bool_ | str | Mapping)
    if not simple and not (hasattr(add_keyword, "name") and hasattr(add_keyword, "value")):
        raise ValueError(
            "add_keyword must be True, False, a string, a dict or a ccdproc.Keyword, got "
            f"{type(add_keyword).__name__}."
        )


def _set(header: Header, values: Mapping[str, Any]) -> None:
    for key, value in values.items():
        if value is not None:
            rounded = float(f"{value:.12g}") if isinstance(value, float) else value
            _put(header, key, rounded, CARDS[key])


def record_plane(
    header: Header, planes: Array, error: float, n_pixels: int, lit: bool, add_keyword: Any
) -> None:
    """Record the planes, given as rows of level, slope along x and slope along y."""
    level, along_x, along_y = planes.mean(axis=0).tolist()
    # Counting needs all that has come off, if this step ran before.
    level += header.get("BKGLEVEL", 0.0)
    _set(header, {"BKGLEVEL": level, "BKGLVRMS": float(planes[:, 0].std()), "BKGDX": along_x})
    _set(header, {"BKGDY": along_y, "BKGERR": error, "BKGNPIX": n_pixels, "BKGLIT": lit})
    summary = f"ccd=<CCDData>, regions=<{n_pixels} pixels>"
    _log(header, "background_plane_subtract", "BKGPLANE", summary, add_keyword)


def result_cards(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the cards that have a value, after the versions of format and package."""
    known = {key: _legal(values[key]) for key in CARDS if values.get(key) is not None}
    return {"EMFORMAT": FORMAT_VERSION, "EMVERS": package_version(), **known}


def record_count(header: Header, step: str, values: Mapping[str, Any], add_keyword: Any) -> None:
    """Turn the header of a frame into that of a result."""
    for key, name in RENAMED.items():
        if key in header:
            _put(header, name, header.pop(key), f"{key} of the input frames")
    _set(header, result_cards(values))
    summary = f"method={values['EMMETHOD']}, frames={values['NCOMBINE']}"
    _log(header, step, "LUCKY" if step == "lucky_stack" else "PHOTCNT", summary, add_keyword)
