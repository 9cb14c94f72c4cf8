"""Checking a command's outputs before the work, and writing them all or none after it."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from emccdproc._utils.files import check_target, whole_file
from emccdproc.io.parser import files_in

_FITS = (".fits", ".fit", ".fts", ".fits.gz")
_PICTURES = (".png", ".pdf", ".svg", ".jpg")
_ENDINGS = {
    "output": _FITS,
    "plot": _PICTURES,
    "diagnostics": _PICTURES,
    "save_table": (".ecsv", ".csv", ".fits"),
}


def check_outputs(arguments: Any) -> None:
    """Raise if an output cannot be written, or would replace an input or another output."""
    named = [getattr(arguments, name, None) for name in ("model", "flat", "table")]
    inputs: Iterable[Path] = (file for path in arguments.frames for file in files_in(path))
    taken = {path.resolve() for path in (*inputs, *named) if path is not None}
    for name, endings in _ENDINGS.items():
        if (path := getattr(arguments, name, None)) is None:
            continue
        flag = f"--{name.replace('_', '-')}"
        if path.resolve() in taken:
            raise ValueError(f"{flag} '{path}' is an input or another output. Choose another name.")
        check_target(path, arguments.overwrite, "--overwrite")
        if not path.name.lower().endswith(endings):
            raise ValueError(f"{flag} '{path}' must end in one of {', '.join(endings)}.")
        taken.add(path.resolve())


def write_all(results: Mapping[Path, Any], overwrite: bool) -> None:
    """Write images, models, tables and figures. None appears until all are whole."""
    with ExitStack() as files:
        for path, result in results.items():
            scratch = files.enter_context(whole_file(path, overwrite))
            if hasattr(result, "savefig"):
                result.savefig(scratch, dpi=110)
            elif hasattr(result, "to_hdu"):
                result.to_hdu().writeto(scratch)
            else:
                result.write(scratch)
