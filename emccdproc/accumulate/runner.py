"""One pass over a stack: on this thread, on several, or on a dask cluster."""

import functools
import math
import operator
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self, TypeVar

import numpy as np

from emccdproc._utils import FrameNumbers, Image, Shape, check_count
from emccdproc.accumulate.cluster import is_lazy, on_cluster
from emccdproc.io.chunks import Chunk
from emccdproc.io.repeats import marking_repeats
from emccdproc.io.stack import Stack

Total = TypeVar("Total")
#: Adds a chunk to a total, or starts one from None.
Work = Callable[[Chunk, Total | None], Total]
#: Joins two totals. It may change the first, and keep parts of the second.
Merge = Callable[[Total, Total], Total]
Progress = Callable[[int, int | None], object]

_SAMPLES_PER_CHUNK, _MOST_FRAMES = 2**24, 8192
# Each thread holds a chunk and a total, and a few already outrun any disk.
_DEFAULT_THREADS = 4


def block_length(shape: Shape) -> int:
    """Return the frames in a block: those that are measured together, and given to one worker."""
    return max(min(_SAMPLES_PER_CHUNK // math.prod(shape), _MOST_FRAMES), 1)


def part_numbers(block: Chunk, copies: int) -> FrameNumbers:
    """Number the frames by the part of a block that work with so many ``copies`` takes at once."""
    return np.arange(len(block)) // max(_SAMPLES_PER_CHUNK // copies // block.data[0].size, 1)


@dataclass(frozen=True)
class Runner:
    """Where a pass runs, and whom it tells how far it is."""

    threads: int | None = None
    progress: Progress | None = None
    client: Any = None

    def __post_init__(self) -> None:
        if self.threads is not None:
            object.__setattr__(self, "threads", check_count("threads", self.threads))
        if self.progress is not None and not callable(self.progress):
            raise ValueError("progress must be a function of (frames done, frames in all).")
        if self.client is not None and not hasattr(self.client, "compute"):
            raise ValueError("client must be a distributed.Client. Pass Client(address).")

    @property
    def n_threads(self) -> int:
        """The threads that may run on this machine."""
        return self.threads or min(_usable_cores(), _DEFAULT_THREADS)

    def report(self, done: int, n_frames: int | None) -> None:
        """Tell the user how far the pass is."""
        if self.progress is not None:
            self.progress(done, n_frames)

    def in_halves(self) -> tuple[Self, Self]:
        """Return the runners of two passes, which the user sees as the halves of one."""
        shown = 0

        def report(passes_done: int, done: int, n_frames: int | None) -> None:
            nonlocal shown
            if (now := (passes_done * (n_frames or 0) + done) // 2) > shown:
                self.report(shown := now, n_frames)

        first, second = (replace(self, progress=functools.partial(report, n)) for n in (0, 1))
        return first, second

    def total(
        self, stack: Stack, work: Work[Total], wanted: FrameNumbers | None = None, *,
        merge: Merge[Total] = operator.iadd, merge_early: bool = False, before: Image | None = None,
    ) -> Total:  # fmt: skip
        """
        Return the total of ``work`` over all frames, or over the ``wanted`` ones.

        However the pass is shared out, it works on the same blocks, in which frames are marked
        that repeat the one before. The first is compared with ``before``. Each thread keeps one
        total to the end, unless they are to ``merge_early``, after every block.
        """
        size = block_length(stack.shape)
        n_frames = stack.n_frames if wanted is None else len(wanted)
        report = functools.partial(self.report, n_frames=n_frames)
        if stack.n_frames and (self.client is not None or is_lazy(stack)):
            index = np.arange(stack.n_frames) if wanted is None else wanted
            where = self.client, self.threads
            return on_cluster(stack, work, merge, size, index, before, *where, report)
        threads = self.n_threads
        # Closing the reader closes its file, even while the caller holds a traceback.
        with closing(stack.chunks(size, wanted)) as reader:
            chunks = _reported(marking_repeats(reader, before), report)
            if threads > 1 and (n_frames is None or n_frames > size):
                return _in_threads(chunks, work, merge, merge_early, threads)
            total = work(next(chunks), None)
            for chunk in chunks:
                total = work(chunk, total)
            return total


def _reported(chunks: Iterable[Chunk], report: Callable[[int], object]) -> Iterator[Chunk]:
    """Pass the chunks on, and report each once it has been taken."""
    done = 0
    for chunk in chunks:
        done += len(chunk)
        yield chunk
        del chunk
        report(done)


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _in_threads(
    chunks: Iterable[Chunk], work: Work[Total], merge: Merge[Total], merge_early: bool, threads: int
) -> Total:
    """
    Read on the caller's thread, which a camera's driver may insist on.

    Workers never wait for each other, and none has work queued. So after an exception, here or
    in one of them, leaving the pool takes no longer than one chunk.
    """
    running: set[Future[Total]] = set()
    idle: list[Total] = []
    with ThreadPoolExecutor(threads, "emccdproc") as pool:
        _start_threads(pool, threads)
        for chunk in chunks:
            # With a thread to spare this only looks, so that an exception is seen at once.
            done, running = wait(running, 0 if len(running) < threads else None, FIRST_COMPLETED)
            idle += [future.result() for future in done]
            if merge_early and idle:
                idle = [reduce(merge, idle)]
            running.add(pool.submit(work, chunk, idle.pop() if idle and not merge_early else None))
            del chunk
        return reduce(merge, idle + [future.result() for future in running])


def _start_threads(pool: ThreadPoolExecutor, threads: int) -> None:
    """Start them before any has work. A pool does not wait for one whose start Ctrl-C has cut."""
    started = threading.Event()
    try:
        for _ in range(threads):
            pool.submit(started.wait)
    finally:
        started.set()
