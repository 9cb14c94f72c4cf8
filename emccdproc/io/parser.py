"""The one parser: whatever users pass as frames becomes a `Stack`."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData, NDData, StdDevUncertainty

from emccdproc._utils import Frames, Header, check_count, warn
from emccdproc.io.dialects import differences, header_info, means_adu
from emccdproc.io.formats import ENDINGS, parts_of_file
from emccdproc.io.formats.fits_cards import Cards
from emccdproc.io.parts import ArrayPart, Part, frames_and_shape, naming_damage
from emccdproc.io.provenance import header_and_wcs
from emccdproc.io.stack import Stack


class WrongUnitError(u.UnitsError, ValueError):  # type: ignore[misc]
    """Astropy's error is not a ValueError in all its versions."""


def open_stack(frames: Frames, *, partial: bool = False, frame_rows: int | None = None) -> Stack:
    """Return the stack for any accepted input, having read no pixels of a file."""
    if isinstance(frames, Stack):
        return frames
    if frame_rows is not None:
        frame_rows = check_count("frame_rows", frame_rows)
    streaming = isinstance(frames, Iterator)
    parts = _consistent(_whole(_parts(frames, "frames", frame_rows, streaming), partial))
    first = next(parts, None)
    if first is None:
        raise ValueError(
            "There are no frames: the input is empty, or a generator that has been used "
            "already. Pass at least one frame."
        )
    return Stack([first], parts) if streaming else Stack([first, *parts])


def read_frames(source: Frames, *, partial: bool = False, frame_rows: int | None = None) -> CCDData:
    """
    Load frames into one cube.

    The other steps take ``source`` directly and read it in chunks. Use this only for
    frames that you want in memory.

    Parameters
    ----------
    source : frames
        A cube (`~astropy.nddata.CCDData`, array, memory map or dask array), a sequence
        or generator of frames, a `~ccdproc.ImageFileCollection`, a path, a folder or a
        list of paths.
    partial : bool, optional
        Take the whole frames of a file that was cut short, instead of raising.
    frame_rows : int, optional
        Rows per frame, for a text export that does not say.

    Returns
    -------
    cube : `~astropy.nddata.CCDData`
        Shape ``(n_frames, ny, nx)``, with the first frame's header and WCS.
    """
    stack = open_stack(source, partial=partial, frame_rows=frame_rows)
    chunk = next(stack.chunks(2**62, with_sigma=True))
    header, wcs = header_and_wcs(stack.first.header, stack.first.wcs)
    data = chunk.data.copy() if isinstance(stack.first, ArrayPart) else chunk.data
    mask, unit = None if chunk.mask is None else chunk.mask.copy(), unit_of(stack.first)
    errors = None if chunk.sigma is None else StdDevUncertainty(chunk.sigma)
    return CCDData(data, uncertainty=errors, mask=mask, unit=unit, meta=header, wcs=wcs)


def unit_of(part: Part) -> u.UnitBase:
    """Return the frames' unit, with the many names of the camera's counts as adu."""
    if means_adu(part.unit):
        return u.adu
    aliases = {"e-": "electron", "electrons": "electron", "photons": "photon"}
    if isinstance(part.unit, str):
        return u.Unit(aliases.get(part.unit.strip().lower(), part.unit), parse_strict="silent")
    return part.unit


def _natural_key(path: Path) -> tuple[list[Any], str]:
    pieces = re.split(r"([0-9]+)", path.name.casefold())
    return [int(piece) if n % 2 else piece for n, piece in enumerate(pieces)], path.name


def files_in(path: Path) -> list[Path]:
    """Return the file, or a folder's files of frames in natural order."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder '{path}'. Check the path.")
    if not path.is_dir():
        return [path]
    files = [
        Path(entry)
        for entry in os.scandir(path)
        if entry.name.lower().endswith(ENDINGS) and entry.name[0] != "." and entry.is_file()
    ]
    if not files:
        raise ValueError(
            f"The folder '{path}' holds no frames: no FITS, SIF, SPE, TIFF, SER or .asc "
            "file. Name the files themselves if they have other endings."
        )
    return sorted(files, key=_natural_key)


def _parts(source: Frames, name: str, frame_rows: int | None, copy: bool) -> Iterator[Part]:
    if isinstance(source, str | os.PathLike):
        for path in files_in(Path(source).expanduser().absolute()):
            yield from parts_of_file(path, frame_rows)
    elif isinstance(source, NDData) or hasattr(source, "dtype"):
        yield _array_part(source, name, copy)
    elif hasattr(source, "files_filtered"):
        paths = source.files_filtered(include_path=True) if source.files else []
        yield from _parts([str(path) for path in paths], name, frame_rows, copy)
    elif hasattr(source, "header") and hasattr(source, "data"):
        if source.data is not None:
            image = NDData(source.data, meta=source.header)
            yield replace(_array_part(image, name, copy), unit=source.header.get("BUNIT"))
    elif isinstance(source, Iterable) and not isinstance(source, bytes | Mapping):
        for index, item in enumerate(source):
            yield from _parts(item, f"{name}[{index}]", frame_rows, copy)
    else:
        raise ValueError(
            f"{name} must be a cube, a sequence of 2-D frames, a path, a folder or a list "
            f"of paths, got {type(source).__name__}."
        )


def _cube(array: Any, name: str, copy: bool) -> ArrayPart:
    if isinstance(array, u.Quantity):
        array = array.value
    n_frames, shape = frames_and_shape(name, array.shape)
    if array.shape != (n_frames, *shape):
        array = array.reshape((n_frames, *shape))
    # A generator may fill one buffer again and again.
    return ArrayPart(name, n_frames, shape, array.copy() if copy else array)


def _array_part(source: Frames, name: str, copy: bool) -> Part:
    data = source.data if isinstance(source, NDData) else source
    if data.dtype.kind not in "uif":
        raise ValueError(f"{name} must hold real numbers, got {data.dtype}.")
    part = _cube(data, name, copy)
    part.unit = getattr(source, "unit", None)
    if not isinstance(source, NDData):
        return part
    part.header, part.wcs = source.meta, source.wcs

    def beside(array: Any) -> Part:
        shape = part.shape if np.ndim(array) < 3 else data.shape
        return _cube(np.broadcast_to(array, shape), name, copy)

    if source.mask is not None:
        part.mask = beside(source.mask)
    if source.uncertainty is not None:
        part.uncertainty = beside(source.uncertainty.array)
        kind = source.uncertainty.uncertainty_type
        part.uncertainty_type = kind if kind in ("var", "ivar") else "std"
    return part


def _whole(parts: Iterator[Part], partial: bool) -> Iterator[Part]:
    """Refuse a file that was cut short, unless its whole frames are wanted."""
    name, before = None, 0
    for part in parts:
        before = before if part.name == name else 0
        name = part.name
        if part.promised:
            whole, promised = before + part.n_frames, before + part.promised
            state = f"{name} is cut short: {whole} whole frames of at least {promised}."
            if not partial:
                remedy = ", or pass partial=True (--partial) to use those" if whole else ""
                raise OSError(f"{state} Copy it again{remedy}.")
            warn(f"{state} Only those are used; copy it again to get the rest.")
        before += part.n_frames
        if part.n_frames:
            yield part


def _consistent(parts: Iterator[Part]) -> Iterator[Part]:
    """Read each part's header, and refuse parts that do not belong with the first."""
    first, warned = None, False
    for part in parts:
        part.info = header_info(_any_case(part.header))
        if first is None:
            first = part
            if isinstance(part.header, Cards):
                with naming_damage(part.name):
                    part.header = part.header.parsed()
            yield part
            continue
        check_alike(first, part)
        changed = differences(part.info.settings, first.info.settings)
        if changed and not warned:
            warned = True
            warn(
                f"{part.name} and {first.name} were taken with different settings "
                f"({', '.join(changed.values())}). Process each set on its own."
            )
        # Only the first header is kept, and thousands would fill the memory.
        part.header = part.wcs = None
        yield part


def check_alike(first: Part, part: Part) -> None:
    """Raise if two parts cannot be in one stack."""
    if part.shape != first.shape:
        raise ValueError(
            f"{part.name} has frames of shape {part.shape}, but {first.name} has "
            f"{first.shape}. Pass frames of one shape at a time."
        )
    if part.unit is not first.unit and unit_of(part) != unit_of(first):
        raise WrongUnitError(
            f"{part.name} is in '{unit_of(part)}', but {first.name} is in "
            f"'{unit_of(first)}'. Pass frames in one unit."
        )
    ours, theirs = part.info, first.info
    if (ours.processing, ours.subtracted) != (theirs.processing, theirs.subtracted):
        raise ValueError(
            f"{part.name} and {first.name} have been processed differently, their headers "
            f"say ({ours.processing or theirs.processing or 'a bias is off only one'}). Leave out "
            "the odd file: it may be a master or an earlier result."
        )


def _any_case(header: Header) -> Any:
    """Let a dict's keys be found in any case, as a FITS header's are."""
    if header and isinstance(header, dict):
        return {**header, **{str(key).upper(): value for key, value in header.items()}}
    return header
