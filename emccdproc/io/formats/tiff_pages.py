"""Finding the pages of a TIFF file, and how many of them are whole."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from emccdproc._utils import FrameNumbers, Shape
from emccdproc.io.formats import tiff_grids
from emccdproc.io.formats.safe_xml import LONGEST_XML
from emccdproc.io.formats.tiff_directories import Directories, Directory, Tag
from emccdproc.io.formats.tiff_pixels import ENCODED, PagesPart, ScatteredPart, page_at
from emccdproc.io.parts import BinaryPart, Part

MICRO_MANAGER = 51123
#: The tags that say how pixels are stored: size, bits, compression, samples, pieces and type.
_LAYOUT = (256, 257, 258, 259, 262, 266, 277, 278, 284, 317, 322, 323, 339, 32997)
#: The tags with the places and with the lengths of strips, and of tiles.
_STRIPS, _TILES = (273, 279), (324, 325)
#: Writers put the directories of a run of pixels right behind it, but for a few bytes to align.
_ALIGNMENT = 16
_LONGEST_GRID = 2**24


class Pages:
    """The whole pages of an open `tifffile.TiffFile`, in the order of the file."""

    def __init__(self, path: Path, file: Any) -> None:
        self.path, self.name, self.file = path, f"'{path}'", file
        self.source, page = Directories(file), file.pages.first
        self.shape: Shape = (page.imagelength, page.imagewidth)
        self._check(page)
        # A part checks its shape, before anything is reckoned from it.
        Part(self.name, 0, self.shape)
        self.dtype = page.dtype.newbyteorder(file.byteorder)
        self._frame_bytes = math.prod(self.shape) * self.dtype.itemsize
        if (first := self.source.at(page.offset)) is None:
            raise KeyError("its first page has no tags")
        self.first, self._layout = first, [first.tags.get(code) for code in _LAYOUT]
        self._pieces, self._plain = len(page.dataoffsets), self._is_plain(page)
        self.descriptions = [self._text(tag, LONGEST_XML + 1) for tag in first.descriptions]
        #: For each page, the place of its directory if it has been read, and of its plain pixels.
        self.directories: list[int] = []
        self._starts: list[int] = []
        #: Micro-Manager's tag, by page.
        self.records: dict[int, Tag] = {}
        #: The grids that descriptions tell of, each with its first page.
        self.blocks: list[tuple[int, tiff_grids.Grid]] = []
        #: The least number of pages that the file should have.
        self.promised = 0
        self._walk()

    def __len__(self) -> int:
        return len(self._starts)

    def part(self, pages: FrameNumbers) -> Part:
        """Return the part that reads some pages."""
        numbers = pages.tolist()
        starts = np.array([self._starts[page] for page in numbers], np.int64)
        given = self.name, len(pages), self.shape, self.path
        if (starts == ENCODED).any():
            directories = np.array([self.directories[page] for page in numbers])
            return PagesPart(*given, starts, self.dtype, directories)
        if (np.diff(starts) == self._frame_bytes).all():
            return BinaryPart(*given, int(starts[0]) if len(starts) else 0, self.dtype)
        return ScatteredPart(*given, starts, self.dtype)

    def _text(self, tag: Tag, most: int) -> bytes:
        return self.source.content(tag, most).strip(b"\0 \t\r\n")

    def _check(self, page: Any) -> None:
        if page.samplesperpixel > 1:
            raise ValueError(
                f"{self.name} holds colour images. Save the frames as grey levels; tifffile needs "
                "photometric='minisblack' for that if it is given 3 or 4 frames."
            )
        if page.shape != self.shape:
            raise ValueError(
                f"{self.name} mixes pages of shape {self.shape} and {page.shape}. "
                "Save the frames in a file of their own."
            )
        if page.dtype is None or page.dtype.kind not in "uifb":
            raise ValueError(f"{self.name} must hold real numbers, got {page.dtype}.")

    def _is_plain(self, page: Any) -> bool:
        same = page.dtype.newbyteorder(self.file.byteorder) == self.dtype
        return bool(same and page.is_final and page.bitspersample == 8 * self.dtype.itemsize)

    def _walk(self) -> None:
        directory: Directory | None = self.first
        seen = set()
        while directory is not None and directory.offset not in seen:
            seen.add(directory.offset)
            if (start := self._start(directory)) is None:
                break
            grid = self._note_grid(directory)
            if MICRO_MANAGER in directory.tags:
                self.records[len(self)] = directory.tags[MICRO_MANAGER]
            self.directories.append(directory.offset)
            self._starts.append(start)
            following = directory.following
            if grid is not None and grid.n_pages > 1 and self._is_run(directory, grid, start):
                following = self._take_run(directory, grid, start)
            if following == 0:
                return
            directory = None if following is None else self.source.at(following)
        self.promised = max(self.promised, len(self) + 1)

    def _note_grid(self, directory: Directory) -> tiff_grids.Grid | None:
        """Return the grid that begins at this page. Within one, descriptions are mere copies."""
        if len(self) < self.promised or (MICRO_MANAGER in directory.tags and len(self)):
            return None
        for tag in directory.descriptions:
            if self.source.content(tag, 1).startswith((b"{", b"I", b"S")) and (
                grid := tiff_grids.described(self._text(tag, _LONGEST_GRID), self.shape)
            ):
                self.blocks.append((len(self), grid))
                # Micro-Manager describes the whole run, also in a file that holds a part of it.
                if not (grid.imagej and MICRO_MANAGER in directory.tags):
                    self.promised = len(self) + grid.n_pages
                return grid
        return None

    def _start(self, directory: Directory) -> int | None:
        """Return where a page's pixels start, or `ENCODED`, or None if they are not all there."""
        tags = directory.tags
        places, lengths = (
            self.source.numbers(tags.get(code), self._pieces + 1).tolist()
            for code in (_TILES if _TILES[0] in tags else _STRIPS)
        )
        plain, alike = self._plain, [tags.get(code) for code in _LAYOUT] == self._layout
        if not alike or not len(places) == len(lengths) == self._pieces:
            page = page_at(self.file, directory.offset)
            if not page.dataoffsets:
                return None
            self._check(page)
            plain, places, lengths = self._is_plain(page), page.dataoffsets, page.databytecounts
            if len(places) != len(lengths) or len(places) != math.prod(page.chunked):
                return None
        ends = [place + length for place, length in zip(places, lengths, strict=True)]
        # tifffile would fill a piece that has no place or no length with zeros.
        if not places or min(places) <= 0:
            return None
        if plain and list(places[1:]) == ends[:-1]:
            return int(places[0]) if places[0] + self._frame_bytes <= self.source.size else None
        return ENCODED if min(lengths) > 0 and max(ends) <= self.source.size else None

    def _is_run(self, directory: Directory, grid: tiff_grids.Grid, start: int) -> bool:
        """Tell whether a grid's pixels lie in one run, which needs no tags but the first page's."""
        end = start + grid.n_pages * self._frame_bytes
        if start == ENCODED or MICRO_MANAGER in directory.tags or start < directory.offset < end:
            return False
        # Over 4 GB, ImageJ writes the tags of only the first page.
        if grid.truncated or not directory.following:
            return True
        if (second := self._start_at(directory.following)) is not None:
            return second == start + self._frame_bytes
        return end <= directory.following <= end + _ALIGNMENT

    def _start_at(self, offset: int) -> int | None:
        directory = self.source.at(offset)
        strips = directory and self.source.numbers(directory.tags.get(_STRIPS[0])).tolist()
        return strips[0] if strips else None

    def _take_run(self, directory: Directory, grid: tiff_grids.Grid, start: int) -> int | None:
        """Enter a run's other pages, and return the place of the directory that follows theirs."""
        whole = min(grid.n_pages, (self.source.size - start) // self._frame_bytes)
        self._starts += range(start, start + whole * self._frame_bytes, self._frame_bytes)[1:]
        self.directories += [0] * (whole - 1)
        if whole < grid.n_pages:
            return None
        if grid.truncated or not directory.following:
            return directory.following
        last = self._last_of_run(directory.following, grid.n_pages)
        # All the pixels are there, and only a file that has had blocks added may have had more.
        return last.following if last is not None else 0 if len(self.blocks) == 1 else None

    def _last_of_run(self, second: int, n_pages: int) -> Directory | None:
        directory = self.source.at(second)
        if directory is not None and directory.following and n_pages > 2:
            # The directories of a run are alike, so the last is where their steps lead.
            guess = second + (n_pages - 2) * (directory.following - second)
            if self._start_at(guess) == self._starts[-1]:
                return self.source.at(guess)
        for _ in range(n_pages - 2):
            if directory is None or not directory.following:
                return None
            directory = self.source.at(directory.following)
        return directory
