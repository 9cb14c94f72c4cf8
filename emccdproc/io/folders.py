"""Which files a path stands for, and which of them hold frames of their own."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from emccdproc.io.formats import spool
from emccdproc.io.formats.fits import TiledPart
from emccdproc.io.formats.recognition import ENDINGS, parts_of_file
from emccdproc.io.parts import Part, naming_damage

_MAGIC = re.compile(r"[*?[]")
_FITS_ENDING = re.compile(r"(\.(fits?|fts))?(\.(gz|bz2|fz))?$", re.IGNORECASE)
_PACKED = (".gz", ".bz2", ".fz")


def natural_key(name: str) -> tuple[list[Any], str]:
    """Order names as people do, with f2 before f10."""
    pieces = re.split(r"([0-9]+)", name.casefold())
    return [int(piece) if n % 2 else piece for n, piece in enumerate(pieces)], name


def frame_files(folder: Path) -> list[Path]:
    """Return a folder's files that end as files of frames do, in natural order."""
    names = [
        entry.name
        for entry in os.scandir(folder)
        if entry.name.lower().endswith(ENDINGS) and entry.name[0] != "." and entry.is_file()
    ]
    return [folder / name for name in sorted(names, key=natural_key)]


def _matching(pattern: Path) -> list[Path]:
    # The name of a folder that exists is no pattern, whatever brackets it has.
    root = next(parent for parent in pattern.parents if parent.is_dir())
    names = glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)
    paths = [root / name for name in sorted(names, key=natural_key)]
    if "**" in pattern.parts:
        paths = [path for path in paths if not path.is_dir()]
    # An open ending also matches logs and pictures.
    frames = [path for path in paths if path.name.lower().endswith(ENDINGS) or path.is_dir()]
    return frames if frames and pattern.name.endswith("*") else paths


def named_by(path: Path) -> list[Path]:
    """Return the path, or those that match it as a shell pattern, which Windows leaves to us."""
    if os.path.exists(path):
        return [path]
    if not _MAGIC.search(str(path)):
        raise FileNotFoundError(f"There is no file or folder '{path}'. Check the path.")
    if not (paths := _matching(path.absolute())):
        raise FileNotFoundError(f"There is no file that matches '{path}'. Check the pattern.")
    return paths


def files_in(path: Path) -> list[Path]:
    """Return the files that a path, a folder or a pattern stands for. A spool counts as a file."""
    if os.path.isfile(path):
        return [path]
    files = []
    for each in named_by(path):
        if not each.is_dir() or spool.recognises(each):
            files.append(each)
        else:
            files += frame_files(each)
    if not files:
        raise ValueError(
            f"The folder '{path}' holds no frames: no FITS, SIF, SPE, TIFF, SER or .asc "
            "file. Name the files themselves if they have other endings, or a folder inside it."
        )
    return files


def is_ours(part: Part) -> bool:
    """Tell whether a part is one of our own results, read from a file."""
    return hasattr(part, "path") and "EMFORMAT" in (part.header or ())


def without_copies(parts: Iterable[Part]) -> Iterator[Part]:
    """Leave out a file that has the frames of an earlier one, and its name but for compression."""
    by_stem: dict[str, str] = {}
    name, is_copy = None, False
    for part in parts:
        if part.name != name:
            name, path = part.name, part.plain_name
            earlier = (
                by_stem.setdefault(_FITS_ENDING.sub("", path, 1), path) if name != path else path
            )
            is_copy = earlier != path and _is_copy(part, earlier)
        if not is_copy:
            yield part


def _is_copy(part: Part, earlier: str) -> bool:
    if not any(path.lower().endswith(_PACKED) for path in (part.plain_name, earlier)):
        return False
    others = parts_of_file(Path(earlier), None, lambda first: _size(first) == _size(part))
    return any(_size(other) == _size(part) and _start_alike(part, other) for other in others)


def _size(part: Part) -> tuple[int, ...]:
    return part.promised or part.n_frames, *part.shape


def _start_alike(first: Part, second: Part) -> bool:
    def first_frames() -> Iterator[Any]:
        for part in first, second:
            with naming_damage(part.name), part.open() as read:
                yield np.ma.getdata(read(0, 1))

    if not (first.n_frames and second.n_frames):
        return False
    ours, theirs = first_frames()
    if ours.dtype.kind == "f" and TiledPart in (type(first), type(second)):
        # Tiles of floats are rounded, to a small share of the noise between neighbours.
        return bool(np.nanstd(ours - theirs) < np.nanstd(np.diff(ours)) / 4)
    return np.array_equal(ours, theirs, equal_nan=ours.dtype.kind == "f")
