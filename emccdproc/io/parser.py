"""The one parser: whatever users pass as frames becomes a `Stack`."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty

from emccdproc._utils import Frames, check_count, warn
from emccdproc.io.belonging import Company, unit_of
from emccdproc.io.cube import FrameCube
from emccdproc.io.fits_cards import Cards
from emccdproc.io.folders import without_copies
from emccdproc.io.parts import ArrayPart, Part, naming_damage
from emccdproc.io.placing import DITHERED, Dithering, Placer, dither_of
from emccdproc.io.provenance import header_and_wcs
from emccdproc.io.selection import Selection
from emccdproc.io.sources import Source, describe
from emccdproc.io.stack import OpenFrames, Stack


def open_stack(
    frames: Frames, *, partial: bool = False, frame_rows: int | None = None, select: Any = None,
    channel: Any = None,
) -> Stack:  # fmt: skip
    """Return the stack for any accepted input, having read no pixels of a file."""
    selection = Selection.checked(select, channel)
    if isinstance(frames, OpenFrames | Stack) and not selection:
        return frames if isinstance(frames, Stack) else frames.take()
    if frame_rows is not None:
        frame_rows = check_count("frame_rows", frame_rows)
    streaming = isinstance(frames, Iterator)
    source = Source(
        frame_rows,
        streaming,
        partial or bool(selection),
        selection.rejects_file,
        selection.has_name,
    )
    chosen = _whole(without_copies(selection.among(source.parts(frames))), partial)
    parts = map(Placer().place, _consistent(chosen, Company(selection.accepted)))
    first = next(parts, None)
    if first is None:
        raise ValueError(
            "There are no frames: the input is empty, or a generator that has been used "
            "already. Pass at least one frame."
        )
    return Stack([first], parts) if streaming else Stack([first, *parts])


def open_frames(
    source: Frames, *, select: Mapping[str, Any] | None = None, channel: int | str | None = None,
    partial: bool = False, frame_rows: int | None = None,
) -> OpenFrames:  # fmt: skip
    """
    Pick frames and check that they belong together, without loading them.

    Every step takes the result as its frames, as often as you like. You need this function only
    for its options, since the steps also take ``source`` itself.

    Parameters
    ----------
    source : frames
        Anything that `read_frames` takes.
    select : dict, optional
        Take only the files whose header has these values, such as ``{"imagetyp": "light*"}``. Case
        is ignored. A value may be a number, a shell pattern, "" for a missing card, or a list of
        alternatives. The key "file" stands for the file's name.
    channel : int or str, optional
        Take only one channel of a TIFF, counted from 0, or one extension of a FITS file, by its
        number or its name.
    partial : bool, optional
        Take the whole frames of a file that was cut short, instead of raising.
    frame_rows : int, optional
        Rows per frame, for a text export that does not say.

    Returns
    -------
    frames : frames
        With `len` and a ``shape`` of ``(n_frames, ny, nx)``. A generator has no length, and can
        be used only once.

    Raises
    ------
    ValueError
        If nothing matches, or darks lie among lights, or there are several channels.

    Warns
    -----
    EMCCDWarning
        If the files differ in their filter, their target or the camera's settings.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy.nddata import CCDData
    >>> from emccdproc import open_frames
    >>> night = [
    ...     CCDData(np.zeros((n_frames, 32, 48)), unit="adu", meta={"IMAGETYP": kind})
    ...     for n_frames, kind in [(20, "Dark"), (50, "Light Frame"), (50, "LIGHT")]
    ... ]
    >>> open_frames(night, select={"imagetyp": "light*"}).shape
    (100, 32, 48)
    """
    options = {"select": select, "channel": channel}
    return OpenFrames(open_stack(source, partial=partial, frame_rows=frame_rows, **options))


def read_frames(source: Frames, *, partial: bool = False, frame_rows: int | None = None) -> CCDData:
    """
    Load frames into one cube.

    The other steps take ``source`` directly and read it in chunks. Use this only for
    frames that you want in memory.

    Parameters
    ----------
    source : frames
        A cube (`~astropy.nddata.CCDData`, array, memory map or dask array), a sequence
        or generator of frames, a `~ccdproc.ImageFileCollection`, a path, a folder, a shell
        pattern, a list of paths, or the result of `open_frames`.
    partial : bool, optional
        Take the whole frames of a file that was cut short, instead of raising.
    frame_rows : int, optional
        Rows per frame, for a text export that does not say.

    Returns
    -------
    cube : `~astropy.nddata.CCDData`
        Shape ``(n_frames, ny, nx)``, with the first frame's header and WCS. The cube, and any slice
        of it, keeps the time of each frame.
    """
    stack, seen = open_stack(source, partial=partial, frame_rows=frame_rows), list[Part]()
    stack = stack.mapped(Dithering("Read each pointing on its own, or pass the files to a step."))
    chunk = next(stack.noting(seen).chunks(2**62, with_sigma=True))
    header, wcs = header_and_wcs(stack.first.header, stack.first.wcs)
    data = chunk.data.copy() if isinstance(stack.first, ArrayPart) else chunk.data
    mask, unit = None if chunk.mask is None else chunk.mask.copy(), unit_of(stack.first)
    errors = None if chunk.sigma is None else StdDevUncertainty(chunk.sigma)
    cube = FrameCube(data, uncertainty=errors, mask=mask, unit=unit, meta=header, wcs=wcs)
    if any(map(dither_of, seen)):
        cube.meta[DITHERED] = True, "the WCS of its files differed"
    cube.keep_times(seen, np.asarray(chunk.time), chunk.exposure)
    return cube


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


def _consistent(parts: Iterator[Part], company: Company) -> Iterator[Part]:
    """Read each part's header, and refuse parts that do not belong with those before."""
    for n, part in enumerate(parts):
        company.admit(describe(part))
        part.promised = None
        if n:
            # Only the first header is kept, and thousands would fill the memory.
            part.header = part.wcs = None
        elif isinstance(part.header, Cards):
            with naming_damage(part.name):
                part.header = part.header.parsed()
        yield part
