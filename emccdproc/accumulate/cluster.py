"""A pass over a stack as a dask graph: a task for each run of frames, and a tree of merges."""

import copy
import functools
import math
import pickle
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from types import SimpleNamespace
from typing import Any

import numpy as np

from emccdproc._utils import FrameNumbers, Image
from emccdproc.io.parts import ArrayPart, Part
from emccdproc.io.repeats import marking_repeats
from emccdproc.io.stack import Stack

# Enough to even out slow workers, and few enough that the totals which travel cost little.
_TASKS_PER_THREAD = 4
_TOTALS_PER_MERGE = 4


def is_lazy(stack: Stack) -> bool:
    """Tell whether all frames are in dask arrays."""
    return all(hasattr(getattr(part, "cube", None), "__dask_graph__") for part in stack.parts)


def on_cluster(
    stack: Stack, work: Callable[..., Any], merge: Callable[..., Any], size: int,
    wanted: FrameNumbers, before: Image | None, client: Any, threads: int | None,
    report: Callable[[int], object],
) -> Any:  # fmt: skip
    """Return the total of ``work``, from the ``client`` or else from dask's own scheduler."""
    from dask.delayed import delayed

    def hidden(value: Any) -> Any:
        # Dask would take a bare tuple or dataclass apart.
        return delayed(SimpleNamespace(value=value), traverse=False)

    client, length = client or _default_client(), size
    if not isinstance(stack.first, ArrayPart):
        # Workers stream files, so a task may be long, and then fewer totals travel.
        n_tasks = _TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1)
        length *= math.ceil(len(wanted) / size / n_tasks)
    shared = hidden((work, merge)) if client is None else _sealed((work, merge))
    totals, receipts = [], []
    starts = np.cumsum([0] + [part.n_frames for part in stack.parts])
    for start in range(0, len(wanted), length):
        # Each task but the first also reads the frame before its own, to compare them.
        frames, looks_back = wanted[start : start + length], start > 0
        task, cubes = _task(stack, starts, wanted[start - looks_back : start + length], size)
        task = *task, looks_back, None if looks_back else before
        totals.append(delayed(_run)(hidden(task), shared, *cubes))
        # Waiting for the total itself would keep it in memory.
        receipts.append(delayed(lambda n_frames, _: n_frames)(len(frames), totals[-1]))
    while len(totals) > 1:
        firsts = range(0, len(totals), _TOTALS_PER_MERGE)
        totals = [delayed(_merged)(shared, *totals[at : at + _TOTALS_PER_MERGE]) for at in firsts]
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


class _Sealed:
    """
    A value that travels between workers as the bytes that it was first made into.

    The work fills its caches as it runs. If a worker pickled it for another at such a moment, that
    would fail, and the other would wait for ever.
    """

    def __init__(self, content: bytes) -> None:
        self._content = content

    @functools.cached_property
    def value(self) -> Any:
        return pickle.loads(self._content)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Sealed, (self._content,)


def _sealed(value: Any) -> Any:
    import cloudpickle
    from dask.delayed import delayed

    return delayed(_Sealed(cloudpickle.dumps(value)), traverse=False)


def _piece(part: Part, start: int, stop: int) -> tuple[Part, Any]:
    """Split off the frames of an array, so that a task carries only its own."""
    if not isinstance(part, ArrayPart):
        return replace(part, header=None, wcs=None, clock=None), None
    start, stop = int(start), int(stop)
    empty = replace(part, cube=None, n_frames=stop - start, header=None, wcs=None, clock=None)
    empty.times = None if part.times is None else part.times[start:stop]
    empty.exposures = None if part.exposures is None else part.exposures[start:stop]
    mask = part.mask
    if isinstance(mask, ArrayPart) and mask.n_frames > 1:
        mask = replace(mask, cube=mask.cube[start:stop], n_frames=stop - start)
    return replace(empty, mask=mask, uncertainty=None), part.cube[start:stop]


def _task(stack: Stack, starts: FrameNumbers, frames: FrameNumbers, size: int) -> tuple[Any, Any]:
    """Return what `_run` needs to read some frames, and apart from it their arrays, for dask."""
    low, high = np.searchsorted(starts, frames[[0, -1]], side="right") - 1
    pieces = [
        _piece(part, max(frames[0] - start, 0), min(frames[-1] + 1 - start, part.n_frames))
        for part, start in zip(stack.parts[low : high + 1], starts[low:], strict=False)
    ]
    parts, cubes = zip(*pieces, strict=True)
    first = frames[0] if isinstance(stack.parts[low], ArrayPart) else starts[low]
    shifts = None if stack.shifts is None else stack.shifts[first : frames[-1] + 1]
    return (parts, shifts, first, frames, size), cubes


def _run(task: Any, shared: Any, *cubes: Any) -> Any:
    (parts, shifts, first, frames, size, looks_back, before), (work, _) = task.value, shared.value
    parts = [p if c is None else replace(p, cube=c) for p, c in zip(parts, cubes, strict=True)]
    stack, frames, total = Stack(parts, shifts=shifts), frames - first, None
    if looks_back:
        (previous,) = stack.chunks(1, frames[:1])
        before, frames = previous.data[0], frames[1:]
    for chunk in marking_repeats(stack.chunks(size, frames), before):
        total = work(replace(chunk, index=chunk.index + first), total)
    return total


def _merged(shared: Any, *totals: Any) -> Any:
    # On copies: the scheduler may need a total again after a worker has died.
    return reduce(shared.value[1], map(copy.deepcopy, totals))


def _default_client() -> Any:
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None
