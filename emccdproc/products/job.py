"""A stack that is open and calibrated: what every counting function starts from."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from emccdproc._utils import Array, FrameNumbers, Frames, Mask, check_choice
from emccdproc.accumulate.accumulator import Accumulator
from emccdproc.accumulate.driver import Binning, BinSums
from emccdproc.accumulate.geometry import Flat, Geometry, check_upsample
from emccdproc.accumulate.runner import Runner
from emccdproc.accumulate.sums import CleanSums
from emccdproc.calibration.calibrate import Calibration, calibrate_stack
from emccdproc.calibration.options import CountOptions
from emccdproc.calibration.summary import LogSummary
from emccdproc.estimators.methods import METHODS, estimator_for
from emccdproc.io.parser import open_stack
from emccdproc.io.placing import Dithering
from emccdproc.io.stack import Stack
from emccdproc.io.time_order import in_time_order
from emccdproc.products.result import Counting, Estimates, Result

Kept = TypeVar("Kept")
ALIGN = "Pass shifts='wcs' (--shifts wcs) to align them, or count each pointing on its own."


@dataclass(frozen=True)
class Job:
    """A stack, how to count it, and where."""

    stack: Stack
    runner: Runner
    counting: Counting

    def count(self, bin_frames: int | None = None, *, wanted: FrameNumbers | None = None) -> Result:
        """Count all frames or the ``wanted`` ones, in bins or whole."""
        counting = self.counting

        def keep(number: int, sums: BinSums) -> Estimates:
            return counting.estimates(counting.clean(sums), number)

        estimates, log = self._accumulate(keep, bin_frames, wanted)
        return counting.finish(estimates, log.numbered_as(self.stack.numbers), bin_frames)

    def sums(self, pooled: Mask | None = None) -> tuple[dict[int, CleanSums], LogSummary]:
        """Return the sums by class of gain, and the log. The ``pooled`` pixels share any prior."""
        sums, log = self._accumulate(lambda _, sums: sums, pooled=pooled)
        return self.counting.clean(sums), log

    def _accumulate(
        self, close: Callable[[int, BinSums], Kept], bin_frames: int | None = None,
        wanted: FrameNumbers | None = None, pooled: Mask | None = None,
    ) -> tuple[Kept, LogSummary]:  # fmt: skip
        """Run the pass, after one for each bin's prior if the method needs that."""
        # The functions below go to workers, so they must not refer to the job and its frames.
        counting = self.counting
        own_term = counting.own_term if counting.estimator.has_own_sum else None
        work = Binning(counting.accumulator, close, bin_frames, own_term=own_term)
        if not counting.estimator.two_passes:
            return work.run(self.stack, self.runner, wanted)

        def keep_prior(number: int, sums: BinSums) -> list[tuple[int, Array]]:
            classes = counting.clean(sums)
            return [(number, counting.prior(classes, pooled))] if classes else []

        first = Binning(replace(counting.accumulator, own_term=None), keep_prior, bin_frames)
        priors = dict(first.run(self.stack, self.runner, wanted)[0])
        return replace(work, prior=priors.__getitem__).run(self.stack, self.runner, wanted)


def job_for(
    stack: Stack, runner: Runner, method: str, calibration: Calibration, geometry: Geometry
) -> Job:
    """Return the job whose pass makes only the sums that ``method`` needs."""
    estimator = estimator_for(method, calibration.grid)
    own_term = estimator.term if estimator.has_own_sum else None
    accumulator = Accumulator(calibration, geometry, estimator.kinds, own_term)
    return Job(stack, runner, Counting(stack.name, method, accumulator))


@contextmanager
def open_job(
    frames: Frames, options: CountOptions, runner: Runner, method: str, partial: bool,
    shifts: Any = None, upsample: int = 1, flat: Any = None, *, reread: bool = False,
    by_time: bool = False,
) -> Iterator[Job]:  # fmt: skip
    """Open the frames and calibrate on them. A stream that is to be read twice goes to disk."""
    check_choice("method", method, METHODS)
    opened = open_stack(frames, partial=partial)
    geometry = Geometry(opened.shape, check_upsample(upsample), Flat.checked(flat, opened))
    opened = opened.mapped(Dithering(ALIGN)) if shifts is None else opened
    opened = opened.shifted(shifts, geometry.upsample)
    opened = in_time_order(opened) if by_time else opened
    reread |= METHODS[method].two_passes
    with opened.rereadable() if reread else nullcontext(opened) as stack:
        calibration = calibrate_stack(stack, options)
        yield job_for(stack, runner, method, calibration, geometry)
