"""What a TIFF file's metadata says of its pages: which view each one shows, and when."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from emccdproc._utils import FrameNumbers, PerFrame
from emccdproc.io.clock import Clock
from emccdproc.io.parts import Part

CHANNEL, SLICE, POSITION, TIME = "channel", "SLICE", "POSITION", "time"
#: ImageJ's composite images have at most so many channels (MAX_CHANNELS in its CompositeImage).
#: tifffile labels a plain cube's frames as channels, so more nameless ones than this are frames.
MOST_CHANNELS = 7
#: Exposures that differ by less than this share were measured, and are one setting.
_JITTER = 0.01
#: Cameras keep their settings in single precision.
_DIGITS = 7


@dataclass
class Views:
    """Each array has a value for every page."""

    #: The page's place along each axis that the file names. Without TIME, pages are in time order.
    axes: dict[str, PerFrame] = field(default_factory=dict)
    #: The names of channels, by position and channel. A position of None stands for all.
    names: dict[tuple[int | None, int], str] = field(default_factory=dict)
    #: Whether the channels' numbers hold only in this file, so that others are told by their names.
    by_name: bool = False
    #: Whether the metadata gives each page a place of its own along the axes.
    complete: bool = True
    #: Pages that hold an exposure, if not all do.
    real: PerFrame | None = None
    #: Its `middles` and `exposures` are NaN for pages that do not have them.
    clock: Clock | None = None
    #: Clocks that replace it for some positions.
    clocks: dict[int, Clock] = field(default_factory=dict)
    #: Cards by channel. A channel of None stands for all.
    cards: dict[int | None, dict[str, Any]] = field(default_factory=dict)
    #: Pages that the metadata promises.
    promised: int = 0

    def series(self, n_pages: int) -> Iterator[tuple[dict[str, int], FrameNumbers]]:
        """Yield each view with its pages in time order."""
        pages = np.arange(n_pages) if self.real is None else np.flatnonzero(self.real)
        keys = [key for key in (POSITION, SLICE, CHANNEL) if key in self.axes]
        if not pages.size:
            return
        times = self.axes[TIME][pages] if TIME in self.axes else pages
        pages = pages[np.lexsort([times, *(self.axes[key][pages] for key in reversed(keys))])]
        changes = np.zeros(len(pages) - 1, bool)
        for key in keys:
            changes |= np.diff(self.axes[key][pages]) != 0
        for run in np.split(pages, np.flatnonzero(changes) + 1):
            yield {key: int(self.axes[key][run[0]]) for key in keys}, run

    def label(self, part: Part, view: dict[str, int], pages: FrameNumbers) -> None:
        """Enter in a part the view, the settings and the times of its pages."""
        channel, position = view.get(CHANNEL, 0), view.get(POSITION, 0)
        part.channel, part.view = channel, dict(view)
        part.channel_name = self.names.get((position, channel)) or self.names.get((None, channel))
        if self.by_name:
            part.view[CHANNEL] = part.channel_name
        part.header = {**self.cards.get(None, {}), **self.cards.get(channel, {})}
        part.header |= {key: value for key, value in view.items() if key != CHANNEL}
        if (clock := self.clocks.get(position, self.clock)) is None:
            return
        exposures = None
        if clock.exposures is not None and np.isfinite(own := clock.exposures[pages]).any():
            part.header["EXPTIME"], exposures = _nominal(own)
        middles = None if clock.middles is None else clock.middles[pages]
        if middles is not None and not _advance(middles):
            middles = None
        if clock.origin is not None or clock.cycle or middles is not None or exposures is not None:
            part.clock = replace(clock, middles=middles, exposures=exposures)


def _advance(stamps: PerFrame) -> bool:
    """Tell whether stamps are any use, which one value for all frames is not."""
    known = stamps[np.isfinite(stamps)]
    return len(known) == 1 or (len(known) > 1 and bool(np.ptp(known) > 0))


def _nominal(exposures: PerFrame) -> tuple[float, PerFrame | None]:
    """
    Return the exposure that most frames were set to, and each frame's if some had another.

    Darks are grouped by exposure, so the roundest number among measured ones stands for them all.
    """
    known = np.sort(exposures[np.isfinite(exposures)])
    usual = float(known[len(known) // 2])
    other = np.abs(exposures - usual) > _JITTER * usual
    low, high = np.nanmin(exposures[~other]), np.nanmax(exposures[~other])
    rounded = [float(f"{usual:.{digits}g}") for digits in range(1, _DIGITS + 1)]
    nominal = next((value for value in rounded if low <= value <= high), rounded[-1])
    return nominal, np.where(other, exposures, nominal) if other.any() else None


def cannot_tell_views(name: str, cause: str, remedy: str = "Copy it again") -> OSError:
    """Return the error for a file whose pages might be mixed up."""
    return OSError(
        f"{name} {cause}, so its pages cannot be told apart by channel, slice and position. "
        f"{remedy}, or read it with tifffile and pass the frames of one channel as an array."
    )
