"""
The directories of tags in a TIFF file, one for each page.

tifffile takes ten times as long over a page as is needed to find its pixels, follows a chain that
runs in a circle, and drops a tag whose value is cut off. So the chain is walked here.
"""

import struct
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from emccdproc._utils import Array

DESCRIPTION = 270
#: The numbers in the types of TIFF 6 and BigTIFF. Text is bytes, and no tag here is a fraction.
_TYPES = {
    1: "u1", 2: "u1", 3: "u2", 4: "u4", 6: "i1", 7: "u1", 8: "i2", 9: "i4", 11: "f4", 12: "f8",
    13: "u4", 16: "u8", 17: "i8", 18: "u8",
}  # fmt: skip
#: tifffile, too, takes a directory with more tags for damage.
_MOST_TAGS = 4096


class Tag(NamedTuple):
    """A tag as it is stored. ``field`` holds its value if that fits, or else the value's place."""

    kind: int
    length: int
    field: bytes


@dataclass(frozen=True)
class Directory:
    """The tags of one page."""

    offset: int
    tags: dict[int, Tag]
    #: A page may have several, from different programs.
    descriptions: list[Tag]
    #: The next page's directory: 0 after the last, and None if the file ends before it says.
    following: int | None


class Directories:
    """Reads from the file that a `tifffile.TiffFile` has open, and never beyond its end."""

    def __init__(self, file: Any) -> None:
        self._handle, self.order, self.size = file.filehandle, file.byteorder, file.filehandle.size
        count, place = ("Q", "Q") if file.is_bigtiff else ("H", "I")
        self._count = struct.Struct(self.order + count)
        self._place = struct.Struct(self.order + place)
        self._entry = struct.Struct(f"{self.order}HH{place}{self._place.size}s")
        self._dtypes = {kind: np.dtype(self.order + code) for kind, code in _TYPES.items()}

    def read(self, offset: int, length: int) -> bytes:
        """Return as many of some bytes as the file holds."""
        if not 0 <= offset < self.size:
            return b""
        self._handle.seek(offset)
        return self._handle.read(min(length, self.size - offset))

    def at(self, offset: int) -> Directory | None:
        """Return the directory at a place, or None if there is no whole one."""
        start = self.read(offset, self._count.size)
        count = self._count.unpack(start)[0] if len(start) == self._count.size else 0
        length = min(count, _MOST_TAGS) * self._entry.size
        content = self.read(offset + len(start), length + self._place.size)
        if not 0 < count <= _MOST_TAGS or len(content) < length:
            return None
        tags, descriptions = {}, []
        for entry in self._entry.iter_unpack(content[:length]):
            tags[entry[0]] = tag = Tag._make(entry[1:])
            if entry[0] == DESCRIPTION:
                descriptions.append(tag)
        whole = len(content) == length + self._place.size
        following = self._place.unpack_from(content, length)[0] if whole else None
        return Directory(offset, tags, descriptions, following)

    def content(self, tag: Tag | None, most: int) -> bytes:
        """Return up to ``most`` bytes of a tag's value, and fewer if it is cut off."""
        if tag is None or tag.kind not in self._dtypes:
            return b""
        length = tag.length * self._dtypes[tag.kind].itemsize
        if length <= len(tag.field):
            return tag.field[:length]
        return self.read(self._place.unpack(tag.field)[0], min(length, most))

    def numbers(self, tag: Tag | None, most: int = 1) -> Array:
        """Return up to ``most`` of a tag's numbers."""
        if tag is None or tag.kind not in self._dtypes:
            return np.empty(0, np.int64)
        dtype = self._dtypes[tag.kind]
        content = self.content(tag, most * dtype.itemsize)
        return np.frombuffer(content, dtype, min(len(content) // dtype.itemsize, most))
