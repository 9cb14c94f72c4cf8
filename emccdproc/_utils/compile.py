"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Serial and GIL-free: numba's own thread pools do not survive forks or host threads.
# Full fastmath would remove the tests for NaN, which marks a missing sample.
# No kernel is called from C, and a wrapper for that takes time to compile.
_OPTIONS: dict[str, Any] = {
    "nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True
}  # fmt: skip


def _cached(function: _Function, **options: Any) -> _Function:
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS | options)(function))
    except RuntimeError:
        return cast(_Function, numba.njit(**_OPTIONS | options)(function))


def kernel(function: _Function) -> _Function:
    """
    Compile ``function``, cached where a cache can be written.

    The cache does not notice changes in other files, so a kernel may call only
    kernels of its own module. After a change to ``lanes.py``, delete the caches.
    """
    return _cached(function)


def inlined(function: _Function) -> _Function:
    """Compile a kernel's helper into its callers, so that their loops vectorise."""
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


def borrowing(function: _Function) -> _Function:
    """
    Compile a `kernel` that makes no array and returns none.

    It need not count references, so it compiles sooner, and its views cost nothing.
    """
    return _cached(function, _nrt=False)


def summing(function: _Function) -> _Function:
    """Compile a `borrowing` kernel whose sums may be added in any order, so that they vectorise."""
    return _cached(function, _nrt=False, fastmath={"contract", "reassoc"})
