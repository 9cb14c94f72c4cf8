"""A light curve as files, in which every column is scalar and no time loses its microseconds."""

import io
import json
import warnings
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from astropy.utils.exceptions import AstropyUserWarning

from emccdproc.cli.files import cards_beside
from emccdproc.io.provenance import CARDS, clean_copy

#: These let astropy and lightkurve read the times of a FITS table.
_TIME_CARDS = {
    "TIMESYS": ("UTC", "scale of the column time"),
    "MJDREF": (0.0, "[d] the column time is a modified Julian date"),
    "TIMEUNIT": ("d", "unit of the column time"),
}


def curve_files(curve: Any, path: Path) -> dict[Path, Any]:
    """Return what to write for a curve, in the format of the path's ending."""
    table, ending = Table(curve, copy_indices=False), path.suffix.lower()
    table.meta = dict(clean_copy(curve.meta))
    # Readers of CSV and FITS turn an empty flag into a missing value, which is hard to select by.
    table["quality"] = (np.asarray(table["flag"]) != "").astype(np.int16)
    # A CSV's text shows all the digits of a date, and says by itself what it is.
    table["time"].precision = 9
    if ending == ".ecsv":
        # Lightkurve computes with the values of the format, so they must be numbers.
        table["time"].format = "mjd"
        table["flag"] = MaskedColumn(table["flag"])
        table["flag"].info.serialize_method["ecsv"] = "data_mask"
        if "bjd_tdb" in table.colnames:
            table["bjd_tdb"].info.serialize_method["ecsv"] = "jd1_jd2"
        return {path: table}
    if "bjd_tdb" in table.colnames:
        # One float holds a Julian date to 20 microseconds, and a modified one to 0.3.
        dates = table["bjd_tdb"]
        table.replace_column("bjd_tdb", dates.jd * u.d)
        table.add_column(dates.mjd * u.d, table.index_column("bjd_tdb") + 1, "bmjd_tdb")
    if beside := cards_beside(path):
        return {path: table, beside: f"{json.dumps(table.meta, indent=2)}\n".encode()}
    return {path: _as_fits(table)}


def _as_fits(table: Table) -> bytes:
    table.replace_column("time", table["time"].mjd)
    cards, table.meta = table.meta, {}
    with warnings.catch_warnings():
        # FITS has no unit for electrons. Astropy says so, and keeps the unit in comments.
        warnings.filterwarnings("ignore", "The unit .* could not be saved", AstropyUserWarning)
        QTable(table).write(plain := io.BytesIO(), format="fits")
    with fits.HDUList.fromstring(plain.getvalue()) as hdus:
        header = hdus[1].header
        header.update({"EXTNAME": "LIGHTCURVE", **_TIME_CARDS})
        # Only now, since astropy would note a unit in its comments and then fail to make times.
        hdus[1].columns["time"].unit = "d"
        for n, column in enumerate(table.itercols(), 1):
            if column.unit is not None and f"TUNIT{n}" not in header:
                header[f"TCOMM{n}"] = f"in {column.unit}"
        for key, value in cards.items():
            header[key] = value
            # Astropy warns of a comment that does not fit.
            if len(header.cards[key].image.rstrip().ljust(30) + f" / {CARDS.get(key)}") <= 80:
                header.comments[key] = CARDS.get(key, "")
        if "OBJECT" in cards:
            # Lightkurve labels its plots by the primary header.
            hdus[0].header["OBJECT"] = cards["OBJECT"]
        hdus.writeto(whole := io.BytesIO())
    return whole.getvalue()
