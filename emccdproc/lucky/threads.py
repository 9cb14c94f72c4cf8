"""Sharing out work on frames that are in memory, which a pass over one block cannot."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from emccdproc._utils import Shape
from emccdproc.accumulate.runner import Runner, block_length

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def spare_threads(runner: Runner, shape: Shape, n_frames: int | None) -> int:
    """Return the threads that the work on each block of a pass may use."""
    one_block = n_frames is not None and n_frames <= block_length(shape)
    return runner.n_threads if one_block and runner.client is None else 1


def each(work: Callable[[Item], Answer], items: Iterable[Item], threads: int) -> list[Answer]:
    """Return what ``work`` gives for each item, in their order."""
    if threads == 1:
        return list(map(work, items))
    pool = ThreadPoolExecutor(threads, "emccdproc")
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)
