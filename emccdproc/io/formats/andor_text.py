"""
Frames as text: on each line a counter, then pixels.

Solis writes a line for each column of the detector. The exports that labs write for themselves
have a line for each row, and are known by their lack of Solis's settings.
"""

import codecs
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from emccdproc._utils import Cube, warn
from emccdproc.io.formats.solis_settings import LINE_CARD, is_numbered
from emccdproc.io.formats.text_lines import Scan, pixel_lines, pixels_of, scan
from emccdproc.io.parts import Part, Reader


@dataclass
class TextPart(Part):
    """Frames whose lines follow each other, with any other lines between them."""

    path: Path
    encoding: str
    separator: str
    by_columns: bool
    #: Whether it is cut short where Solis's settings would have been.
    doubtful: bool = False

    @contextmanager
    def open(self) -> Iterator[Reader]:
        if self.doubtful:
            warn(
                f"{self.name} is cut short and has no settings, so it is read with a line for each "
                "row. If Solis wrote it, its frames are transposed: export them again."
            )
        per_frame, length = self.shape[::-1] if self.by_columns else self.shape
        position = 0

        def read(start: int, stop: int) -> Cube:
            nonlocal position
            skipped, n_lines = (start - position) * per_frame, (stop - start) * per_frame
            wanted, position = list(islice(lines, skipped, skipped + n_lines)), stop
            if len(wanted) < n_lines:
                raise self.shrank()
            values = pixels_of(self.path, wanted, self.separator).reshape(-1, per_frame, length)
            whole = (values == np.rint(values)).all() and np.abs(values).max() < 2**31
            values = values.swapaxes(1, 2) if self.by_columns else values
            return values.astype(np.int32 if whole else float, order="C")

        with closing(pixel_lines(self.path, self.encoding)) as lines:
            yield read


def part(path: Path, start: bytes, frame_rows: int | None) -> Part | None:
    """Describe the file's frames, or return None if it is no such export."""
    wide = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if b"\0" in start and not wide:
        return None
    encoding = "utf-16" if wide else "utf-8-sig"
    text = scan(path, encoding)
    if not text.n_lines:
        return None
    solis, header = text.settings.are_solis, text.settings.cards()
    per_frame = _columns(path, text, frame_rows) if solis else frame_rows or _rows(path, text)
    n_frames, left_over = divmod(text.n_lines, per_frame)
    shape = (text.length, per_frame) if solis else (per_frame, text.length)
    found = TextPart(
        f"'{path}'", n_frames, shape, path, encoding, text.separator, solis, header=header,
        unit=header.get("BUNIT"), from_camera=True,
    )  # fmt: skip
    # A file of Solis's that has lost its settings would be transposed among the others.
    found.view = {LINE_CARD: header[LINE_CARD]}
    promised = n_frames + (text.cut or left_over > 0)
    if solis:
        # Each file of a series that has one for every frame states the length of the whole.
        alone = promised == 1 and (text.closed or path.stem[-1:].isdigit())
        promised = promised if alone else max(promised, text.settings.series)
        found.clock = text.settings.clock(text.settings.place_of(path) if alone else None)
    elif not (frame_rows or text.per_frame) and n_frames > 1:
        _check_period(found)
    if promised > n_frames:
        # Solis's counter starts again with each frame.
        found.promised, found.doubtful = promised, not solis and text.per_frame is not None
    return found


def _columns(path: Path, text: Scan, frame_rows: int | None) -> int:
    """Return the lines of one frame in Solis text."""
    stated = text.per_frame or text.settings.columns(text.length)
    # The first release took lines for rows, so programs give the lines of a frame as frame_rows.
    # The true rows are a line's pixels, which tells nothing new.
    if frame_rows is not None and frame_rows != text.length:
        if stated in (None, frame_rows):
            return frame_rows
        raise ValueError(
            f"'{path}' has frames of {text.length} rows and {stated} columns, so frame_rows = "
            f"{frame_rows} cannot be right. Leave it out."
        )
    if stated:
        return stated
    if text.cut:
        return text.n_lines + 1
    # Solis's own counter would have started again, but another program may have let it run on.
    series = text.settings.series
    if series > 1 and text.n_lines % series == 0 and not is_numbered(path):
        nearer_to_square = text.n_lines**2 > series * text.length**2
        if nearer_to_square or not text.settings.are_whole:
            return text.n_lines // series
    return text.n_lines


def _rows(path: Path, text: Scan) -> int:
    """Return the lines of one frame in a lab's text, which is square unless it shows otherwise."""
    if text.per_frame is not None:
        return text.per_frame
    if text.cut or text.n_lines % text.length == 0:
        return text.length
    if text.n_lines < 3 * text.length:
        return text.n_lines
    raise _unknown_height(path, f"its {text.n_lines} rows are no whole number of squares")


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
