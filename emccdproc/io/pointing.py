"""Where frames lie on the sky: their WCS, and how far it differs from file to file."""

import copy
import re
import threading
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.io import fits

from emccdproc._utils import Array, Header, Shape
from emccdproc.io.dialects import lookup, number
from emccdproc.io.fits_cards import from_cards

WCS_CARD = re.compile(
    r"WCSAXES|C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA)\d|(CD|PC|PV)\d_\d+|(LON|LAT)POLE"
    r"|[AB]P?_(ORDER|DMAX|\d+_\d+)"
)
_TYPE = re.compile(r"([A-Z]{2,4})-+([A-Z]{3}(?:-SIP)?)")
_AXES = ("1", "2")
_CD, _PC = ([f"{name}{i}_{j}" for i in _AXES for j in _AXES] for name in ("CD", "PC"))
_REFERENCE, _SCALES = ["CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2"], ["CDELT1", "CDELT2", "CROTA2"]
_QUIET = threading.Lock()


def _regular(axis_type: Any) -> str:
    """Pad an axis type as the standard asks. Gemini writes ``RA--TAN``."""
    match = _TYPE.fullmatch(text := str(axis_type).strip())
    return f"{match[1]:-<5}{match[2]}" if match else text


def parsed_wcs(header: Header) -> Any:
    """Return the WCS of the two image axes, or None if the header has none that can be read."""
    if any(f"CTYPE{axis}" not in header for axis in _AXES):
        return None
    from astropy.wcs import WCS, FITSFixedWarning

    header = fits.Header(header, copy=True)
    for axis in _AXES:
        header[f"CTYPE{axis}"] = _regular(header[f"CTYPE{axis}"])
    # Astropy reports each old-fashioned card that it has mended.
    with _QUIET, warnings.catch_warnings():
        warnings.simplefilter("ignore", FITSFixedWarning)
        try:
            return WCS(header, naxis=2)
        except (ValueError, KeyError, TypeError, MemoryError):
            return None


def image_wcs(wcs: Any) -> Any:
    """Return a copy of a WCS with only the two image axes."""
    return wcs.sub(2) if getattr(wcs, "naxis", 2) > 2 else copy.deepcopy(wcs)


@dataclass(frozen=True)
class Pointing:
    """
    The linear part of a celestial WCS.

    It is cheap to take from a header, which a whole WCS is not, and distortion stays the same
    from file to file.
    """

    types: tuple[str, ...]
    #: CRVAL, CRPIX and the CD matrix by rows.
    numbers: tuple[float, ...]

    def wcs(self, like: Any = None) -> Any:
        """Return this as a `~astropy.wcs.Wcsprm`, in the place of one of the same types."""
        from astropy.wcs import Wcsprm

        wcs = like or Wcsprm(naxis=2)
        if like is None:
            wcs.ctype = self.types
        wcs.crval, wcs.crpix = self.numbers[:2], self.numbers[2:4]
        wcs.cd, wcs.lonpole, wcs.latpole = np.reshape(self.numbers[4:], (2, 2)), np.nan, np.nan
        return wcs


def pointing_of(header: Header, wcs: Any) -> Pointing | None:
    """Return the pointing in a WCS, or else in a header's cards, if there is one."""
    if (linear := getattr(wcs, "wcs", None)) is not None:
        try:
            matrix = (linear.get_cdelt()[:, None] * linear.get_pc())[:2, :2]
        except ValueError:
            return None
        if {linear.lng, linear.lat} != {0, 1}:
            return None
        numbers = np.concatenate([linear.crval[:2], linear.crpix[:2], matrix.ravel()])
        return Pointing((linear.ctype[0][:8], linear.ctype[1][:8]), tuple(numbers.tolist()))
    if not header or "CTYPE1" not in header or (projection := _projection(header)) is None:
        return None
    types, matrix = projection
    return Pointing(types, (*_values(header, _REFERENCE, 0, 0, 0, 0), *matrix))


def _values(header: Header, keys: list[str], *defaults: float) -> list[float]:
    found = (number(lookup(header, key)) for key in keys)
    return [d if v is None else v for v, d in zip(found, defaults, strict=True)]


@from_cards(["CTYPE1", "CTYPE2", *_SCALES, *_CD, *_PC])
def _projection(header: Header) -> tuple[tuple[str, ...], list[float]] | None:
    """Return the types of a header's celestial axes, and its CD matrix in whichever form."""
    types = tuple(_regular(lookup(header, f"CTYPE{axis}"))[:8] for axis in _AXES)
    if not all(map(_TYPE.fullmatch, types)):
        return None
    has_pc = any(key in header for key in _PC)
    if not has_pc and any(key in header for key in _CD):
        return types, _values(header, _CD, 0, 0, 0, 0)
    along_x, along_y, degrees = _values(header, _SCALES, 1, 1, 0)
    if has_pc:
        matrix = np.multiply(_values(header, _PC, 1, 0, 0, 1), [along_x, along_x, along_y, along_y])
    else:
        cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        matrix = np.multiply([cosine, -sine, sine, cosine], [along_x, along_y, along_x, along_y])
    return types, matrix.tolist()


@dataclass(frozen=True)
class Offset:
    """How the WCS of some frames differs from that of the first, in pixels."""

    #: The (dy, dx) that moves the centre of these frames to its place in the first.
    shift: tuple[float, float] = (0.0, 0.0)
    #: How far a corner is still off after that, through a rotation or another scale.
    residual: float = 0.0


class Reference:
    """The pointing of the first frames, against which the others are measured."""

    def __init__(self, pointing: Pointing, shape: Shape) -> None:
        self._pointing, self._shape = pointing, shape
        self._known: tuple[Pointing, Offset | None] = pointing, Offset()
        self._wcs: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_wcs": {}}

    def offset(self, pointing: Pointing) -> Offset | None:
        """Return the offset of a pointing, or None if the two cannot be compared."""
        if pointing != self._known[0]:
            self._known = pointing, self._measured(pointing, self._pointing)
        return self._known[1]

    def _measured(self, pointing: Pointing, first: Pointing) -> Offset | None:
        if pointing == first:
            return Offset()
        if {name[:4] for name in pointing.types} != {name[:4] for name in first.types}:
            return None
        height, width = self._shape
        # The centre, and two corners that show a rotation and either scale.
        pixels: Array = np.array([[(width - 1) / 2, (height - 1) / 2], [0, 0], [width - 1, 0]])
        try:
            if "first" not in self._wcs:
                self._wcs["first"] = first.wcs()
            own = self._wcs[pointing.types] = pointing.wcs(self._wcs.get(pointing.types))
            world = own.p2s(pixels, 0)["world"]
            world = world[:, ::-1] if pointing.types[0][:4] == first.types[1][:4] else world
            moves = self._wcs["first"].s2p(world, 0)["pixcrd"] - pixels
        except ValueError:
            return None
        if not np.isfinite(moves).all():
            # The other side of the sky has no place in the first frames' projection.
            return Offset((float(height), float(width)), np.inf)
        (dx, dy), residual = moves[0].tolist(), np.hypot(*(moves[1:] - moves[0]).T).max()
        return Offset((dy, dx), float(residual))
