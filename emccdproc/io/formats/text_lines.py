"""The lines of a text export: a counter and then pixels, or else a setting."""

import re
from collections.abc import Generator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from emccdproc._utils import Array
from emccdproc.io.formats.solis_settings import LABELS, SolisSettings

_LONGEST_LINE = 2**20
# A file with no pixels in so many lines is something else.
_LONGEST_PREAMBLE = 1000
_PIXELS = re.compile(r'([-+]?\d+)(?:[.,]0*(?="?[;\t])|\.0*)?"? *([,;\t ])[ "]*[-+]?\d[^:]*$')
_PADDING = ' \t\r\n,;"\x1a\ufeff'
_AGAIN = "Export the frames again."

#: A line's number in its file, and its text.
Line = tuple[int, str]


def _lines(path: Path, encoding: str) -> Generator[Line, None, None]:
    with path.open(encoding=encoding, errors="replace") as file:
        yield from enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1)


def pixel_lines(path: Path, encoding: str) -> Generator[Line, None, None]:
    """Yield the lines that hold pixels."""
    for index, raw in _lines(path, encoding):
        if _PIXELS.match(line := raw.strip(_PADDING)):
            yield index, line


def _plain(line: str, separator: str) -> str:
    """Return a line without quotes and decimal commas."""
    line = line.replace('"', "")
    return line if separator == "," else line.replace(",", ".")


def pixels_of(path: Path, lines: list[Line], separator: str) -> Array:
    """Return the numbers after the counter, a row for each line."""
    plain, delimiter = [_plain(line, separator) for _, line in lines], separator.strip(" ") or None
    try:
        return np.loadtxt(plain, delimiter=delimiter, comments=None, ndmin=2)[:, 1:]
    except ValueError:
        # This way is slower, but it tells which line of the file is at fault.
        rows = []
        for (index, _), line in zip(lines, plain, strict=True):
            try:
                rows.append(np.array(line.split(delimiter)[1:], float))
            except ValueError as error:
                raise ValueError(f"'{path}', line {index}: {error}. {_AGAIN}") from None
        return np.array(rows)


@dataclass
class Scan:
    """What one pass over the text finds."""

    #: The whole lines of pixels, and the pixels in each.
    n_lines: int = 0
    length: int = 0
    separator: str = ","
    #: The lines of a frame, if the counter starts again or other lines come between frames.
    per_frame: int | None = None
    #: Whether the text ends within a line.
    cut: bool = False
    settings: SolisSettings = field(default_factory=SolisSettings)
    #: Whether settings follow the pixels, which shows that no pixels were cut off.
    closed: bool = False


def scan(path: Path, encoding: str) -> Scan:
    """Go through the text once, and raise if a line is missing or of another length."""
    found, counter, gap, short, closes = Scan(), _Counter(path), None, None, False
    for index, raw in _lines(path, encoding):
        line = raw.strip(_PADDING)
        if (pixels := _PIXELS.match(line)) is None:
            label, _, value = " ".join(line.split()).partition(":")
            if label in LABELS:
                # A spectrograph's serial number comes after the camera's.
                found.settings.setdefault(label, value.strip(' \t,;"'))
                found.closed = found.n_lines > 0
            if index > _LONGEST_PREAMBLE and not found.n_lines:
                break
            # A blank line after every line is double spacing, not a break between frames.
            gap = gap or found.n_lines
            found.cut |= bool(found.n_lines and not raw.endswith("\n") and line.isdigit())
            continue
        separator = found.separator = found.separator if found.n_lines else pixels[2]
        length = line.count(separator) if separator != " " else len(line.split()) - 1
        if not found.n_lines:
            found.length, closes = length, raw.rstrip("\n").endswith(separator)
        counter.follow(found, index, int(pixels[1]), after_gap=(gap or 0) > 2)
        if short or length > found.length:
            raise ValueError(
                f"'{path}', line {short or index}: not the {found.length} pixels of the first "
                f"line. {_AGAIN}"
            )
        # Solis ends each line with a separator, without which the last number may lack digits.
        torn = closes and raw[-1].isdigit() and found.settings.are_solis
        short = index if length < found.length or torn else None
        found.n_lines, found.closed, gap = found.n_lines + (short is None), False, None
    found.cut |= short is not None
    counter.finish(found.settings)
    return found


@dataclass
class _Counter:
    """Follows the first number of each line, which shows where frames end and lines are lost."""

    path: Path
    first: int = 0
    last: int = 0
    step: int = 0
    #: Faults that can be judged only once it is known who wrote the file.
    wide_step: str = ""
    other_start: str = ""

    def follow(self, found: Scan, index: int, value: int, *, after_gap: bool) -> None:
        last, self.last = self.last, value
        if not found.n_lines:
            self.first = value
            return
        if found.per_frame is None and (value <= last or after_gap):
            found.per_frame = found.n_lines
        if found.per_frame and found.n_lines % found.per_frame == 0:
            if value not in (self.first, last + (self.step or 1)):
                self.other_start = self.other_start or self._fault(index, last)
            return
        if not self.step:
            self.step, self.wide_step = max(value - last, 1), self._fault(index, last)
        if value != last + self.step:
            raise ValueError(self.wide_step if self.step > 1 else self._fault(index, last))

    def finish(self, settings: SolisSettings) -> None:
        # The counter of binned columns may be their place on the detector.
        if self.step > 1 and not (settings.are_solis and self.step == settings.column_binning):
            raise ValueError(self.wide_step)
        if self.other_start and settings.are_solis:
            raise ValueError(self.other_start)

    def _fault(self, index: int, last: int) -> str:
        return (
            f"'{self.path}', line {index}: number {self.last} follows number {last}, so a line is "
            f"missing or unreadable. {_AGAIN}"
        )
