"""The progress bar."""

import sys
import time

_WIDTH = 30
_PATIENCE = 1.0


class ProgressBar:
    """Appears once work has taken a second. In a log it takes a line now and then."""

    def __init__(self, label: str) -> None:
        self._label, self._live = label, sys.stderr.isatty()
        self._next, self._shown = time.monotonic() + _PATIENCE, False

    def __call__(self, done: int, total: int | None) -> None:
        finished = done == total
        if not (self._shown if finished else time.monotonic() >= self._next):
            return
        filled = _WIDTH * done // total if total else 0
        bar = f"{self._label} [{'#' * filled:{_WIDTH}}] {done}/{total or '?'} frames"
        start, end = ("\r", "\n" * finished) if self._live else ("", "\n")
        print(start + bar, end=end, file=sys.stderr, flush=True)
        self._next, self._shown = time.monotonic() + (0.1 if self._live else 10), not finished
