"""The package's warning."""

import contextlib
import contextvars
import os
import sys
import warnings
from collections.abc import Iterator

# Our context managers put contextlib between the package's own frames.
_OURS = os.path.dirname(os.path.dirname(__file__)) + os.sep, contextlib.__file__

# Python's own filters are shared by all threads, so they cannot silence one call.
_SILENCED = contextvars.ContextVar("silenced", default=False)


class EMCCDWarning(UserWarning):
    """A result may be wrong. The message names the cause and the remedy."""


EMCCDWarning.__module__ = "emccdproc"


def warn(message: str) -> None:
    """Issue an `EMCCDWarning` that points at the caller's own code."""
    if _SILENCED.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EMCCDWarning, stacklevel=level)


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    """Silence `warn` on this thread."""
    token = _SILENCED.set(True)
    try:
        yield
    finally:
        _SILENCED.reset(token)


class WarnsOnce:
    """For a check that sees many parts, and reports only the first that is at fault."""

    _warned = False

    def warn(self, message: str) -> None:
        """Issue the warning, unless this check has given one."""
        if not self._warned:
            self._warned = True
            warn(message)
