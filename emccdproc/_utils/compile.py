"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Serial and GIL-free: numba's own thread pools do not survive forks or host threads.
# Full fastmath would remove the tests for NaN, which marks a missing sample.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: _Function) -> _Function:
    """
    Compile ``function``, cached where a cache can be written.

    The cache does not notice changes in other files, so a kernel may call only
    kernels of its own module. After a change to ``lanes.py``, delete the caches.
    """
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(_Function, numba.njit(**_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """Compile a kernel's helper into its callers, so that their loops vectorise."""
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


def borrowing(function: _Function) -> _Function:
    """Compile a helper that allocates nothing, so that it need not count references."""
    return cast(_Function, numba.njit(**{**_OPTIONS, "_nrt": False})(function))
