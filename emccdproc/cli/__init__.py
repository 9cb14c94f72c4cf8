"""The command line. Only a command that runs imports anything heavy."""

import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from emccdproc.cli.arguments import parser


def _one_line(message: object) -> str:
    text = " ".join(str(message).split())
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _showing_each_once() -> Callable[..., None]:
    """Python forgets the warnings that it has shown whenever a library touches its filters."""
    shown = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := _one_line(message)) not in shown:
            shown.add(text)
            print(f"emccdproc: warning: {text}", file=sys.stderr)

    return show


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Let a `kill` unwind as Ctrl-C does, so that scratch files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = parser().parse_args(argv)
    try:
        with _termination_as_interrupt(), warnings.catch_warnings():
            warnings.simplefilter("default", import_module("emccdproc").EMCCDWarning)
            name = arguments.command.replace("-", "_")
            command = getattr(import_module(f"emccdproc.cli.{name}"), name)
            # After the import, since astropy installs a handler of its own.
            warnings.showwarning = _showing_each_once()
            from emccdproc.cli.compiling import saying_when_compiling

            with saying_when_compiling(getattr(arguments, "quiet", False)):
                command(arguments)
    except (ValueError, OSError) as error:
        print(f"emccdproc: error: {_one_line(error)}", file=sys.stderr)
        return 1
    except MemoryError:
        print("emccdproc: error: out of memory. Use fewer --threads.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("emccdproc: interrupted; no file is left half-written.", file=sys.stderr)
        return 130
    return 0
