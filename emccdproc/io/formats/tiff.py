"""TIFF: plain pages, and those of ImageJ, OME, Micro-Manager, Andor Solis and tifffile."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from emccdproc.io.formats import tiff_grids, tiff_micromanager, tiff_ome
from emccdproc.io.formats.tiff_pages import Pages
from emccdproc.io.formats.tiff_pixels import open_tiff
from emccdproc.io.formats.tiff_views import CHANNEL, Views, cannot_tell_views
from emccdproc.io.parts import Part

_SOLIS_EXPOSURE, _SOLIS_ACCUMULATIONS, _SOLIS_COUNTING = 4876, 4879, 4884
#: Solis has a cycle of accumulations and one of frames, and readers disagree on which is which.
_SOLIS_CYCLES = (4878, 4881)
#: Only this value means photon counting, says Nedelec's tiffread. Solis's tags follow the fields of
#: a SIF header, and there this one is 1 for ordinary frames.
_PHOTON_COUNTING = 9


def parts(path: Path) -> list[Part]:
    """Describe the file's frames, with a part for each channel, slice and stage position."""
    with open_tiff(path) as file:
        pages = Pages(path, file)
        views = _views(pages) if len(pages) else Views()
        views.cards[None] = views.cards.get(None, {}) | _solis_cards(pages)
    found = []
    for view, numbers in views.series(len(pages)):
        found.append(pages.part(numbers))
        views.label(found[-1], view, numbers)
    found = found or [pages.part(np.arange(0))]
    # Nothing says which views the lost pages were of.
    if (promised := max(pages.promised, views.promised)) > len(pages):
        for part in found:
            part.promised = max(part.n_frames + 1, promised // len(found))
    return found


def _views(pages: Pages) -> Views:
    """Return what the best-informed of a file's kinds of metadata says."""
    own = tiff_micromanager.views(pages)
    if own is not None and own.complete:
        return own
    found = tiff_ome.views(pages)
    if found is None:
        # OME's XML is written last, so it is the first thing that a file loses.
        tags = pages.first.descriptions
        lost = any(tag.length and not pages.source.content(tag, 1) for tag in tags)
        if lost and len(pages) > 1 and not pages.blocks:
            raise cannot_tell_views(pages.name, "is cut short, and has lost its description")
        if len(pages) > 1 and any(grid.damaged for _, grid in pages.blocks):
            raise cannot_tell_views(pages.name, "has a description that is damaged")
        found = tiff_grids.views(pages.blocks, len(pages))
    if own is None:
        return found
    if CHANNEL not in found.axes:
        found.names, found.by_name = own.names, own.by_name
    found = replace(found, axes=own.axes | found.axes, real=own.real, cards=own.cards)
    if own.clock is not None and (
        own.clock.middles is not None or not (found.clock or found.clocks)
    ):
        found.clock, found.clocks = own.clock, {}
    return found


def _solis_cards(pages: Pages) -> dict[str, Any]:
    def value(code: int) -> float:
        numbers = pages.source.numbers(pages.first.tags.get(code)).tolist()
        return float(f"{numbers[0]:.7g}") if numbers and math.isfinite(numbers[0]) else 0.0

    cards = {
        "EXPTIME": value(_SOLIS_EXPOSURE),
        # A frame takes at least as long as its accumulations.
        "KCT": max(map(value, _SOLIS_CYCLES)),
        "NUMACC": int(value(_SOLIS_ACCUMULATIONS)),
        "PCNTENLD": value(_SOLIS_COUNTING) == _PHOTON_COUNTING,
    }
    return {key: setting for key, setting in cards.items() if setting > 0}
