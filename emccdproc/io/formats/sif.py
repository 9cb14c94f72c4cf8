"""Andor SIF, through sif-parser."""

import io
from pathlib import Path

from emccdproc.io.parts import Part, camera_part

_CARDS = {
    "EXPTIME": "ExposureTime",
    "KCT": "CycleTime",
    "NUMACC": "AccumulatedCycles",
    "EMGAIN": "GainDAC",
    "READTIME": "PixelReadoutTime",
    "HEAD": "DetectorType",
    "HBIN": "xbin",
    "VBIN": "ybin",
}


class _StrictFile(io.BufferedReader):
    """Raises at the end of the file, where sif-parser would loop for ever."""

    def read(self, size: int | None = -1, /) -> bytes:
        piece = super().read(size if size is None else min(size, 2**24))
        if size and not piece:
            raise EOFError("it ends inside its header")
        return piece


def part(path: Path) -> Part:
    """Describe the file's frames."""
    try:
        # The public np_open allocates whatever the header claims; this only parses it.
        from sif_parser._sif_open import _open
    except ImportError:
        raise OSError(
            f"'{path}' is an Andor SIF file, which needs sif-parser. Install "
            "emccdproc's extra 'all': pip install 'emccdproc[all]'."
        ) from None
    with _StrictFile(io.FileIO(path)) as file:
        try:
            _, (width, height), n_frames, info = _open(file)
        except (ValueError, UnboundLocalError) as error:
            raise EOFError(f"its header cannot be read: {error}") from error
    found = camera_part(path, n_frames, (height, width), info["offset"], "<f4")
    found.header = {key: info[name] for key, name in _CARDS.items() if name in info}
    found.unit = info["DataType"].decode("latin-1")
    return found.limited_to(path.stat().st_size)
