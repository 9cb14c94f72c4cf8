"""The notice that explains why a first run is slow."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event

NOTICE = "emccdproc: compiling for this processor, which takes some seconds the first time."


class _Announcer(event.Listener):
    """Speaks at the first compilation. numba holds a lock, so threads come one at a time."""

    def __init__(self, quiet: bool) -> None:
        self._silent = quiet

    def on_start(self, event: Any) -> None:
        if not self._silent:
            self._silent = True
            print(NOTICE, file=sys.stderr, flush=True)

    def on_end(self, event: Any) -> None:
        pass


@contextmanager
def saying_when_compiling(quiet: bool) -> Iterator[None]:
    """Say once that numba compiles. A kernel that comes from the cache sends no such event."""
    install: Any = event.install_listener
    with install("numba:compile", _Announcer(quiet)):
        yield
