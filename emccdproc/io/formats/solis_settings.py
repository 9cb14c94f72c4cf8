"""The settings that Solis writes above or below the pixels of a text export."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from emccdproc._utils import Header
from emccdproc.io.clock import TRIGGERED, Clock
from emccdproc.io.dialects import lookup, number
from emccdproc.io.instants import Instant, from_text

#: The card that says what each line of the text held. It is "column" in frames from Solis text,
#: which the first release read transposed.
LINE_CARD = "TEXTLINE"

_DATE, _VERSION, _REGION = "Date and Time", "Software Version", "{left,right,bottom,top}"
_SERIES, _TRIGGER = "Number in Kinetics Series", "Trigger Mode"
_NUMBERS = {
    "Exposure Time (secs)": "EXPTIME",
    "Kinetic Cycle Time (secs)": "KCT",
    "Number of Accumulations": "NUMACC",
    _SERIES: "NUMKIN",
    "EM Gain level": "EMGAIN",
    "Horizontal Binning": "HBIN",
    "Horizontal binning": "HBIN",
    "Vertical Binning": "VBIN",
    "Vertical binning": "VBIN",
}
_WORDS = {
    "Output Amplifier": "OUTPTAMP",
    "Pre-Amplifier Gain": "PREAMP",
    "Serial Number": "SERNO",
    "Model": "HEAD",
    "Data Type": "BUNIT",
    "Count Convert Mode": "CNTCVTMD",
    "Spurious Noise Filter Mode": "SPSNFLTR",
    "Spurious Noise Filter": "SPSNFLTR",
    "Photon counted": "PCNTENLD",
    "Data Averaging Filter Mode": "AVGFTRMD",
}
_FLIPS = {"Horizontally flipped": "FLIPX", "Vertically flipped": "FLIPY"}
LABELS = frozenset({_DATE, _VERSION, _REGION, _TRIGGER, *_NUMBERS, *_WORDS, *_FLIPS})
# Any program might write these, so they alone do not make a file Solis's.
_COMMON = {_DATE, _VERSION, _TRIGGER, "Model", "Serial Number", "Data Type"} | {
    label for label in _NUMBERS if label.lower().endswith("binning")
}
# Solis writes English names in every locale.
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_TIME = re.compile(rf"\w+ +({'|'.join(_MONTHS)}) +(\d\d?) +([\d:.,]+) +(\d{{4}})")
# With a file for each frame, Solis adds the frame's number to the name in so many digits.
_DIGITS = 4


class SolisSettings(dict[str, str]):
    """The text after each of the `LABELS` that a file has."""

    @property
    def are_solis(self) -> bool:
        """Whether Solis wrote them."""
        return bool(self.keys() - _COMMON) or self.are_whole

    @property
    def are_whole(self) -> bool:
        """Whether they begin as Solis's do, and are not a few that some program has copied."""
        return _VERSION in self and self._start() is not None

    @property
    def series(self) -> int:
        """The frames in the whole series, or 0 if unknown."""
        return self._count(_SERIES)

    @property
    def column_binning(self) -> int:
        """The detector's columns in one of a frame."""
        return self._count("Horizontal Binning") or self._count("Horizontal binning") or 1

    def _count(self, label: str) -> int:
        return max(int(number(self.get(label)) or 0), 0)

    def _corners(self) -> list[int] | None:
        corners = re.findall(r"[0-9]{1,9}", self.get(_REGION, ""))
        return list(map(int, corners)) if len(corners) == 4 else None

    def columns(self, n_rows: int) -> int | None:
        """Return the columns of the subimage, if one is stated that has so many rows."""
        if (corners := self._corners()) is None:
            return None
        left, right, bottom, top = corners
        width = (right - left + 1) // self.column_binning
        height = (top - bottom + 1) // (self._count("Vertical Binning") or 1)
        return width if height == n_rows and width > 0 else None

    def cards(self) -> dict[str, Any]:
        """Return the settings under the names that Solis's FITS gives them."""
        cards: dict[str, Any] = {}
        for label, text in self.items():
            if label in _NUMBERS and (value := number(text)) is not None:
                cards[_NUMBERS[label]] = int(value) if text.isdigit() else value
            elif label in _WORDS:
                cards[_WORDS[label]] = text
            elif label in _FLIPS:
                cards[_FLIPS[label]] = int(text.lower() == "true")
        cards[LINE_CARD] = "column" if self.are_solis else "row"
        return cards

    def _start(self) -> Instant | None:
        if (match := _TIME.fullmatch(self.get(_DATE, ""))) is None:
            return None
        month, day, time, year = match.groups()
        return from_text(f"{year}-{_MONTHS.index(month) + 1:02}-{int(day):02}T{time}")

    def clock(self, place: int | None) -> Clock:
        """Return a file's times, given its ``place`` from 0 if it is one frame of the series."""
        start, cycle = self._start(), number(self.get("Kinetic Cycle Time (secs)"))
        exposure, middles = number(self.get("Exposure Time (secs)")), None
        cycle = cycle if cycle and cycle > 0 else None
        if place is not None and start is not None and cycle and exposure is not None:
            # Every file has the series' start. Its number keeps its time right if others are gone.
            middles = np.array([place * cycle + exposure / 2])
        # After an external start, the camera keeps its own pace.
        trigger = self.get(_TRIGGER, "").lower()
        triggered = self.series > 1 and "external" in trigger and "start" not in trigger
        return Clock(
            start, cycle, middles, zone_known=start is None, source="Solis start and cycle",
            cycle_doubt=TRIGGERED if triggered else None,
        )  # fmt: skip

    def place_of(self, path: Path) -> int | None:
        """Return the place in the series, from 0, that a file's name gives its one frame."""
        # How Solis numbers a longer series has not been seen.
        if not is_numbered(path) or not 1 < self.series < 10**_DIGITS:
            return None
        # Solis counts from 1, but files that were renamed may count from 0.
        zeroth = path.with_stem(path.stem[:-_DIGITS] + "0" * _DIGITS)
        place = int(path.stem[-_DIGITS:]) - (not zeroth.exists())
        return place if place < self.series else None


def is_numbered(path: Path) -> bool:
    """Tell whether a file is named as Solis names one frame of a series."""
    return re.fullmatch(rf"[0-9]{{{_DIGITS}}}", path.stem[-_DIGITS:]) is not None


def is_solis_text(header: Header) -> bool:
    """Tell whether frames with this header came from Solis text."""
    return bool(lookup(header or {}, LINE_CARD) == "column")
