"""The tally as observatory software uses it: frames in as they come, an image at any time."""

import copy
import threading
from collections.abc import Collection
from dataclasses import replace
from typing import Any, Self

import numpy as np
from astropy.nddata import CCDData

from emccdproc._utils import Frames, Image, Region, check_choice, warn
from emccdproc._utils.warning import without_warnings
from emccdproc.accumulate.accumulator import Accumulator
from emccdproc.accumulate.driver import Binning, Bins, BinSums
from emccdproc.accumulate.geometry import Flat, Geometry, check_upsample
from emccdproc.accumulate.runner import Progress, Runner, block_length
from emccdproc.calibration.calibrate import calibrate
from emccdproc.calibration.options import count_options
from emccdproc.calibration.summary import LogSummary
from emccdproc.camera.model import ModelOrPath
from emccdproc.estimators.methods import METHODS
from emccdproc.io.belonging import Company, check_alike
from emccdproc.io.chunks import Chunk, join
from emccdproc.io.dialects import differences
from emccdproc.io.parser import open_stack
from emccdproc.io.parts import Part
from emccdproc.io.placing import Dithering, Placer
from emccdproc.io.provenance import check_add_keyword, header_and_wcs
from emccdproc.io.repeats import marking_repeats
from emccdproc.io.stack import Stack, head_length
from emccdproc.products.job import ALIGN
from emccdproc.products.result import Counting

_METHODS = [name for name, estimator in METHODS.items() if not estimator.has_own_sum]


class Tally:
    """
    Photon counts that grow as frames arrive.

    The image equals that of `bayes_photon_count` on the same frames, and memory does not
    grow with their number. Tallies of the same options and calibration add with ``+``.
    Several threads may use one tally, and one may look at it while another feeds it.

    Parameters
    ----------
    model : `EMCCDModel` or path
        The camera.
    threshold, upsample, flat, raw, saturation, overscan, skip : optional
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
        self, model: ModelOrPath, *, threshold: Any = None, upsample: int = 1, flat: Any = None,
        raw: bool | None = None, saturation: Any = None, overscan: Region = None,
        skip: str | Collection[str] = (),
    ) -> None:  # fmt: skip
        self._options = count_options(model, threshold, raw, saturation, overscan, skip)
        self._upsample, self._flat = check_upsample(upsample), Flat.checked(flat)
        self._first: Part | None = None
        self._settings: dict[str, str] = {}
        self._company, self._placer, self._dithering = Company(), Placer(), Dithering(ALIGN)
        self._accumulator: Accumulator | None = None
        self._sums, self._log = BinSums(), LogSummary()
        # The last frame that was counted, since the next may repeat it.
        self._last: Image | None = None
        # Frames wait here for a full batch, which costs far less than one at a time.
        self._waiting: list[Chunk] = []
        self._n_waiting = 0
        # It is never held while frames are read, which may take as long as the camera likes.
        self._lock = threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            state = {**self.__dict__, "_waiting": list(self._waiting), "_lock": None}
            own = ("_sums", "_company", "_placer", "_dithering")
            return {**state, **{name: copy.deepcopy(state[name]) for name in own}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.RLock())

    @property
    def n_frames(self) -> int:
        """Frames added so far, bad ones too."""
        with self._lock:
            return self._n_waiting + self._log.n_frames

    def add(
        self, frames: Frames, *, shifts: Any = None, threads: int | None = None,
        progress: Progress | None = None, client: Any = None,
    ) -> None:  # fmt: skip
        """
        Add a frame, or any frames that `read_frames` takes. They may be reused at once.

        Each option is as for `bayes_photon_count`, with a row of ``shifts`` for each of these
        frames. A generator's frames are in the image as soon as it has given them, and stay there
        if a later one raises an error.
        """
        runner, stack = Runner(threads, progress, client), open_stack(frames)
        # Whatever refuses these frames must do so before the tally has taken note of them.
        if by_wcs := isinstance(shifts, str):
            with without_warnings():
                stack.shifted(shifts)
        else:
            stack = stack.shifted(shifts)
        with self._lock:
            if self._first is not None:
                check_alike(self._first, stack.first)
            self._company.check_labels(stack.first.without_pixels())
        stack = stack.mapped(self._placed)
        if by_wcs:
            stack = stack.shifted(shifts, self._upsample)
        elif shifts is None:
            stack = stack.mapped(self._dithering)
        done = 0
        onward = Runner(threads, lambda more, _: runner.report(done + more, stack.n_frames), client)
        for arrived in stack.as_they_arrive():
            left = range(arrived.n_frames or 0)
            while left:
                taken = self._take(arrived, left, onward)
                left, done = left[taken:], done + taken

    def image(self, *, method: str = "unbiased", add_keyword: Any = True) -> CCDData:
        """
        Return the image so far, as `bayes_photon_count` does.

        "full_posterior" and "basden" need more than the tally holds.
        """
        check_choice("method", method, _METHODS)
        check_add_keyword(add_keyword)
        # A copy is finished, so that looking changes nothing in what follows.
        state = copy.copy(self)
        accumulator = state._calibrated()
        state._count(state._n_waiting)
        if not state._log.n_frames or state._first is None:
            raise ValueError("The tally is empty. Add frames first.")
        counting = Counting(state._first.name, method, accumulator)
        result = counting.finish(counting.estimates(counting.clean(state._sums)), state._log)
        return result.ccd(state._first, "bayes_photon_count", add_keyword)

    def empty_copy(self) -> Self:
        """Return a tally with no frames and this one's calibration, which is now fixed."""
        with self._lock:
            self._calibrated()
            empty = copy.copy(self)
        empty._sums, empty._log, empty._last = BinSums(), LogSummary(), None
        empty._waiting, empty._n_waiting = [], 0
        return empty

    def __add__(self, other: Self) -> Self:
        if not isinstance(other, Tally):
            return NotImplemented
        total, other = copy.copy(self), copy.copy(other)
        if total._options.model != other._options.model:
            raise ValueError("Tallies of different models cannot be added. Add their images.")
        remedy = "Make the second with first.empty_copy(), or add their images."
        ours, theirs = (
            vars(t._options) | {"upsample": t._upsample, "flat": t._flat} for t in (total, other)
        )
        if unlike := [key for key in ours if _comparable(ours[key]) != _comparable(theirs[key])]:
            raise ValueError(f"These tallies differ in {' and '.join(unlike)}. {remedy}")
        if other._first is not None:
            total._company.check_labels(other._first)
            total._accept(other._first, other._settings)
            located = replace(other._first, offset_on_sky=total._placer.offset(other._first))
            Dithering("Make it with first.empty_copy(), and add frames with shifts='wcs'.")(located)
        if other._accumulator is not None and other._log.n_frames:
            total._accumulator = total._accumulator or other._accumulator
            if not total._accumulator.calibration.grid.adds_to(other._accumulator.calibration.grid):
                raise ValueError(f"These tallies were calibrated differently. {remedy}")
            total._merge(other._sums, other._log, 0, other._last)
        for chunk in other._waiting:
            total._wait(chunk)
        return total

    def _take(self, stack: Stack, frames: range, runner: Runner) -> int:
        """Fill the waiting batch, or give the driver more than a batch. Return the frames taken."""
        with self._lock:
            accumulator, n_waiting, last = self._accumulator, self._n_waiting, self._last
        batch = (head_length if accumulator is None else block_length)(stack.shape)
        if accumulator is not None and not n_waiting and len(frames) >= batch:
            frames = frames[: len(frames) - len(frames) % batch]
            wanted = np.arange(frames.start, frames.stop)
            sums, log = Binning(accumulator).run(stack, runner, wanted, last)
            (final,) = stack.chunks(1, wanted[-1:])
            self._merge(sums, log, frames.start, final.data[0].copy())
        else:
            frames = frames[: batch - n_waiting % batch]
            some = None if len(frames) == stack.n_frames else np.array(frames)
            (chunk,) = stack.chunks(batch, some, with_sigma=accumulator is None)
            self._wait(chunk.copy())
            runner.report(len(frames), None)
        return len(frames)

    def _placed(self, part: Part) -> Part:
        """Accept a part, and place it after the tally's earlier frames."""
        with self._lock:
            self._accept(part, dict(part.info.settings))
            return self._placer(part)

    def _accept(self, part: Part, settings: dict[str, str]) -> None:
        """Raise if frames cannot join those before them, and warn of changed settings."""
        if self._first is None:
            self._geometry = Geometry(part.shape, self._upsample, self._flat)
            header, wcs = header_and_wcs(part.header, part.wcs)
            self._first = replace(part.without_pixels(), header=header, wcs=wcs)
            # The calibration compares the first frames with the darks.
            self._settings = dict(self._options.model.settings) | settings
        check_alike(self._first, part)
        if changed := differences(settings, self._settings):
            warn(
                f"The camera's settings have changed ({', '.join(changed.values())}), but the "
                "tally keeps its calibration. Start a new one, with a model for these settings."
            )
        self._settings = self._settings | settings

    def _merge(self, sums: BinSums, log: LogSummary, first: int, last: Image | None) -> None:
        """Add the sums of the frames from ``first`` on, which end with the frame ``last``."""
        with self._lock:
            self._sums += sums
            self._log, self._last = self._log.followed_by(log, first), last

    def _wait(self, chunk: Chunk) -> None:
        with self._lock:
            self._waiting.append(chunk)
            self._n_waiting += len(chunk)
            if self._accumulator is None and self._n_waiting < head_length(chunk.data.shape[1:]):
                return
            block = block_length(self._calibrated().geometry.shape)
            self._count(self._n_waiting - self._n_waiting % block)

    def _calibrated(self) -> Accumulator:
        if self._accumulator is None:
            if self._first is None or not self._waiting:
                raise ValueError("The tally is empty. Add frames first.")
            head = join(self._waiting)[: head_length(self._first.shape)]
            try:
                calibration = calibrate(self._first, head, self._options)
            except ValueError:
                # Frames that cannot be counted must not block those that follow.
                self._first, self._waiting, self._n_waiting = None, [], 0
                self._company, self._placer = Company(), Placer()
                raise
            self._accumulator = Accumulator(calibration, self._geometry)
        return self._accumulator

    def _count(self, n_frames: int) -> None:
        if not n_frames:
            return
        frames = join([replace(chunk, sigma=None) for chunk in self._waiting])
        frames = replace(frames, index=np.arange(len(frames)))
        work, length = Binning(self._calibrated()), block_length(frames.data[0].shape)
        blocks = (frames[at : min(at + length, n_frames)] for at in range(0, n_frames, length))
        bins = Bins({0: self._sums})
        for block in marking_repeats(blocks, self._last):
            work(block, bins)
        self._merge(BinSums(), bins.log, 0, frames.data[n_frames - 1].copy())
        self._n_waiting -= n_frames
        self._waiting = [frames[n_frames:].copy()] if self._n_waiting else []


def _comparable(value: Any) -> Any:
    """Return an option in a form that ``!=`` tells apart, even if it holds arrays."""
    if isinstance(value, list | tuple):
        return [_comparable(item) for item in value]
    return (value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value
