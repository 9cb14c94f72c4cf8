"""A stack that is open and calibrated: what every counting function starts from."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.nddata import CCDData

from emccdproc._utils.types import Array
from emccdproc._utils.validators import check_choice
from emccdproc.accumulate.geometry import Geometry
from emccdproc.accumulate.runner import Progress, Runner, chunk_length
from emccdproc.accumulate.sums import Accumulator, Sums
from emccdproc.calibration.calibrate import Calibration, calibrate
from emccdproc.calibration.options import CountOptions
from emccdproc.camera.model import EMCCDModel
from emccdproc.estimators.estimate import Method, method_for
from emccdproc.estimators.paper import ESTIMATORS, METHODS
from emccdproc.io.parser import open_stack
from emccdproc.io.parts import ArrayPart
from emccdproc.io.stack import Stack, head_length
from emccdproc.products.result import Output, counted_image


@dataclass(frozen=True)
class Job:
    """A stack, how to count it, and where."""

    stack: Stack
    method: Method
    counting: Accumulator
    runner: Runner

    @property
    def calibration(self) -> Calibration:
        """What the first frames have shown."""
        return self.counting.calibration


@contextmanager
def open_job(
    frames: Any,
    model: EMCCDModel,
    *,
    method: str = "unbiased",
    spool: bool | None = None,
    partial: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
    client: Any = None,
    **options: Any,
) -> Iterator[Job]:
    """
    Check the options of `bayes_photon_count`, open the frames and calibrate on them.

    A stream is copied to disk if ``spool`` is true: by default, if the method reads twice.
    """
    check_choice("method", method, METHODS)
    checked, runner = CountOptions.checked(model, **options), Runner(threads, progress, client)
    if spool is None:
        spool = method in ESTIMATORS and ESTIMATORS[method].two_passes
    opened = open_stack(frames, partial=partial)
    with opened.rereadable() if spool else nullcontext(opened) as stack:
        calibration = calibrate(stack.first, stack.head(head_length(stack.shape)), checked)
        chosen = method_for(method, calibration.scale)
        estimator = chosen.estimator
        # The pass makes only the sums that the method needs.
        own = estimator if estimator and estimator.has_term and not estimator.two_passes else None
        counting = Accumulator(
            calibration, Geometry(stack.shape), estimator is not None, estimator is None, own
        )
        yield Job(stack, chosen, counting, runner)


def tally_stack(job: Job, wanted: Array | None = None, pooled: Array | None = None) -> Sums:
    """
    Return the sums over all frames, or over the ``wanted`` ones.

    Where a second pass needs a prior, the ``pooled`` pixels share theirs.
    """
    # A chunk of an array is a view; one of a file takes memory.
    copies = 1 if isinstance(job.stack.first, ArrayPart) else 2
    size = chunk_length(job.stack.shape, job.calibration.baseline.pool, copies)
    sums = job.runner.total(job.stack, job.counting, size, wanted)
    estimator = job.method.estimator
    if estimator is None or not estimator.two_passes:
        return sums
    values = job.counting.reject_cosmic_rays(sums).values
    prior = estimator.prior(values)
    if pooled is not None:
        prior = np.where(pooled, estimator.prior(values[..., pooled].sum(axis=-1)), prior)
    second = replace(job.counting, own=estimator, prior=prior)
    return job.runner.total(job.stack, second, size, wanted)


def count_job(job: Job, geometry: Geometry, output: Output) -> CCDData:
    """Return the image of the frames that ``output`` wants, moved by ``geometry``."""
    counting = replace(job.counting, geometry=geometry)
    if output.flat is not None:
        counting = counting.masking(~output.flat.valid)
    sums = tally_stack(replace(job, counting=counting), output.wanted)
    if output.wanted is None:
        geometry.check_length(sums.n_frames)
    return counted_image(sums, counting, job.method, output)
