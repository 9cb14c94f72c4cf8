"""Multi-page and ImageJ TIFF, through tifffile."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from emccdproc._utils import Cube, Shape
from emccdproc.io.parts import BinaryPart, Part, Reader


def _open(path: Path) -> Any:
    try:
        import tifffile
    except ImportError:
        raise OSError(
            f"'{path}' is a TIFF file, which needs tifffile. Install emccdproc's extra "
            "'all': pip install 'emccdproc[all]'."
        ) from None
    return tifffile.TiffFile(path)


@dataclass
class PagesPart(Part):
    """A frame on each page."""

    path: Path

    @contextmanager
    def open(self) -> Iterator[Reader]:
        with _open(self.path) as file:

            def read(start: int, stop: int) -> Cube:
                return np.stack([file.pages[n].asarray() for n in range(start, stop)])

            yield read


def parts(path: Path) -> list[Part]:
    """Describe the file's frames."""
    name, size = f"'{path}'", path.stat().st_size
    with _open(path) as file:
        first = file.pages[0]
        if first.samplesperpixel > 1:
            raise ValueError(f"{name} holds colour images. Save the frames as grey levels.")
        shape = (first.imagelength, first.imagewidth)
        images = (file.imagej_metadata or {}).get("images") or _described_frames(file, shape)
        # ImageJ writes all pixels in one run, and over 4 GB only the first page's tags.
        if images > 1 and first.is_final and _is_one_run(file, first):
            dtype = first.dtype.newbyteorder(file.byteorder)
            run = BinaryPart(name, images, shape, path, first.dataoffsets[0], dtype)
            return [run.limited_to(size)]
        found = PagesPart(name, 0, shape, path)
        for page in file.pages:
            if page.shape != first.shape:
                raise ValueError(
                    f"{name} mixes pages of shape {first.shape} and {page.shape}. "
                    "Save the frames in a file of their own."
                )
            ends = np.add(page.dataoffsets, page.databytecounts)
            if not ends.size or ends.max() > size:
                break
            found.n_frames += 1
        promised = max(len(file.pages) + _has_lost_page(file), _described_frames(file, shape))
    if promised > found.n_frames:
        found.promised = promised
    return [found]


def _is_one_run(file: Any, first: Any) -> bool:
    try:
        return bool(file.pages[1].dataoffsets[0] == first.dataoffsets[0] + first.nbytes)
    except (IndexError, ValueError):
        return True


def _has_lost_page(file: Any) -> bool:
    """Tell whether the last page that could be read points on to another."""
    file.filehandle.seek(file.pages.next_page_offset)
    pointer = file.filehandle.read(file.tiff.offsetsize)
    return len(pointer) < file.tiff.offsetsize or any(pointer)


def _described_frames(file: Any, shape: Shape) -> int:
    """Return the frames that tifffile's own description promises, if there is one."""
    description = file.pages[0].shaped_description
    if not description or not description.startswith("{"):
        return 0
    return math.prod(json.loads(description).get("shape", [0])) // math.prod(shape)
