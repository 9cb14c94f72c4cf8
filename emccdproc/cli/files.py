"""Checking a command's outputs before the work, and writing them all or none after it."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from emccdproc._utils.files import check_target, whole_file
from emccdproc.io import tables
from emccdproc.io.folders import files_in, is_ours
from emccdproc.io.parts import NoFramesError
from emccdproc.io.sources import Source
from emccdproc.io.stack import Stack

_FITS = (".fits", ".fit", ".fts", ".fits.gz")
_PICTURES = (".png", ".pdf", ".svg", ".jpg")
_ENDINGS = {
    "output": _FITS,
    "plot": _PICTURES,
    "diagnostics": _PICTURES,
    "save_table": tables.ENDINGS,
    "contrast": tables.ENDINGS,
}


def cards_beside(table: Path) -> Path | None:
    """Return the file for the header of a table, if it is a CSV, which has no place for one."""
    return table.with_name(f"{table.name}.json") if table.suffix.lower() == ".csv" else None


def _outputs(arguments: Any) -> Iterator[tuple[str, Path, tuple[str, ...]]]:
    """Yield the flag, the path and the possible endings of each output that was asked for."""
    for name, endings in _ENDINGS.items():
        if (path := getattr(arguments, name, None)) is not None:
            is_table = name == "output" and arguments.command in ("inspect", "curve", "binary")
            yield f"--{name.replace('_', '-')}", path, tables.ENDINGS if is_table else endings
    if arguments.command == "curve" and (path := cards_beside(arguments.output)):
        yield "The header of --output", path, (path.suffix,)


def _clash(flag: str, path: Path) -> ValueError:
    return ValueError(f"{flag} '{path}' is an input or another output. Choose another name.")


def _is_earlier_output(path: Path) -> bool:
    return all(isinstance(part, NoFramesError) or is_ours(part) for part in Source().in_file(path))


def check_outputs(arguments: Any) -> None:
    """Raise if an output cannot be written, or would replace an input or another output."""
    named = [getattr(arguments, name, None) for name in ("model", "flat", "table")]
    taken = {path.resolve() for path in named if path is not None}
    for flag, path, endings in _outputs(arguments):
        # Raw files are safe even if they are not selected. Our own may lie among them.
        among_frames = path.is_file() and any(
            path.samefile(file) for given in arguments.frames for file in files_in(given)
        )
        if path.resolve() in taken or (among_frames and not _is_earlier_output(path)):
            raise _clash(flag, path)
        check_target(path, arguments.overwrite, "--overwrite")
        if not path.name.lower().endswith(endings):
            raise ValueError(f"{flag} '{path}' must end in one of {', '.join(endings)}.")
        taken.add(path.resolve())


def check_not_read(arguments: Any, stack: Stack) -> None:
    """Raise if an output would replace a result of ours that is itself taken as frames."""
    for flag, path, _ in _outputs(arguments):
        results = stack.parts if path.is_file() and is_ours(stack.first) else ()
        if any(path.samefile(part.plain_name) for part in results):
            raise _clash(flag, path)


def write_all(results: Mapping[Path, Any], overwrite: bool) -> None:
    """Write images, models, tables, figures and bytes. None appears until all are whole."""
    with ExitStack() as files:
        for path, result in results.items():
            scratch = files.enter_context(whole_file(path, overwrite))
            if hasattr(result, "savefig"):
                result.savefig(scratch, dpi=110)
            elif hasattr(result, "to_hdu"):
                result.to_hdu().writeto(scratch)
            elif hasattr(result, "colnames"):
                tables.write_table(result, scratch)
            elif isinstance(result, bytes):
                scratch.write_bytes(result)
            else:
                result.write(scratch)
