"""The tally as observatory software uses it: frames in as they come, an image at any time."""

from __future__ import annotations

import copy
import threading
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.nddata import CCDData

from emccdproc._utils.validators import check_choice
from emccdproc.accumulate.geometry import Geometry
from emccdproc.accumulate.runner import chunk_length
from emccdproc.accumulate.sums import Accumulator, Sums
from emccdproc.calibration.calibrate import calibrate
from emccdproc.calibration.options import CountOptions
from emccdproc.camera.model import EMCCDModel
from emccdproc.estimators.estimate import method_for
from emccdproc.estimators.paper import ESTIMATORS
from emccdproc.io.parser import check_alike, open_stack
from emccdproc.io.parts import Part
from emccdproc.io.provenance import check_add_keyword, header_and_wcs
from emccdproc.io.stack import Chunk, head_length, join
from emccdproc.products.result import Output, counted_image

_METHODS = ("unbiased", *(name for name, kind in ESTIMATORS.items() if not kind.has_term))


class Tally:
    """
    Photon counts that grow as frames arrive.

    The image equals that of `bayes_photon_count` on the same frames, and memory does not
    grow with their number. Tallies of the same calibration add with ``+``. Several threads
    may use one tally.

    Parameters
    ----------
    model : `EMCCDModel`
        The camera.
    threshold, raw, saturation, overscan, skip : optional
        As for `bayes_photon_count`.

    Examples
    --------
    >>> import numpy as np
    >>> from emccdproc import EMCCDModel, Tally, simulate_frames
    >>> model = EMCCDModel(84.0, 3.9, 500)
    >>> tally = Tally(model)
    >>> for frame in simulate_frames(np.full((32, 32), 0.2), model, 50, rng=1).data:
    ...     tally.add(frame)
    >>> tally.n_frames, round(float(tally.image().data.mean()))
    (50, 10)
    """

    def __init__(
        self,
        model: EMCCDModel,
        *,
        threshold: Any = None,
        raw: bool | None = None,
        saturation: Any = None,
        overscan: Any = None,
        skip: str | Collection[str] = (),
    ) -> None:
        self._options = CountOptions.checked(model, threshold, raw, saturation, overscan, skip)
        self._first: Part | None = None
        self._pass: Accumulator | None = None
        self._sums: Sums | None = None
        # Frames wait here for a full batch, which costs far less than one at a time.
        self._waiting: list[Chunk] = []
        self._n_waiting = 0
        self._lock = threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            state = {**self.__dict__, "_waiting": list(self._waiting), "_lock": None}
            return {**state, "_sums": copy.deepcopy(self._sums)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.RLock())

    @property
    def n_frames(self) -> int:
        """Frames added so far."""
        with self._lock:
            return self._n_waiting + (0 if self._sums is None else self._sums.n_frames)

    def add(self, frames: Any) -> None:
        """Add a frame, or any frames that `read_frames` takes. They may be reused at once."""
        stack = open_stack(frames)
        with self._lock:
            self._accept(stack.first)
            size = chunk_length(stack.shape, copies=2)
            for chunk in stack.chunks(size, with_sigma=self._pass is None):
                self._wait(chunk.copy())

    def image(self, *, method: str = "unbiased", add_keyword: Any = True) -> CCDData:
        """
        Return the image so far, as `bayes_photon_count` does.

        "full_posterior" and "basden" need more than the tally holds.
        """
        check_choice("method", method, _METHODS)
        check_add_keyword(add_keyword)
        # A copy is finished, so that looking changes nothing in what follows.
        state = copy.copy(self)
        counting = state._calibrated()
        state._count(state._n_waiting)
        if state._sums is None or state._first is None:
            raise ValueError("The tally is empty. Add frames first.")
        output = Output(state._first, "bayes_photon_count", add_keyword)
        return counted_image(
            state._sums, counting, method_for(method, counting.calibration.scale), output
        )

    def empty_copy(self) -> Tally:
        """Return a tally with no frames and this one's calibration, which is now fixed."""
        with self._lock:
            self._calibrated()
            empty = copy.copy(self)
        empty._sums, empty._waiting, empty._n_waiting = None, [], 0
        return empty

    def __add__(self, other: Tally) -> Tally:
        if not isinstance(other, Tally):
            return NotImplemented
        total, other = copy.copy(self), copy.copy(other)
        if total._options.model != other._options.model:
            raise ValueError("Tallies of different models cannot be added. Add their images.")
        if other._first is not None:
            total._accept(other._first)
        if other._pass is not None and other._sums is not None:
            total._pass = total._pass or other._pass
            if total._pass.calibration.scale != other._pass.calibration.scale:
                raise ValueError(
                    "These tallies were calibrated differently, so their sums do not add. "
                    "Make the second with first.empty_copy(), or add their images."
                )
            total._sums = other._sums if total._sums is None else total._sums + other._sums
        for chunk in other._waiting:
            total._wait(chunk)
        return total

    def _accept(self, part: Part) -> None:
        if self._first is not None:
            check_alike(self._first, part)
            return
        header, wcs = header_and_wcs(part.header, part.wcs)
        self._first = Part(
            part.name, 0, part.shape, header=header, info=part.info, unit=part.unit, wcs=wcs,
            from_camera=part.from_camera,
        )  # fmt: skip

    def _wait(self, chunk: Chunk) -> None:
        self._waiting.append(chunk)
        self._n_waiting += len(chunk)
        shape = (chunk.data.shape[1], chunk.data.shape[2])
        if self._pass is None and self._n_waiting < head_length(shape):
            return
        pool = self._calibrated().calibration.baseline.pool
        if self._n_waiting >= chunk_length(shape, pool, copies=2):
            self._count(self._n_waiting // pool * pool)

    def _calibrated(self) -> Accumulator:
        if self._pass is None:
            if self._first is None or not self._waiting:
                raise ValueError("The tally is empty. Add frames first.")
            head = join(self._waiting)[: head_length(self._first.shape)]
            try:
                calibration = calibrate(self._first, head, self._options)
            except ValueError:
                # Frames that cannot be counted must not block those that follow.
                self._first, self._waiting, self._n_waiting = None, [], 0
                raise
            self._pass = Accumulator(calibration, Geometry(self._first.shape))
        return self._pass

    def _count(self, n_frames: int) -> None:
        if not n_frames:
            return
        frames = join([replace(chunk, sigma=None) for chunk in self._waiting])
        frames = replace(frames, index=np.arange(len(frames)))
        self._sums = self._calibrated()(frames[:n_frames], self._sums)
        self._n_waiting -= n_frames
        self._waiting = [frames[n_frames:].copy()] if self._n_waiting else []
