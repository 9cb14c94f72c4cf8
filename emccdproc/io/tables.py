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


def write_table(table: Any, path: Path) -> None:
    """Write a table in the format of its ending. Only ECSV has a type for times."""
    ending, table = path.suffix.lower(), table.copy()
    safe = {".csv": _for_spreadsheets, ".fits": _for_fits, ".ecsv": printable}[ending]
    for name in table.colnames:
        column = table[name]
        if hasattr(column, "isot") and ending != ".ecsv":
            table[name] = np.where(column.mask, "", np.asarray(column.isot))
        elif getattr(column, "dtype", np.dtype(float)).kind == "U":
            texts, places = np.unique(np.asarray(column), return_inverse=True)
            table[name] = column.copy(data=np.array([safe(str(text)) for text in texts])[places])
    if ending == ".fits":
        _write_fits(table, path)
        return
    table.write(text := io.StringIO(), format=f"ascii{ending}")
    path.write_text(text.getvalue(), encoding="utf-8", newline="")
