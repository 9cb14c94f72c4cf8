"""Andor's text export: on each line a row counter, then the row's pixels."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from emccdproc._utils import Array, Cube
from emccdproc.io.parts import Part, Reader

_LONGEST_LINE = 2**20
_ROW = re.compile(r'"?([-+]?\d+)(?:[.,]0*(?="?[;\t])|\.0*)?"? *([,;\t ])[ "]*[-+]?\d[^:]*$')
_CARDS = {
    "Exposure Time (secs)": "EXPTIME",
    "Kinetic Cycle Time (secs)": "KCT",
    "Number of Accumulations": "NUMACC",
    "Number in Kinetics Series": "NUMKIN",
    "Output Amplifier": "OUTPTAMP",
    "EM Gain level": "EMGAIN",
    "Pre-Amplifier Gain": "PREAMP",
    "Serial Number": "SERNO",
    "Model": "HEAD",
    "Data Type": "BUNIT",
    "Count Convert Mode": "CNTCVTMD",
    "Spurious Noise Filter Mode": "SPSNFLTR",
    "Photon counted": "PCNTENLD",
    "Data Averaging Filter Mode": "AVGFTRMD",
}


def _lines(path: Path, encoding: str) -> Iterator[tuple[int, str, bool]]:
    """Yield each line's number, its text, and whether a line break follows."""
    with path.open(encoding=encoding, errors="replace") as file:
        for index, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1):
            yield index, line.strip(" \t\r\n,;\x1a\ufeff"), line.endswith("\n")


def _fields(line: str, separator: str) -> list[str]:
    line = line.replace('"', "")
    if separator == ",":
        return line.split(",")
    return line.replace(",", ".").split(separator if separator != " " else None)


@dataclass
class TextPart(Part):
    """Frames whose rows follow each other, with any other lines between them."""

    path: Path
    encoding: str
    separator: str

    @contextmanager
    def open(self) -> Iterator[Reader]:
        lines = _lines(self.path, self.encoding)
        rows = ((index, line) for index, line, _ in lines if _ROW.match(line))
        position = 0

        def read(start: int, stop: int) -> Cube:
            nonlocal position
            height = self.shape[0]
            wanted = islice(rows, (start - position) * height, (stop - position) * height)
            position = stop
            values = np.array([self._numbers(*row) for row in wanted])
            whole = (values == np.rint(values)).all() and np.abs(values).max() < 2**31
            return values.astype(np.int32 if whole else float).reshape(-1, *self.shape)

        try:
            yield read
        finally:
            lines.close()  # type: ignore[attr-defined]

    def _numbers(self, index: int, line: str) -> Array:
        try:
            return np.array(_fields(line, self.separator)[1:], float)
        except ValueError as error:
            raise ValueError(
                f"{self.name}, line {index}: {error}. Export the frames again."
            ) from None


@dataclass
class _Scan:
    """What one pass over the text finds."""

    rows: int = 0
    width: int = 0
    separator: str = ","
    height: int | None = None
    cut: bool = False


def _scan(path: Path, encoding: str, header: dict[str, str]) -> _Scan:
    scan, last, gap, short = _Scan(), 0, None, None
    for index, line, ended in _lines(path, encoding):
        row = _ROW.match(line)
        if row is None:
            label, _, value = line.strip('"').partition(":")
            if label in _CARDS:
                header.setdefault(_CARDS[label], value.strip(' \t,;"'))
            if index > 1000 and not scan.rows:
                break
            # A blank line after every row is double spacing, not a break between frames.
            gap = gap or (scan.rows if scan.rows > 1 else None)
            scan.cut |= bool(scan.rows and not ended and line.isdigit())
            continue
        counter = int(row[1])
        if not scan.rows:
            scan.separator, scan.width = row[2], len(_fields(line, row[2])) - 1
        elif scan.height is None and (counter <= last or (gap or 0) > 2):
            scan.height = scan.rows
        if scan.rows and counter != last + 1 and scan.rows % (scan.height or scan.rows + 1):
            raise ValueError(
                f"'{path}', line {index}: row {counter} follows row {last}, so a line is "
                "missing or unreadable. Export the frames again."
            )
        width = len(_fields(line, scan.separator)) - 1
        if short or width > scan.width:
            raise ValueError(
                f"'{path}', line {short or index}: not the {scan.width} pixels of the first "
                "row. Export the frames again."
            )
        short = index if width < scan.width else None
        scan.rows, last, gap = scan.rows + (short is None), counter, None
    scan.cut |= short is not None
    return scan


def _height(path: Path, scan: _Scan, header: dict[str, str]) -> int:
    if scan.height is not None:
        return scan.height
    series = header.get("NUMKIN", "")
    if series.isdigit() and int(series) and not scan.cut and scan.rows % int(series) == 0:
        return scan.rows // int(series)
    if scan.rows < 3 * scan.width and scan.rows % scan.width and not scan.cut:
        return scan.rows
    if scan.rows % scan.width and not scan.cut:
        raise _unknown_height(path, f"its {scan.rows} rows are no whole number of squares")
    return scan.width


def _unknown_height(path: Path, reason: str) -> ValueError:
    return ValueError(
        f"'{path}' does not say where its frames end, and {reason}. It may be cut short. "
        "Read it with read_frames(path, frame_rows=...) or pass --frame-rows."
    )


def _check_period(found: TextPart) -> None:
    """Raise if the rows repeat with another period than that of square frames."""
    height = found.shape[0]
    with found.open() as read:
        means = read(0, min(found.n_frames, 4096 // height + 8)).mean(axis=2).ravel()
    lags = np.arange(2, min(len(means) // 3, 1025))
    if height not in lags:
        return
    mismatch = np.array([np.var(means[lag:] - means[:-lag]) for lag in lags])
    margin = 2 + 20 / np.sqrt(len(means))
    if mismatch[lags == height][0] > margin * mismatch.min():
        period = lags[np.argmax(mismatch < 1.3 * mismatch.min())]
        raise _unknown_height(found.path, f"its rows repeat after {period}, not {height}")


def part(path: Path, start: bytes, frame_rows: int | None) -> Part | None:
    """Describe the file's frames, or return None if it is no such export."""
    wide = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if b"\0" in start and not wide:
        return None
    encoding = "utf-16" if wide else "utf-8-sig"
    header: dict[str, str] = {}
    scan = _scan(path, encoding, header)
    if not scan.rows:
        return None
    height = frame_rows or _height(path, scan, header)
    found = TextPart(
        f"'{path}'", scan.rows // height, (height, scan.width), path, encoding,
        scan.separator, header=header, unit=header.get("BUNIT"), from_camera=True,
    )  # fmt: skip
    series = header.get("NUMKIN", "")
    promised = found.n_frames + (scan.cut or scan.rows % height > 0)
    promised = max(promised, int(series) if series.isdigit() and scan.height else 0)
    found.promised = promised if promised > found.n_frames else None
    if not (frame_rows or scan.height or series) and found.n_frames > 1:
        _check_period(found)
    return found
