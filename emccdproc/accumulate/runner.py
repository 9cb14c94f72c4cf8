"""One pass over a stack: on this thread, on several, or on a dask cluster."""

from __future__ import annotations

import math
import os
import queue
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import reduce
from operator import iadd
from typing import Any, TypeVar

import numpy as np

from emccdproc._utils.types import Array
from emccdproc._utils.validators import check_count
from emccdproc.io.parts import ArrayPart, Part
from emccdproc.io.stack import Chunk, Stack

Total = TypeVar("Total")
#: Adds a chunk to a total, or starts one from None. Totals must support ``+=``.
Work = Callable[[Chunk, Total | None], Total]
Progress = Callable[[int, int | None], object]

_SAMPLES_PER_CHUNK = 2**24
# Each thread holds a chunk and a total, and a few already outrun any disk.
_DEFAULT_THREADS = 4
_TASKS_PER_THREAD = 4


def chunk_length(shape: tuple[int, int], multiple: int = 1, copies: int = 1) -> int:
    """Return the frames per chunk, fewer for work that makes ``copies`` of one."""
    frames = min(_SAMPLES_PER_CHUNK // copies // math.prod(shape), 8192)
    return max(frames // multiple, 1) * multiple


@dataclass(frozen=True)
class Runner:
    """Where a pass runs, and whom it tells how far it is."""

    threads: int | None = None
    progress: Progress | None = None
    client: Any = None

    def __post_init__(self) -> None:
        if self.threads is not None:
            check_count("threads", self.threads)
        if self.progress is not None and not callable(self.progress):
            raise ValueError("progress must be a function of (frames done, frames in all).")
        if self.client is not None and not hasattr(self.client, "compute"):
            raise ValueError("client must be a distributed.Client. Pass Client(address).")

    def total(
        self, stack: Stack, work: Work[Total], size: int, wanted: Array | None = None
    ) -> Total:
        """
        Return the total of ``work`` over all frames, or over the ``wanted`` ones.

        However the pass is shared out, chunks start at multiples of ``size``.
        """
        lazy = all(_is_dask(part) for part in stack.parts)
        if stack.n_frames and (lazy or self.client is not None):
            return _on_cluster(stack, work, size, wanted, self)
        n_frames = stack.n_frames if wanted is None else len(wanted)
        chunks = self.reported(stack.chunks(size, wanted), n_frames)
        threads = self.threads or min(_usable_cores(), _DEFAULT_THREADS)
        if threads == 1 or (n_frames is not None and n_frames <= size):
            return _in_order(chunks, work)
        return _in_threads(chunks, work, threads)

    def reported(self, chunks: Iterable[Chunk], n_frames: int | None) -> Iterator[Chunk]:
        """Pass the chunks on, and report each once it has been taken."""
        done = 0
        for chunk in chunks:
            done += len(chunk)
            yield chunk
            del chunk
            if self.progress is not None:
                self.progress(done, n_frames)


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _in_order(chunks: Iterable[Chunk], work: Work[Total]) -> Total:
    total = None
    for chunk in chunks:
        total = work(chunk, total)
    assert total is not None
    return total


def _in_threads(chunks: Iterable[Chunk], work: Work[Total], threads: int) -> Total:
    """Read on the caller's thread, which a camera's driver may insist on."""
    idle: queue.SimpleQueue[Total | None] = queue.SimpleQueue()
    for _ in range(threads):
        idle.put(None)

    def run(chunk: Chunk) -> None:
        idle.put(work(chunk, idle.get()))

    running: set[Future[None]] = set()
    with ThreadPoolExecutor(threads) as pool:
        for chunk in chunks:
            running.add(pool.submit(run, chunk))
            del chunk
            # One chunk waits, so that no thread does.
            if len(running) > threads:
                finished, running = wait(running, return_when=FIRST_COMPLETED)
                for future in finished:
                    future.result()
        for future in running:
            future.result()
    totals = (idle.get() for _ in range(threads))
    return reduce(iadd, (total for total in totals if total is not None))


def _is_dask(part: Part) -> bool:
    return isinstance(part, ArrayPart) and hasattr(part.cube, "__dask_graph__")


def _piece(part: Part | None, start: int, stop: int) -> tuple[Part | None, Any]:
    """Split off the frames of an array, so that a task carries only its own."""
    if not isinstance(part, ArrayPart):
        return part and replace(part, header=None, wcs=None), None
    empty = replace(part, cube=None, n_frames=stop - start, header=None, wcs=None)
    mask = part.mask
    if isinstance(mask, ArrayPart) and mask.n_frames > 1:
        mask = replace(mask, cube=mask.cube[start:stop], n_frames=stop - start)
    return replace(empty, mask=mask, uncertainty=None), part.cube[start:stop]


@dataclass(frozen=True)
class _Task:
    """Some frames of a stack, to be totalled on a worker."""

    parts: list[Part]
    first_frame: int
    wanted: Array
    size: int

    def run(self, work: Work[Total], *cubes: Any) -> Total:
        parts = [
            replace(part, cube=cube) if isinstance(part, ArrayPart) else part
            for part, cube in zip(self.parts, cubes, strict=True)
        ]
        chunks = Stack(parts).chunks(self.size, self.wanted - self.first_frame)
        placed = (replace(chunk, index=chunk.index + self.first_frame) for chunk in chunks)
        return _in_order(placed, work)


def _tasks(
    stack: Stack, size: int, wanted: Array, length: int
) -> Iterator[tuple[_Task, list[Any]]]:
    starts = np.cumsum([0] + [part.n_frames for part in stack.parts])
    for at in range(0, len(wanted), length):
        frames = wanted[at : at + length]
        low, high = np.searchsorted(starts, frames[[0, -1]], side="right") - 1
        parts, cubes = [], []
        for part, start in zip(stack.parts[low : high + 1], starts[low:], strict=False):
            span = max(frames[0] - start, 0), min(frames[-1] + 1 - start, part.n_frames)
            piece, cube = _piece(part, int(span[0]), int(span[1]))
            parts.append(piece)
            cubes.append(cube)
        first = frames[0] if isinstance(stack.parts[low], ArrayPart) else starts[low]
        yield _Task(parts, int(first), frames, size), cubes  # type: ignore[arg-type]


def _sum_of(*totals: Any) -> Any:
    # Not in place: the scheduler may need a total again after a worker has died.
    return reduce(lambda first, second: first + second, totals)


def _on_cluster(
    stack: Stack, work: Work[Total], size: int, wanted: Array | None, runner: Runner
) -> Total:
    from dask.delayed import delayed

    assert stack.n_frames is not None
    wanted = np.arange(stack.n_frames) if wanted is None else wanted
    client = runner.client or _default_client()
    length = size
    if not isinstance(stack.first, ArrayPart):
        # Workers stream files, so a task may be long, and then fewer totals travel.
        n_tasks = _TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1)
        length *= math.ceil(len(wanted) / size / n_tasks)
    shared = delayed(_Shared(work), traverse=False)
    level, receipts = [], []
    for task, cubes in _tasks(stack, size, wanted, length):
        level.append(delayed(_run)(delayed(_Shared(task), traverse=False), shared, *cubes))
        receipts.append(delayed(_receipt)(len(task.wanted), level[-1]))
    while len(level) > 1:
        level = [delayed(_sum_of)(*level[at : at + 4]) for at in range(0, len(level), 4)]
    report = runner.progress or (lambda done, n_frames: None)
    total: Total
    if client is None:
        total = level[0].compute(num_workers=runner.threads)
        report(len(wanted), len(wanted))
        return total
    from distributed import as_completed

    (future, *finishing), done = client.compute([level[0], *receipts]), 0
    for _, n_frames in as_completed(finishing, loop=client.loop, with_results=True):
        done += n_frames
        report(done, len(wanted))
    total = future.result()
    return total


def _receipt(n_frames: int, total: object) -> int:
    """Tell that a total is done. Waiting for the total itself would keep it in memory."""
    return n_frames


class _Shared:
    """Hides an object from dask, which would take a dataclass apart."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _run(task: _Shared, work: _Shared, *cubes: Any) -> Any:
    return task.value.run(work.value, *cubes)


def _default_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None
