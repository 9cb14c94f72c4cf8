"""A pass over a stack as a dask graph: a task for each run of frames, and a tree of merges."""

import copy
import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from emccdproc._utils.types import FrameNumbers, Shifts
from emccdproc.io.parts import ArrayPart, Part
from emccdproc.io.stack import Stack

# Enough to even out slow workers, and few enough that the totals which travel cost little.
_TASKS_PER_THREAD = 4
_TOTALS_PER_MERGE = 4


def is_lazy(stack: Stack) -> bool:
    """Tell whether all frames are in dask arrays."""
    return all(hasattr(getattr(part, "cube", None), "__dask_graph__") for part in stack.parts)


def total_on_cluster(
    stack: Stack, work: Callable[..., Any], merge: Callable[..., Any], size: int,
    wanted: FrameNumbers, client: Any, threads: int | None, report: Callable[[int], object],
) -> Any:  # fmt: skip
    """Return the total of ``work``, from the ``client`` or else from dask's own scheduler."""
    from dask.delayed import delayed

    def hidden(value: Any) -> Any:
        return delayed(_Opaque(value), traverse=False)

    client, length = client or _default_client(), size
    if not isinstance(stack.first, ArrayPart):
        # Workers stream files, so a task may be long, and then fewer totals travel.
        n_tasks = _TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1)
        length *= math.ceil(len(wanted) / size / n_tasks)
    shared, totals, receipts = hidden((work, merge)), [], []
    for task, cubes in _tasks(stack, size, wanted, length):
        totals.append(delayed(_run)(hidden(task), shared, *cubes))
        receipts.append(delayed(_receipt)(len(task.wanted), totals[-1]))
    while len(totals) > 1:
        starts = range(0, len(totals), _TOTALS_PER_MERGE)
        totals = [delayed(_merged)(shared, *totals[at : at + _TOTALS_PER_MERGE]) for at in starts]
    if client is None:
        total = totals[0].compute(num_workers=threads)
        report(len(wanted))
        return total
    from distributed import as_completed

    futures, done = client.compute([totals[0], *receipts]), 0
    try:
        for _, n_frames in as_completed(futures[1:], loop=client.loop, with_results=True):
            report(done := done + n_frames)
        return futures[0].result()
    except BaseException:
        # A traceback that the caller holds would keep the cluster working.
        client.cancel(futures)
        raise


class _Opaque:
    """Hides an object from dask, which would take a dataclass apart."""

    def __init__(self, value: Any) -> None:
        self.value = value


@dataclass(frozen=True)
class _Task:
    """Some frames of a stack, to be totalled on a worker."""

    parts: list[Part]
    shifts: Shifts | None
    first_frame: int
    wanted: FrameNumbers
    size: int


def _piece(part: Part | None, start: int, stop: int) -> tuple[Part | None, Any]:
    """Split off the frames of an array, so that a task carries only its own."""
    if not isinstance(part, ArrayPart):
        return part and replace(part, header=None, wcs=None), None
    empty = replace(part, cube=None, n_frames=stop - start, header=None, wcs=None)
    mask = part.mask
    if isinstance(mask, ArrayPart) and mask.n_frames > 1:
        mask = replace(mask, cube=mask.cube[start:stop], n_frames=stop - start)
    return replace(empty, mask=mask, uncertainty=None), part.cube[start:stop]


def _tasks(
    stack: Stack, size: int, wanted: FrameNumbers, length: int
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
        shifts = None if stack.shifts is None else stack.shifts[first : frames[-1] + 1]
        yield _Task(parts, shifts, int(first), frames, size), cubes  # type: ignore[arg-type]


def _run(hidden: _Opaque, shared: _Opaque, *cubes: Any) -> Any:
    task, (work, _), total = hidden.value, shared.value, None
    parts = [
        replace(part, cube=cube) if isinstance(part, ArrayPart) else part
        for part, cube in zip(task.parts, cubes, strict=True)
    ]
    for chunk in Stack(parts, shifts=task.shifts).chunks(task.size, task.wanted - task.first_frame):
        total = work(replace(chunk, index=chunk.index + task.first_frame), total)
    return total


def _merged(shared: _Opaque, *totals: Any) -> Any:
    # On copies: the scheduler may need a total again after a worker has died.
    return reduce(shared.value[1], map(copy.deepcopy, totals))


def _receipt(n_frames: int, total: object) -> int:
    """Tell that a total is done. Waiting for the total itself would keep it in memory."""
    return n_frames


def _default_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None
