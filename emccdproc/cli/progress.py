"""The progress bar."""

import sys
import time

_WIDTH = 30
_PATIENCE = 1.0


class ProgressBar:
    """
    Appears once work has taken a second. In a log it takes a line now and then.

    A count that starts again is a further pass, and is named so.
    """

    def __init__(self, label: str) -> None:
        self._label, self._live = label, sys.stderr.isatty()
        self._next, self._shown = time.monotonic() + _PATIENCE, False
        self._done, self._pass = 0, 1

    def __call__(self, done: int, total: int | None) -> None:
        self._done, self._pass = done, self._pass + (done < self._done)
        finished = done == total
        if not (self._shown if finished else time.monotonic() >= self._next):
            return
        filled = _WIDTH * done // total if total else 0
        label = self._label + f", pass {self._pass}" * (self._pass > 1)
        bar = f"{label} [{'#' * filled:{_WIDTH}}] {done}/{total or '?'} frames"
        start, end = ("\r", "\n" * finished) if self._live else ("", "\n")
        print(start + bar, end=end, file=sys.stderr, flush=True)
        self._next, self._shown = time.monotonic() + (0.1 if self._live else 10), not finished
