"""The XML of the Open Microscopy Environment, which may describe the pages of many files."""

import functools
import math
import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree.ElementTree import Element

from emccdproc.io import instants
from emccdproc.io.dialects import number
from emccdproc.io.formats import safe_xml

#: The schema's units of time, but for those in which no camera counts.
_SECONDS = {
    "s": 1.0, "ds": 0.1, "cs": 0.01, "ms": 1e-3, "µs": 1e-6, "μs": 1e-6, "us": 1e-6, "ns": 1e-9,
    "ps": 1e-12, "min": 60.0, "h": 3600.0, "d": 86400.0,
}  # fmt: skip
_ROOT = re.compile(rb"<(?:\w+:)?OME\b[^<>]*>")
_UUID = re.compile(rb"""\sUUID=["']([^"']*)["']""")


@dataclass(frozen=True)
class Image:
    """One series, which is a stage position if there are several."""

    #: The lengths of the axes C, Z and T, from the one that changes fastest.
    sizes: dict[str, int]
    names: list[str | None]
    date: str
    #: Seconds from one time point to the next, as they were asked for, or NaN.
    increment: float
    #: DeltaT and ExposureTime in seconds or NaN, by the number of the plane.
    planes: dict[int, tuple[float, float]]
    #: Whether it has only what tifffile writes of an array that it was told nothing about.
    by_default: bool

    @property
    def n_planes(self) -> int:
        """How many planes the axes span."""
        return math.prod(self.sizes.values())

    @functools.cached_property
    def earliest(self) -> tuple[float, float]:
        """The least DeltaT, with its plane's exposure."""
        stamped = (plane for plane in self.planes.values() if not math.isnan(plane[0]))
        return min(stamped, default=(math.nan, math.nan))

    @functools.cached_property
    def is_stamped(self) -> bool:
        """Whether its planes have a DeltaT, and not one stand-in for all."""
        stamps = [stamp for stamp, _ in self.planes.values() if not math.isnan(stamp)]
        return len(stamps) == 1 or len(set(stamps)) > 1


class Run(NamedTuple):
    """Pages that follow each other, and hold planes that do."""

    image: int
    plane: int
    page: int
    #: None for all the pages that there are.
    length: int | None


@dataclass
class Document:
    """What the XML says."""

    images: list[Image] = field(default_factory=list)
    #: By the name of their file, or its UUID if it has none. Both are "" for the XML's own file.
    runs: dict[str, list[Run]] = field(default_factory=lambda: defaultdict(list))
    #: The keys of `runs` that go with each UUID.
    files: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    #: The file that holds the XML, if this is only a pointer to it.
    elsewhere: str | None = None

    @functools.cached_property
    def first_date(self) -> str:
        """The earliest date of an image."""
        dates = (image.date for image in self.images)
        return min(dates, key=lambda date: instants.from_text(date) or math.inf)

    @functools.cached_property
    def stamps_are_starts(self) -> bool:
        """
        Whether DeltaT can only mark the start of an exposure. The schema does not say.

        No exposure can be half over sooner than half its length after the experiment began.
        """
        return any(image.earliest[0] < image.earliest[1] / 2 for image in self.images)

    @functools.cached_property
    def only_bare_planes(self) -> bool:
        """Whether each image is one plane, of which tifffile was told nothing."""
        return all(i.by_default and i.n_planes == 1 and not i.planes for i in self.images)


def recognises(description: bytes) -> bool:
    """Tell whether a description is OME's XML, or what is left of it."""
    return description.endswith(b"OME>") or _ROOT.search(description) is not None


def own_uuid(content: bytes) -> str:
    """Return the UUID of the file that the XML came from, or nothing."""
    root = _ROOT.search(content)
    match = _UUID.search(root[0]) if root else None
    return match[1].decode("latin-1") if match else ""


def document(content: bytes) -> Document:
    """Return what some XML says, or raise SyntaxError, ValueError or KeyError if it is damaged."""
    # Each file of a set may have all of the XML, and differ from the others only in its UUID.
    return _document(_ROOT.sub(lambda root: _UUID.sub(b"", root[0]), content, count=1))


@functools.lru_cache(maxsize=1)
def _document(content: bytes) -> Document:
    root, found = safe_xml.parse(content), Document()
    if (pointer := root.find("{*}BinaryOnly")) is not None:
        found.elsewhere = pointer.attrib["MetadataFile"]
    for n, element in enumerate(root.iterfind("{*}Image")):
        if (pixels := element.find("{*}Pixels")) is None:
            raise KeyError("Pixels")
        found.images.append(image := _image(element, pixels, root.get("Creator", "")))
        for data in pixels.iterfind("{*}TiffData"):
            file = ""
            if (link := data.find("{*}UUID")) is not None:
                uuid = (link.text or "").strip()
                file = base_name(link.get("FileName", "")) or uuid
                found.files[uuid].add(file)
            # The schema's default is one page if a page is named, and else all pages.
            count = data.get("PlaneCount", "1" if "IFD" in data.attrib else None)
            length = None if count is None else _whole(count)
            plane = _plane(data, "First", image.sizes)
            found.runs[file].append(Run(n, plane, _whole(data.get("IFD", "0")), length))
    if not found.images and found.elsewhere is None:
        raise KeyError("Image")
    return found


def base_name(name: str) -> str:
    """Return a file's name without its folders, so that XML never leads out of its own."""
    return re.split(r"[/\\:]", name)[-1]


def _image(element: Element, pixels: Element, creator: str) -> Image:
    order = pixels.get("DimensionOrder", "XYCZT")[2:]
    if sorted(order) != sorted("CZT"):
        raise KeyError(order)
    sizes = {axis: max(_whole(pixels.get(f"Size{axis}", "1")), 1) for axis in order}
    planes: dict[int, tuple[float, float]] = {}
    for plane in pixels.iterfind("{*}Plane"):
        numbered = any(f"The{axis}" in plane.attrib for axis in sizes)
        index = _plane(plane, "The", sizes) if numbered else len(planes)
        planes[index] = _seconds(plane, "DeltaT"), _seconds(plane, "ExposureTime")
    channels = pixels.findall("{*}Channel")
    names = [channel.get("Name") for channel in channels]
    told = any(set(channel.attrib) - {"ID", "SamplesPerPixel"} for channel in channels)
    by_default = creator.startswith("tifffile") and not told
    date = (element.findtext("{*}AcquisitionDate") or "").strip()
    return Image(sizes, names, date, _seconds(pixels, "TimeIncrement"), planes, by_default)


def _whole(text: str) -> int:
    if not 0 <= (value := int(text)) < 2**31:
        raise ValueError(f"{value} is no count")
    return value


def _plane(element: Element, prefix: str, sizes: dict[str, int]) -> int:
    """Return the number of a plane. The slowest axis may have run past its planned length."""
    index = 0
    for n, axis in enumerate(reversed(sizes)):
        place = _whole(element.get(prefix + axis, "0"))
        if n and place >= sizes[axis]:
            raise KeyError(f"{prefix}{axis}")
        index = index * sizes[axis] + place
    return index


def _seconds(element: Element, key: str) -> float:
    value, unit = number(element.get(key)), element.get(f"{key}Unit", "s")
    return math.nan if value is None else value * _SECONDS.get(unit, math.nan)
