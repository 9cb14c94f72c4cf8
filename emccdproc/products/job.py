"""A stack that is open and calibrated: what every counting function starts from."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from emccdproc._utils import Array, FrameNumbers, Frames, Mask, Pixels, Planes, check_choice
from emccdproc.accumulate.accumulator import Accumulator
from emccdproc.accumulate.driver import accumulate
from emccdproc.accumulate.geometry import Flat, Geometry, check_upsample
from emccdproc.accumulate.runner import Runner
from emccdproc.accumulate.sums import CleanSums, Sums
from emccdproc.calibration.calibrate import Calibration, calibrate
from emccdproc.calibration.options import CountOptions
from emccdproc.estimators.methods import METHODS, estimator_for
from emccdproc.io.parser import open_stack
from emccdproc.io.stack import Stack
from emccdproc.products.result import Counting, Estimates, Result

Kept = TypeVar("Kept")


@dataclass(frozen=True)
class Job:
    """A stack, how to count it, and where."""

    stack: Stack
    runner: Runner
    counting: Counting

    def count(
        self, bin_frames: int | None = None, *, wanted: FrameNumbers | None = None,
        pixels: Pixels | None = None,
    ) -> Result:  # fmt: skip
        """Count all frames or the ``wanted`` ones, in bins or whole, at all or some pixels."""
        counting = self.counting

        def keep(number: int, sums: Sums) -> Estimates:
            return counting.estimates(counting.clean(sums), number, pixels)

        return counting.finish(self._accumulate(keep, bin_frames, wanted, pixels), bin_frames)

    def sums(self, pooled: Mask | None = None) -> CleanSums:
        """Return the sums of all frames. The ``pooled`` pixels share any prior."""
        return self.counting.clean(self._accumulate(lambda _, sums: sums, pooled=pooled))

    def _accumulate(
        self, close: Callable[[int, Sums], Kept], bin_frames: int | None = None,
        wanted: FrameNumbers | None = None, pixels: Pixels | None = None,
        pooled: Mask | None = None,
    ) -> Kept:  # fmt: skip
        """Run the pass, after one for each bin's prior if the method needs that."""
        # The functions below go to workers, so they must not refer to the job and its frames.
        counting, shape, where = self.counting, self.stack.shape, (..., *(pixels or ()))
        run = functools.partial(accumulate, self.stack, self.runner, bin_frames, wanted)
        if not counting.estimator.two_passes:
            return run(counting.accumulator, close)

        def keep_prior(number: int, sums: Sums) -> list[tuple[int, Array]]:
            values, prior_of = counting.clean(sums).values[where], counting.estimator.prior
            prior = prior_of(values)
            if pooled is not None:
                prior[..., pooled] = prior_of(values[..., pooled].sum(axis=-1, keepdims=True))
            return [(number, prior)]

        def whole_prior(number: int) -> Planes:
            prior = np.zeros((len(priors[number]), *shape))
            prior[where] = priors[number]
            return prior

        priors = dict(run(replace(counting.accumulator, own_term=None), keep_prior))
        return run(counting.accumulator, close, prior=whole_prior)


def job_for(
    stack: Stack, runner: Runner, method: str, calibration: Calibration, geometry: Geometry
) -> Job:
    """Return the job whose pass makes only the sums that ``method`` needs."""
    estimator = estimator_for(method, calibration.grid)
    own_term = estimator.term if estimator.has_own_sum else None
    accumulator = Accumulator(calibration, geometry, estimator.kinds, own_term)
    return Job(stack, runner, Counting(stack.first.name, method, accumulator))


@contextmanager
def open_job(
    frames: Frames, options: CountOptions, runner: Runner, method: str, partial: bool,
    shifts: Any = None, upsample: int = 1, flat: Any = None, *, reread: bool = False,
) -> Iterator[Job]:  # fmt: skip
    """Open the frames and calibrate on them. A stream that is to be read twice goes to disk."""
    check_choice("method", method, METHODS)
    opened = open_stack(frames, partial=partial).shifted(shifts)
    geometry = Geometry(opened.shape, check_upsample(upsample), Flat.checked(flat))
    reread |= METHODS[method].two_passes
    with opened.rereadable() if reread else nullcontext(opened) as stack:
        calibration = calibrate(stack.first, stack.head(), options)
        yield job_for(stack, runner, method, calibration, geometry)
