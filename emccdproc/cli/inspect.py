"""``emccdproc inspect``: what a folder holds, and how one group of its frames behaved."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import emccdproc
from emccdproc.cli.files import check_outputs
from emccdproc.cli.listing import inventory_lines, log_lines
from emccdproc.cli.run import selection_of, started
from emccdproc.io.folders import frame_files, named_by, natural_key
from emccdproc.io.formats import spool
from emccdproc.io.groups import inventory
from emccdproc.io.selection import Selection
from emccdproc.io.tables import printable


def _contents(path: Path) -> list[Path]:
    return frame_files(path) if path.is_dir() and not spool.recognises(path) else [path]


def _folders_within(folder: Path) -> Iterator[Path]:
    """Yield the folders at any depth, but for hidden ones and links, which may lead in circles."""
    names = [e.name for e in os.scandir(folder) if e.is_dir(follow_symlinks=False)]
    for name in sorted(names, key=natural_key):
        if not name.startswith(".") and os.access(folder / name, os.R_OK | os.X_OK):
            yield folder / name
            yield from _folders_within(folder / name)


def _show(lines: Iterable[str], quiet: bool) -> None:
    try:
        for line in () if quiet else lines:
            print(printable(line), flush=True)
    except BrokenPipeError:
        # A pager has closed, and the rest of what is printed has nowhere to go.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def inspect(arguments: Namespace) -> None:
    """Run ``emccdproc inspect``."""
    selection = Selection.checked(**selection_of(arguments))
    paths = [path for given in arguments.frames for path in named_by(given.expanduser())]
    if wants_log := arguments.output or arguments.plot:
        check_outputs(arguments)
    files = [file.absolute() for path in paths for file in _contents(path)]
    found = inventory(files, selection, arguments.frame_rows)
    _show(inventory_lines(found, selection), arguments.quiet)
    n_groups = len(found.groups)
    for folder in (inner for path in paths if path.is_dir() for inner in _folders_within(path)):
        within = inventory(_contents(folder.absolute()), selection, arguments.frame_rows)
        if within.groups or within.errors:
            _show(["", f"In {folder}:", *inventory_lines(within, selection)], arguments.quiet)
            n_groups += len(within.groups)
    if not n_groups:
        reason = (
            found.errors[0] if found.errors else "Check the path, and any --select or --channel."
        )
        raise ValueError(f"There are no frames to list. {reason}")
    if len(found.groups) != 1:
        if wants_log:
            raise ValueError(
                f"A log is made of one group of frames, and there are {n_groups}. Pick one, with "
                "the options or the folder that the listing gives."
            )
        return
    cut = any(part.promised for part in found.groups[0]) and not arguments.partial
    if wants_log or not (cut or found.errors):
        _log(arguments)


def _log(arguments: Namespace) -> None:
    with started(arguments) as run:
        options = run.given("model", "raw", "overscan", "skip")
        log = run.step(emccdproc.frame_log, "measuring", **options)
    results: dict[Path, Any] = {arguments.output: log} if arguments.output else {}
    if arguments.plot:
        from emccdproc.plotting.frame_log import log_figure

        results[arguments.plot] = log_figure(log)
    against = "against the model" if arguments.model else "calibrated on the frames' own sky"
    run.finish(results, "\n".join([f"Frame log, {against}:", *log_lines(log)]))
