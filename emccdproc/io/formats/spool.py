"""
Solis's spool folders: raw frames in numbered files, with an ini for their layout and a header.

The whole folder is one part, which finds a frame's file by its number. So no list of files is
kept, and a file that is missing cannot shift the frames after it.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from emccdproc._utils import Array, Cube, warn
from emccdproc.io.formats.sif import INSTALL, SifHeader, read_header
from emccdproc.io.parts import Part, Reader, naming_damage

_INI, _DATA, _SIFX = "acquisitionmetadata.ini", "spool.dat", ".sifx"
_DIGITS = 10
_NUMBERED = re.compile(rf"([0-9]{{{_DIGITS}}})({re.escape(_DATA)})", re.IGNORECASE)
# A real ini has 150 bytes.
_LONGEST_INI = 2**16
_PACKED = "Mono12Packed"
_BITS = {"Mono16": 16, "Mono32": 32, _PACKED: 12}
_SIZES = ("AOIHeight", "AOIWidth", "AOIStride", "ImageSizeBytes")
_EXPORT = "Open its .sifx file in Solis, and save the frames as SIF or FITS."


@dataclass(frozen=True)
class _Layout:
    """Where the pixels lie in each file. Rows and frames may both be padded."""

    height: int
    width: int
    row_step: int
    frame_step: int
    encoding: str
    per_file: int

    @property
    def row_bytes(self) -> int:
        return -(-self.width * _BITS[self.encoding] // 8)

    def pixels(self, frames: Array) -> Cube:
        """Return the pixels of frames that are given as a row of bytes each."""
        rows = frames[:, : self.height * self.row_step].reshape(-1, self.height, self.row_step)
        rows = rows[..., : self.row_bytes]
        if self.encoding != _PACKED:
            return np.ascontiguousarray(rows).view(f"<u{_BITS[self.encoding] // 8}")
        # Two pixels have their upper bits in the outer bytes, and share the byte between them.
        pixels, shared = np.empty((*rows.shape[:2], self.width), np.uint16), rows[..., 1::3]
        pixels[..., ::2] = rows[..., ::3].astype(np.uint16) << 4 | shared & 15
        pixels[..., 1::2] = rows[..., 2::3].astype(np.uint16) << 4 | (
            shared[..., : self.width // 2] >> 4
        )
        return pixels


@dataclass
class SpoolPart(Part):
    """The frames of all files in a spool."""

    folder: Path
    ending: str
    layout: _Layout

    @contextmanager
    def open(self) -> Iterator[Reader]:
        yield self._read

    def _read(self, start: int, stop: int) -> Cube:
        step, per_file = self.layout.frame_step, self.layout.per_file
        frames, at = np.empty((stop - start, step), np.uint8), start
        while at < stop:
            index, within = divmod(at, per_file)
            wanted = frames[at - start :][: per_file - within]
            path = self.folder / _file_name(index, self.ending)
            with path.open("rb") as file:
                file.seek(within * step)
                if file.readinto(wanted.data.cast("B")) < wanted.size:
                    raise OSError(
                        f"{path.name} in {self.name} shrank while it was read. Wait until the "
                        "spool is whole."
                    )
            at += len(wanted)
        return self.layout.pixels(frames)

    def is_blank(self, frame: int) -> bool:
        """Tell whether a frame was never written. Real ones have a bias."""
        return not self._read(frame, frame + 1).any()


def _file_name(index: int, ending: str) -> str:
    """Return the name of a file, in which Solis writes the digits backwards."""
    return f"{index:0{_DIGITS}}"[::-1] + ending


def recognises(folder: Path) -> bool:
    """Tell whether a folder is a spool, even one that cannot be read."""
    described = others = False
    with os.scandir(folder) as entries:
        for entry in entries:
            name = entry.name.lower()
            if name.startswith("."):
                continue
            if name.endswith(_DATA):
                return True
            if name == _INI or name.endswith(_SIFX):
                described = True
            else:
                others = others or entry.is_file()
    # Frames that were exported into a spool's folder may have been kept without the spool.
    return described and not others


def parts(folder: Path) -> list[Part]:
    """Describe the spool's frames, up to the first that is missing."""
    sizes, ending, inis, sifxs = _contents(folder)
    if not inis:
        raise ValueError(
            f"'{folder}' is a Solis spool with no {_INI}, so the layout of its frames is unknown. "
            f"Copy that file too. If the camera wrote none: {_EXPORT}"
        )
    layout = _layout(inis[0], sizes.get(0, 0))
    if not sizes:
        raise ValueError(
            f"'{folder}' is a Solis spool with no frames: it has no file named like "
            f"{_file_name(0, _DATA)}. Copy the whole folder again."
        )
    if max(sizes.values()) // layout.frame_step > layout.per_file:
        raise ValueError(
            f"'{folder}' has files with more than the {layout.per_file} frames that its {_INI} "
            "states, so they do not belong together. Copy the whole folder again."
        )
    shape = layout.height, layout.width
    found = SpoolPart(f"'{folder}'", 0, shape, folder, ending, layout, from_camera=True)
    header = _header(folder, sifxs)
    if header is not None:
        found.header, found.unit, found.clock = header.cards, header.unit, header.clock
    _count_frames(found, sizes, header.n_frames if header else 0)
    return [found]


def _contents(folder: Path) -> tuple[dict[int, int], str, list[Path], list[Path]]:
    """Return the size of each numbered file, their ending, and the ini and ``.sifx`` files."""
    sizes, ending, inis, sifxs = {}, _DATA, [], []
    with os.scandir(folder) as entries:
        for entry in entries:
            if numbered := _NUMBERED.fullmatch(entry.name):
                sizes[int(numbered[1][::-1])], ending = entry.stat().st_size, numbered[2]
            elif entry.name.lower() == _INI:
                inis.append(Path(entry))
            elif entry.name.lower().endswith(_SIFX) and not entry.name.startswith("."):
                sifxs.append(Path(entry))
    return sizes, ending, inis, sifxs


def _layout(ini: Path, first_size: int) -> _Layout:
    with ini.open(encoding="utf-8-sig", errors="replace") as file:
        lines = (line.partition("=") for line in file.read(_LONGEST_INI).splitlines())
    values = {key.strip(): value.strip() for key, _, value in lines}
    if missing := [key for key in (*_SIZES, "PixelEncoding") if key not in values]:
        raise ValueError(
            f"'{ini}' does not give the spool's {', '.join(missing)}: it is damaged, or from an "
            f"old version of Solis. {_EXPORT}"
        )
    if (encoding := values["PixelEncoding"]) not in _BITS:
        raise ValueError(
            f"'{ini}' gives the spool's pixels as {encoding!r}, and only {', '.join(_BITS)} can "
            f"be read. {_EXPORT}"
        )

    def size(key: str) -> int:
        if not re.fullmatch(r"0*[1-9][0-9]{0,11}", values[key]):
            raise ValueError(f"'{ini}' is damaged: {key} is {values[key]!r}. Copy it again.")
        return int(values[key])

    height, width, row_step, frame_step = map(size, _SIZES)
    per_file = size("ImagesPerFile") if "ImagesPerFile" in values else first_size // frame_step
    layout = _Layout(height, width, row_step, frame_step, encoding, max(per_file, 1))
    if layout.row_bytes > row_step or height * row_step > frame_step:
        raise ValueError(
            f"'{ini}' is damaged: {width} x {height} pixels do not fit into rows of {row_step} "
            f"bytes and frames of {frame_step}. Copy it again."
        )
    return layout


def _header(folder: Path, sifxs: list[Path]) -> SifHeader | None:
    if len(sifxs) > 1:
        raise ValueError(
            f"'{folder}' has {len(sifxs)} .sifx files, and a spool has one. Move the others away."
        )
    cause, remedy = "has no .sifx file", "Copy that file too."
    for path in sifxs:
        with naming_damage(f"'{path}'"):
            if (header := read_header(path)) is not None:
                return header
        cause, remedy = "needs sif-parser for its .sifx file", INSTALL
    warn(
        f"The spool '{folder}' {cause}. Its frames are read without their times and settings, so "
        f"nothing shows whether Solis summed them, or whether the last ones are missing. {remedy}"
    )
    return None


def _count_frames(found: SpoolPart, sizes: dict[int, int], stated: int) -> None:
    """Set the frames that are there and those that should be. ``stated`` is 0 if unknown."""
    step, per_file = found.layout.frame_step, found.layout.per_file
    full = 0
    while sizes.get(full, 0) >= per_file * step:
        full += 1
    unbroken, last = full * per_file + sizes.get(full, 0) // step, max(sizes)
    # Solis fills up the last file with blank frames.
    found.n_frames = min(unbroken, stated or unbroken)
    while found.n_frames and found.is_blank(found.n_frames - 1):
        found.n_frames -= 1
    if stated:
        promised, beyond = stated, -(-stated // per_file) * per_file
        if beyond < unbroken and not found.is_blank(beyond):
            warn(
                f"{found.name} has files beyond the {stated} frames that its .sifx file states, "
                "and they are left out. If they belong to this run, move the .sifx file away."
            )
    elif last > full:
        promised = last * per_file + 1
    else:
        # A file that ends within a frame was cut, which loses nothing if a blank came before.
        torn = last == full and (sizes[last] % step or not sizes[last])
        promised = found.n_frames + bool(torn and found.n_frames == unbroken)
    found.promised = promised if promised > found.n_frames else None
