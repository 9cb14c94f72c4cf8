"""File formats, told apart by their first bytes."""

import os
from collections.abc import Callable
from pathlib import Path

from emccdproc.io.formats import andor_text, fits, npy, ser, sif, spe, spool, tiff
from emccdproc.io.parts import Part, naming_damage

_FITS = (".fits", ".fit", ".fts")
#: Endings of the files that are taken from a folder.
ENDINGS = (
    *(kind + packing for kind in _FITS for packing in ("", ".gz", ".bz2", ".fz")),
    *(".fz", ".sif", ".spe", ".tif", ".tiff", ".ser", ".asc"),
)
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZ": "bzip2"}


def parts_of_file(
    path: Path, frame_rows: int | None, enough: Callable[[Part], bool] | None = None
) -> list[Part]:
    """Describe the frames in a file or a spool folder, without loading them."""
    if path.suffix.lower() == ".sifx":
        path = path.parent
    if os.path.isdir(path):
        with naming_damage(f"'{path}'"):
            return spool.parts(path)
    with path.open("rb") as file:
        start = file.read(spe.HEADER_BYTES)
    if not start:
        raise ValueError(
            f"'{path}' holds nothing. Copy it again, or give partial=True (--partial) to skip it."
        )
    with naming_damage(f"'{path}'"):
        if start.startswith(b"SIMPLE") or start[:2] in _COMPRESSIONS:
            return fits.parts(path, _COMPRESSIONS.get(start[:2]), enough)
        if start.startswith(b"\x93NUMPY"):
            return [npy.part(path)]
        if start.startswith(b"Andor Technology"):
            return [sif.part(path)]
        if start.startswith(b"LUCAM-RECORDER") or path.suffix.lower() == ".ser":
            return [ser.part(path, start)]
        if start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
            return tiff.parts(path)
        if spe.recognises(start) or path.suffix.lower() == ".spe":
            return [spe.part(path, start)]
        if (text := andor_text.part(path, start, frame_rows)) is not None:
            return [text]
    raise ValueError(
        f"'{path}' holds no frames in a format that emccdproc reads: FITS, Andor SIF or "
        "text, Princeton SPE, TIFF, SER or .npy. Convert it, or pass its frames as an array."
    )
