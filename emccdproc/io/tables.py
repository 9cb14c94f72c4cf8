"""Writing tables, so that file names and header text stay text in every format."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

ENDINGS = (".ecsv", ".csv", ".fits")
#: A spreadsheet runs a cell that begins so. In many countries it also begins one at a semicolon.
_FORMULA = re.compile(r"(^|;)(?=[\s\"]*[-+=@])")
#: Astropy takes over a kilobyte for each row that it turns into text, so so many take 30 MB.
_ROWS_AT_ONCE = 20_000
#: The comments and the line of names with which a table of text begins.
_HEADER = re.compile(r"(#.*\n)*.*\n")


def printable(text: str) -> str:
    """Escape line breaks, a terminal's control codes, and bytes of a name that are no text."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _for_spreadsheets(text: str) -> str:
    return _FORMULA.sub(r"\1'", printable(text))


def _for_fits(text: str) -> str:
    return printable(text).encode("ascii", "backslashreplace").decode()


def _write_fits(table: Any, path: Path) -> None:
    # Astropy would drop a unit that the standard does not list, and electrons are among those.
    units = [column.unit for column in table.itercols()]
    for column in table.itercols():
        column.unit = None
    hdu = fits.table_to_hdu(table)
    for column, unit in zip(hdu.columns, units, strict=True):
        column.unit = None if unit is None else str(unit)
    hdu.writeto(path)


def _with_safe_text(table: Any, ending: str) -> Any:
    table = table.copy()
    safe = {".csv": _for_spreadsheets, ".fits": _for_fits, ".ecsv": printable}[ending]
    for name in table.colnames:
        column = table[name]
        if hasattr(column, "isot") and ending != ".ecsv":
            table[name] = np.where(column.mask, "", np.asarray(column.isot))
        elif getattr(column, "dtype", np.dtype(float)).kind == "U":
            texts, places = np.unique(np.asarray(column), return_inverse=True)
            if (escaped := [safe(str(text)) for text in texts]) != texts.tolist():
                table[name] = column.copy(data=np.array(escaped)[places])
    return table


def write_table(table: Any, path: Path) -> None:
    """Write a table in the format of its ending. Only ECSV has a type for times."""
    if (ending := path.suffix.lower()) == ".fits":
        _write_fits(_with_safe_text(table, ending), path)
        return
    with path.open("w", encoding="utf-8", newline="") as file:
        for start in range(0, max(len(table), 1), _ROWS_AT_ONCE):
            block = _with_safe_text(table[start : start + _ROWS_AT_ONCE], ending)
            block.write(text := io.StringIO(), format=f"ascii{ending}")
            file.write(_HEADER.sub("", text.getvalue(), 1) if start else text.getvalue())
