"""The views and times of an OME-TIFF file's pages."""

import functools
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from emccdproc._utils import PerFrame
from emccdproc.io import instants
from emccdproc.io.clock import Clock
from emccdproc.io.formats import ome_xml
from emccdproc.io.formats.ome_xml import Document, Image, Run
from emccdproc.io.formats.safe_xml import LONGEST_XML
from emccdproc.io.formats.tiff_directories import Directories
from emccdproc.io.formats.tiff_pages import Pages
from emccdproc.io.formats.tiff_pixels import open_tiff
from emccdproc.io.formats.tiff_views import (
    CHANNEL,
    MOST_CHANNELS,
    POSITION,
    SLICE,
    TIME,
    Views,
    cannot_tell_views,
)

_AXES = {"C": CHANNEL, "Z": SLICE, "T": TIME}
_DAMAGE = (SyntaxError, ValueError, KeyError)
#: XML names each page once or twice. This bounds the work for XML that names them again and again.
_MOST_CLAIMS_PER_PAGE = 100


def views(pages: Pages) -> Views | None:
    """Return what the OME metadata says of a file's pages, or None if it has none."""
    content = next(filter(ome_xml.recognises, pages.descriptions), None)
    if content is None:
        return None
    try:
        document = ome_xml.document(content)
    except _DAMAGE:
        if _is_one_series(content, len(pages)):
            return Views()
        raise cannot_tell_views(pages.name, "has OME metadata that is damaged") from None
    if (borrowed := document.elsewhere) is not None:
        document = _from_beside(pages, ome_xml.base_name(borrowed))
    runs = _own_runs(document, ome_xml.own_uuid(content), pages.path.name, borrowed is None)
    images, planes, promised = _claims(document, runs, pages)
    if (images < 0).any():
        if len(document.images) > 1 or _axes(document.images[0]).keys() - {TIME}:
            raise cannot_tell_views(pages.name, "has pages that its OME metadata does not list")
        # There is only one view, so pages that were added later can only be more of it.
        planes[images < 0] = planes.max() + 1 + np.arange((images < 0).sum())
        images[:] = 0
    found = _views(document, images, planes)
    found.promised = promised
    return found


def _is_one_series(content: bytes, n_pages: int) -> bool:
    """Tell whether what is left of damaged XML still shows that all pages are of one view."""
    found = [re.findall(rb'\sSize%b="(\d{1,9})"' % axis, content) for axis in (b"C", b"Z", b"T")]
    if any(len(sizes) != 1 for sizes in found):
        return False
    channels, *others = (int(sizes[0]) for sizes in found)
    return channels == min(others) == 1 and max(others) >= n_pages


def _from_beside(pages: Pages, name: str) -> Document:
    path = pages.path.parent / name
    remedy = "Put a whole copy of that file beside it"
    try:
        if not path.is_file():
            raise FileNotFoundError(name)
        status = path.stat()
        return _document_in(path, status.st_size, status.st_mtime_ns)
    except Exception as error:
        cause = f"keeps its OME metadata in {name!r}, which is missing or damaged"
        raise cannot_tell_views(pages.name, cause, remedy) from error


@functools.lru_cache(maxsize=1)
def _document_in(path: Path, size: int, changed: int) -> Document:
    """Read a file that thousands may point to once, or again when its size or time has changed."""
    with path.open("rb") as file:
        is_tiff = file.read(2) in (b"II", b"MM")
        file.seek(0)
        texts = [] if is_tiff else [file.read(min(size, LONGEST_XML + 1))]
    if is_tiff:
        with open_tiff(path) as tiff:
            source = Directories(tiff)
            first = source.at(tiff.pages.first.offset)
            texts = (
                [source.content(tag, LONGEST_XML + 1) for tag in first.descriptions]
                if first
                else []
            )
    document = ome_xml.document(next(filter(ome_xml.recognises, texts), b""))
    if not document.images:
        raise KeyError("Image")
    return document


def _own_runs(document: Document, uuid: str, name: str, holds_xml: bool) -> list[Run]:
    """Return the runs in this file, which its UUID tells even after it has been renamed."""
    files = document.files.get(uuid, set()) if uuid else set()
    if len(files) != 1:
        alone = holds_xml and len(document.runs) == 1
        files = set(document.runs) if alone else {name}
    runs = [
        run
        for file in files | ({""} if holds_xml else set())
        for run in document.runs.get(file, ())
    ]
    if document.runs or not holds_xml:
        return runs
    # Without any TiffData, the images follow each other.
    page = 0
    for n, image in enumerate(document.images):
        runs.append(Run(n, 0, page, image.n_planes))
        page += image.n_planes
    return runs


def _claims(document: Document, runs: list[Run], pages: Pages) -> tuple[PerFrame, PerFrame, int]:
    """
    Return the image and the plane of each page, or -1, and the pages that there should be.

    Micro-Manager points a plane that was never taken at the page of another. The one that has a
    Plane element is the true one, or else the one that is listed first.
    """
    images, planes = [-1] * len(pages), [-1] * len(pages)
    promised, budget = 0, _MOST_CLAIMS_PER_PAGE * len(pages) + len(runs)
    for run in runs:
        image = document.images[run.image]
        length = min(len(pages), image.n_planes - run.plane) if run.length is None else run.length
        promised = max(promised, run.page + length if length else 0)
        claimed = range(run.page, min(run.page + length, len(pages)))
        if (budget := budget - len(claimed)) < 0:
            raise cannot_tell_views(pages.name, "has OME metadata that is damaged")
        for plane, page in enumerate(claimed, run.plane):
            if images[page] < 0 or (
                plane in image.planes and planes[page] not in document.images[images[page]].planes
            ):
                images[page], planes[page] = run.image, plane
    return np.array(images, np.int64), np.array(planes, np.int64), promised


def _axes(image: Image) -> dict[str, str]:
    """Return the letters of the axes that an image runs along, under what they stand for."""
    axes = {_AXES[letter]: letter for letter, size in image.sizes.items() if size > 1}
    if TIME not in axes and SLICE in axes:
        axes[TIME] = axes.pop(SLICE)
    elif image.by_default and list(axes) == [CHANNEL] and image.sizes["C"] > MOST_CHANNELS:
        axes[TIME] = axes.pop(CHANNEL)
    return axes


def _views(document: Document, images: PerFrame, planes: PerFrame) -> Views:
    found = Views({TIME: np.zeros(len(images), np.int64)})
    middles, exposures = np.full((2, len(images)), np.nan)
    order = np.argsort(images, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(images[order])) + 1) if len(order) else ():
        image = document.images[n := int(images[own[0]])]
        rest, places = planes[own], {}
        for letter, size in image.sizes.items():
            rest, places[letter] = np.divmod(rest, size)
        axes = _axes(image)
        for axis, letter in axes.items():
            if axis not in found.axes:
                found.axes[axis] = np.zeros(len(images), np.int64)
            found.axes[axis][own] = places[letter]
        # Planes beyond the planned ones come later than all of those.
        found.axes[TIME][own] += rest * image.sizes[axes.get(TIME, "T")]
        if CHANNEL in axes or len(image.names) == 1:
            found.names |= {(n, c): name for c, name in enumerate(image.names) if name}
        given = [image.planes.get(plane, (np.nan, np.nan)) for plane in planes[own].tolist()]
        stamps, seconds = np.array(given).T
        exposures[own] = np.where(seconds >= 0, seconds, np.nan)
        clock, middles[own] = _times(document, image, stamps, exposures[own], found.axes[TIME][own])
        found.clocks[n] = replace(clock, middles=middles, exposures=exposures)
    # tifffile makes an image of each frame that it is given on its own.
    if len(document.images) > MOST_CHANNELS and document.only_bare_planes:
        found.axes[TIME], found.clock, found.clocks = images, None, {}
    elif len(document.images) > 1:
        found.axes[POSITION] = images
    return found


def _times(
    document: Document, image: Image, stamps: PerFrame, exposures: PerFrame, points: PerFrame
) -> tuple[Clock, PerFrame]:
    """Return an image's clock, and the middles of its planes at some time ``points``."""
    date = image.date
    start, own_start = instants.from_text(document.first_date), instants.from_text(date)
    # DeltaT counts from the start of the experiment, but some programs begin anew at each image.
    # Dates may be rounded to a second.
    if start and (not own_start or image.earliest[0] + 1 >= (own_start - start) / instants.SECOND):
        date = document.first_date
    origin = instants.from_text(date)
    clock = Clock(origin, zone_known=origin is None or instants.names_zone(date))
    known = exposures[np.isfinite(exposures)]
    halves = np.nan_to_num(exposures, nan=np.median(known) if known.size else 0) / 2
    if image.is_stamped:
        return replace(clock, source="OME stamps"), stamps + halves * document.stamps_are_starts
    if image.increment > 0 and not (exposures > image.increment).any():
        clock = replace(clock, cycle=image.increment, source="OME time increment")
        return clock, points * image.increment + halves
    return replace(clock, source="OME start"), np.full(len(stamps), np.nan)
