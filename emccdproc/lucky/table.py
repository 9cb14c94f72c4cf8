"""The table of frames, which users save, edit and pass back. See ``docs/headers.rst``."""

import codecs
import csv
import io
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from emccdproc._utils import Array, Mask, PerFrame, Positions, Shifts, check_number
from emccdproc.io.formats.solis_settings import is_solis_text
from emccdproc.io.provenance import package_version
from emccdproc.io.stack import Stack
from emccdproc.lucky.options import PEAK, Guiding

FORMAT_VERSION = 1
_COLUMNS = ("frame", "quality", "dy", "dx", "kept")
#: With these and the column 'guide', the measuring can be retraced to undo the false core.
TRACES = ("y", "x", "drift_y", "drift_x", "score")
# The best frame's score. A spreadsheet may then round it to whole numbers.
_BEST_SCORE = 10_000
#: Holds the longest word for why a frame is left out.
REASON = "U10"
_TRUTH = {"true": True, "t": True, "1": True, "false": False, "f": False, "0": False}
# Tables have this since Solis text is read the right way round. The first release's lack it.
_AXES = {"EMAXES": "detector"}
_FITS_STARTS = (b"SIMPLE", b"\x1f\x8b", b"BZh")
_REMEDY = "Pass a table from select_frames, saved as ECSV, CSV or FITS."


@dataclass(frozen=True)
class Measurements:
    """Each frame's (y, x) and quality, which are NaN if it is of no use, and a word for why."""

    position: Positions
    drift: Positions
    quality: PerFrame
    reason: Array
    n_dropped: int


def check_keep(keep: Any) -> float:
    """Return ``keep`` if it is a fraction."""
    fraction = check_number("keep", keep, positive=True)
    if fraction > 1:
        raise ValueError(f"keep is a fraction of the frames, up to 1, got {fraction}. 0.1 is 10%.")
    return fraction


def best(quality: PerFrame, keep: float) -> Mask:
    """Return which frames are the best fraction ``keep``: at least one, and none with NaN."""
    kept = np.zeros(len(quality), bool)
    kept[np.argsort(-quality, kind="stable")[: max(round(keep * len(quality)), 1)]] = True
    return kept & np.isfinite(quality)


def frame_table(found: Measurements, keep: float, guiding: Guiding, chosen: str) -> Table:
    """Return the table of some measurements, which were made on the ``chosen`` kind of guide."""
    seen = np.isfinite(found.quality)
    if not seen.any():
        raise ValueError("No frame has a quality. Check the guide, and any function of your own.")
    shifts = np.where(seen[:, None], found.position[seen].mean(axis=0) - found.position, 0.0)
    meta = {"EMFILE": "frames", "EMFORMAT": FORMAT_VERSION, "EMVERS": package_version()}
    meta.update(EMNMEAS=len(seen), EMALIGN=chosen, EMQUAL=guiding.measure, **_AXES)
    if found.n_dropped:
        meta.update(EMNDROP=found.n_dropped)
    kept = best(found.quality, keep)
    columns = [np.arange(len(seen)), found.quality, *shifts.T, kept]
    columns += [_reasons(found.reason, kept, "quality"), *found.position.T, *found.drift.T]
    # Users may put a quality of their own in place of ours, so the correction has its own copy.
    top = np.nanmax(found.quality) if guiding.measure == PEAK else 0.0
    columns.append(found.quality * (_BEST_SCORE / top if top > 0 else np.nan))
    # A column, since a CSV file loses the metadata.
    columns.append(np.full(len(seen), guiding.text(chosen)))
    return Table(columns, names=(*_COLUMNS, "reason", *TRACES, "guide"), meta=meta)


def _reasons(known: Array, kept: Mask, otherwise: str) -> Array:
    return np.where(kept, "", np.where(known == "", otherwise, known))


def _words(table: Table, name: str) -> Array:
    return np.char.strip(np.ma.filled(np.ma.array(table[name]).astype(str), "")).view(np.ndarray)


def _read(path: str | os.PathLike[str]) -> Table:
    if not os.path.isfile(path := os.path.expanduser(path)):
        raise FileNotFoundError(f"There is no table '{path}'. Check the path.")
    content = Path(path).read_bytes()
    try:
        if content.startswith(_FITS_STARTS):
            return Table.read(os.fspath(path), format="fits")
        # A spreadsheet may change the encoding, the separator and the names' case.
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        lines = content.decode("utf-16" if wide else "utf-8-sig", "replace").splitlines() or [""]
        if lines[0].startswith("# %ECSV"):
            return Table.read(lines, format="ascii.ecsv")
        rows = [lines[0].lower(), *(line for line in lines[1:] if line.strip(",;\t "))]
        cells = csv.reader(rows, delimiter=max(",;\t", key=lines[0].count))
        # Astropy would run tabs together, and move the cells after an empty one.
        csv.writer(text := io.StringIO()).writerows(cells)
        return _without_decimal_commas(Table.read(text.getvalue().splitlines(), format="ascii.csv"))
    except (ValueError, OSError, EOFError, csv.Error) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"'{path}' cannot be read as a table ({reason}). {_REMEDY}") from None


def _without_decimal_commas(table: Table) -> Table:
    numeric = [table[name] for name in (*_COLUMNS[:4], *TRACES) if name in table.colnames]
    texts = [np.ma.filled(column.astype(str), "nan") for column in numeric]
    # Beside decimal points, a comma parts thousands, and is left for the checks to refuse.
    if len(table) and not any("." in value for text in texts for value in text):
        for column, text in zip(numeric, texts, strict=True):
            table[column.name] = np.char.replace(text, ",", ".")
    return table


def _numbers(table: Table, name: str) -> Array:
    try:
        return np.ma.filled(np.ma.array(table[name], float), np.nan).view(np.ndarray)
    except ValueError as error:
        raise ValueError(f"The table's column '{name}' must hold numbers: {error}.") from None


def checked_table(source: Any, stack: Stack, keep: float | None) -> Table:
    """Return a checked copy of the user's table, selected anew if ``keep`` is given."""
    n_frames = stack.n_frames
    table = _read(source) if isinstance(source, str | os.PathLike) else source
    if not isinstance(table, Table):
        raise ValueError(f"table is a {type(table).__name__}. {_REMEDY}")
    if missing := [name for name in _COLUMNS if name not in table.colnames]:
        raise ValueError(f"The table has no column {', '.join(missing)}. {_REMEDY}")
    if table.meta.get("EMFORMAT", 1) > FORMAT_VERSION:
        raise ValueError(
            f"The table has format {table.meta['EMFORMAT']}, and this emccdproc reads up to "
            f"{FORMAT_VERSION}. Upgrade emccdproc."
        )
    frame, quality, dy, dx = (_numbers(table, name) for name in _COLUMNS[:4])
    if not (np.isfinite(frame) & (frame >= 0) & (frame == np.rint(frame))).all():
        raise ValueError("The table's frames must be whole numbers from 0. Mend that column.")
    if len(np.unique(frame)) < len(frame):
        raise ValueError("The table lists a frame twice. Remove one of the rows.")
    measured = table.meta.get("EMNMEAS", n_frames)
    if n_frames is not None and (measured != n_frames or frame.max(initial=0) >= n_frames):
        raise ValueError(
            f"The table is for {max(measured, int(frame.max(initial=0)) + 1)} frames, but there "
            f"are {n_frames}. Pass the frames that were measured."
        )
    if keep is None:
        # A text format without types gives back words.
        words = [str(value).strip().lower() for value in table["kept"]]
        if unknown := set(words) - set(_TRUTH):
            raise ValueError(f"The table's 'kept' must be True or False, got {min(unknown)!r}.")
        kept = np.array([_TRUTH[word] for word in words], bool)
    else:
        kept = best(quality, keep)
    if not kept.any():
        raise ValueError("The table keeps no frame. Set 'kept' for some, or pass keep.")
    if not np.isfinite(dy + dx)[kept].all():
        raise ValueError("The table keeps a frame that has no shift. Fill it in, or drop the row.")
    meta = dict(table.meta)
    from_first_release = meta.get("EMFILE") == "frames" and not _AXES.keys() <= meta.keys()
    if from_first_release and is_solis_text(stack.first.header):
        dy, dx, meta = dx, dy, meta | _AXES
    checked = Table([frame.astype(int), quality, dy, dx, kept], names=_COLUMNS, meta=meta)
    if "reason" in table.colnames:
        otherwise = "user" if keep is None else "quality"
        checked["reason"] = _reasons(_words(table, "reason"), kept, otherwise)
    if "guide" in table.colnames:
        checked.update({name: _numbers(table, name) for name in TRACES if name in table.colnames})
        checked["guide"] = _words(table, "guide")
        checked.meta.setdefault("EMALIGN", str(checked["guide"][kept][0]).partition(" ")[0])
    return checked


def guide_text(table: Table) -> str | None:
    """Return how the frames of a checked table were guided, unless the first release made it."""
    if "guide" not in table.colnames:
        return None
    if len(texts := set(table["guide"][table["kept"]].tolist())) > 1:
        raise ValueError(
            "The table's frames were measured on different guides. Stack those of each guide on "
            "their own, or pass skip='false_core'."
        )
    return str(texts.pop())


def shifts_of(table: Table, n_frames: int) -> Shifts:
    """Return a shift for every frame. Those without one get the mean, which sets the WCS."""
    listed = np.column_stack([table["dy"], table["dx"]])
    known = np.isfinite(listed).all(axis=1)
    shifts = np.tile(listed[known].mean(axis=0), (n_frames, 1))
    shifts[table["frame"][known]] = listed[known]
    return shifts
