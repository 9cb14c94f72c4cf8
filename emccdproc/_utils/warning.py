"""The package's warning."""

import contextlib
import os
import sys
import warnings

# Our context managers put contextlib between the package's own frames.
_OURS = os.path.dirname(os.path.dirname(__file__)) + os.sep, contextlib.__file__


class EMCCDWarning(UserWarning):
    """A result may be wrong. The message names the cause and the remedy."""


EMCCDWarning.__module__ = "emccdproc"


def warn(message: str) -> None:
    """Issue an `EMCCDWarning` that points at the caller's own code."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EMCCDWarning, stacklevel=level)
