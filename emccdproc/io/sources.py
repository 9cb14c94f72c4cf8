"""From whatever users pass as frames to parts, each with all that its header says."""

import copy
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import NDData

from emccdproc._utils import Frames, warn
from emccdproc.io.cube import FrameCube
from emccdproc.io.dialects import AnyCase, header_info, lookup
from emccdproc.io.extensions import frames_among
from emccdproc.io.fits_cards import Cards, with_inherited
from emccdproc.io.folders import files_in, is_ours
from emccdproc.io.formats.recognition import parts_of_file
from emccdproc.io.labels import labels_of, with_kind_of_name
from emccdproc.io.parts import ArrayPart, NoFramesError, Part, frames_and_shape, naming_damage
from emccdproc.io.pointing import pointing_of
from emccdproc.io.stack import OpenFrames, Stack
from emccdproc.io.time_cards import cards_in, clock_of


@dataclass
class Source:
    """Reads the headers of one input."""

    frame_rows: int | None = None
    #: Whether arrays are copied. A generator may fill one buffer again and again.
    copy: bool = False
    #: Whether an empty file, as a recorder leaves when it crashes, is passed over with a warning.
    lenient: bool = False
    #: Tells of a large compressed file's first cube whether the rest can be left unread.
    enough: Callable[[Part], bool] | None = None
    #: Tells by its name whether a file is wanted, and so whether damage to it matters.
    wanted: Callable[[str], bool] = lambda _: True

    def parts(self, frames: Frames) -> Iterator[Part]:
        """Yield the parts. Our own results and tables count only where there is nothing else."""
        passed_over: list[Part | NoFramesError] | None = []
        for part in self._parts(frames, "frames"):
            if isinstance(part, Part) and not is_ours(part):
                passed_over = None
                yield part
            elif passed_over is not None:
                passed_over.append(part)
        results = [part for part in passed_over or () if isinstance(part, Part)]
        if passed_over and not results:
            raise passed_over[0]  # type: ignore[misc]
        yield from results

    def _parts(self, source: Frames, name: str) -> Iterator[Part | NoFramesError]:
        if isinstance(source, str | os.PathLike):
            for path in files_in(Path(source).expanduser().absolute()):
                yield from self.in_file(path)
        elif isinstance(source, NDData) or hasattr(source, "dtype"):
            yield self._array_part(source, name)
        elif isinstance(source, OpenFrames | Stack):
            stack = source if isinstance(source, Stack) else source.take()
            yield from map(copy.copy, stack.all_parts())
        elif hasattr(source, "files_filtered"):
            yield from self._in_collection(source)
        elif isinstance(source, fits.HDUList):
            yield from self._in_hdus(source, name)
        elif hasattr(source, "header") and hasattr(source, "data"):
            if source.data is not None:
                image = NDData(source.data, meta=source.header)
                yield replace(self._array_part(image, name), unit=source.header.get("BUNIT"))
        elif isinstance(source, Iterable) and not isinstance(source, bytes | Mapping):
            for index, item in enumerate(source):
                yield from self._parts(item, f"{name}[{index}]")
        else:
            raise ValueError(
                f"{name} must be a cube, a sequence of 2-D frames, a path, a folder or a list "
                f"of paths, got {type(source).__name__}."
            )

    def in_file(self, path: Path) -> list[Part] | list[NoFramesError]:
        """Return a file's parts, or why it has none."""
        try:
            return parts_of_file(path, self.frame_rows, self.enough)
        except NoFramesError as error:
            return [error]
        except (ValueError, OSError):
            if not self.wanted(path.name):
                return []
            if not (self.lenient and path.is_file() and not path.stat().st_size):
                raise
            warn(f"'{path}' is empty, and is passed over. Copy it again, or remove it.")
            return []

    def _in_collection(self, collection: Any) -> Iterator[Part | NoFramesError]:
        # The default, 0, is no choice: many cameras leave the primary HDU empty.
        wanted = getattr(collection, "ext", 0)
        for path in collection.files_filtered(include_path=True) if collection.files else []:
            found = self.in_file(Path(path).absolute())
            parts = [part for part in found if isinstance(part, Part) and not is_ours(part)]
            if not (wanted and parts):
                yield from found
            elif picked := [part for part in parts if _is_extension(part, wanted)]:
                yield from picked
            else:
                raise ValueError(
                    f"'{path}' has no frames in extension {wanted!r}, which the collection names. "
                    "Make the collection with the extension that holds them."
                )

    def _in_hdus(self, hdus: Any, name: str) -> list[Part]:
        images = []
        for index, hdu in enumerate(hdus):
            if hdu.is_image and np.ndim(hdu.data) > 1:
                header = with_inherited(hdu.header, hdus[0].header) if index else hdu.header
                images.append(self._array_part(NDData(hdu.data, meta=header), name))
                images[-1].channel = index
        with naming_damage(name):
            return frames_among(images)

    def _cube(self, array: Any, name: str) -> ArrayPart:
        if isinstance(array, u.Quantity):
            array = array.value
        n_frames, shape = frames_and_shape(name, array.shape)
        if array.shape != (n_frames, *shape):
            array = array.reshape((n_frames, *shape))
        return ArrayPart(name, n_frames, shape, array.copy() if self.copy else array)

    def _array_part(self, source: Frames, name: str) -> Part:
        data = source.data if isinstance(source, NDData) else source
        if data.dtype.kind not in "uif":
            raise ValueError(f"{name} must hold real numbers, got {data.dtype}.")
        part = self._cube(data, name)
        part.unit = getattr(source, "unit", None)
        if not isinstance(source, NDData):
            return part
        part.header, part.wcs = source.meta, source.wcs
        part.clock = source.own_clock() if isinstance(source, FrameCube) else None

        def beside(array: Any) -> Part:
            shape = part.shape if np.ndim(array) < 3 else data.shape
            return self._cube(np.broadcast_to(array, shape), name)

        if source.mask is not None:
            part.mask = beside(source.mask)
        if source.uncertainty is not None:
            part.uncertainty = beside(source.uncertainty.array)
            kind = source.uncertainty.uncertainty_type
            part.uncertainty_type = kind if kind in ("var", "ivar") else "std"
        return part


def _is_extension(part: Part, wanted: Any) -> bool:
    """Tell whether a part is the extension that astropy would take for ``wanted``."""
    if isinstance(wanted, tuple):
        version = lookup(part.header, "EXTVER") or 1
        return (part.channel_name, version) == (wanted[0].upper(), wanted[1])
    return (
        part.channel_name == wanted.upper() if isinstance(wanted, str) else part.channel == wanted
    )


def describe(part: Part) -> Part:
    """Enter in a part what its header says, unless that has been done."""
    if part.described:
        return part
    header, n_frames = part.header, part.promised or part.n_frames
    if not isinstance(header, Cards):
        header = AnyCase(header or {}, cards_in(part.wcs))
    part.info, part.labels = header_info(header, n_frames), labels_of(header)
    if part.name != part.plain_name:
        part.labels = with_kind_of_name(part.labels, os.path.basename(part.plain_name))
    part.clock = part.clock or clock_of(header, n_frames, part.info.exposure)
    part.pointing, part.described = pointing_of(header, part.wcs), True
    return part
