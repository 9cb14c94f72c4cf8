"""The package's warning."""

import os
import sys
import warnings

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class EMCCDWarning(UserWarning):
    """A result may be wrong. The message names the cause and the remedy."""


EMCCDWarning.__module__ = "emccdproc"


def warn(message: str) -> None:
    """Issue an `EMCCDWarning` that points at the caller's own code."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EMCCDWarning, stacklevel=level)
