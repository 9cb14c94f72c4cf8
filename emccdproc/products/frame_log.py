"""The frame log: a row for each frame, with what was measured in it."""

import functools
import math
from collections.abc import Collection
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from emccdproc._utils import Array, Frames, PerFrame, Region
from emccdproc._utils.warning import without_warnings
from emccdproc.accumulate.runner import Progress, Runner
from emccdproc.calibration.bad_frames import (
    FLAGS,
    GOOD,
    RESOLVED_READ_NOISE,
    BlankTest,
    plainly_bad,
)
from emccdproc.calibration.calibrate import Calibration, calibrate_stack
from emccdproc.calibration.night import Night
from emccdproc.calibration.options import count_options
from emccdproc.calibration.pieces import N_COLUMNS
from emccdproc.camera.model import EMCCDModel, ModelOrPath
from emccdproc.camera.noise import Noise
from emccdproc.darks.fit import fit_first_frames
from emccdproc.io.checks import overscan_of
from emccdproc.io.chunks import Chunk
from emccdproc.io.instants import UNKNOWN, to_time
from emccdproc.io.parser import open_stack
from emccdproc.io.parts import Part
from emccdproc.io.placing import Placer
from emccdproc.io.provenance import package_version
from emccdproc.io.stack import Stack
from emccdproc.io.timekeeper import Timekeeper

_DESCRIPTIONS = {
    "frame": "number in the order given, from 0",
    "file": "where the frame comes from",
    "time": "middle of the exposure, masked if it is unknown",
    "exposure": "exposure time, or NaN if it is unknown",
    "zero": "centre of the read noise",
    "sky": "light in a pixel of the faintest part of the frame",
    "gain": "signal of one photon",
    "flag": "empty for a good frame, or else what is wrong with it",
}
FORMAT_VERSION = 1
_UNITS = {"exposure": u.s, "zero": u.adu, "sky": u.electron, "gain": u.adu / u.electron}


def frame_log(
    frames: Frames, model: ModelOrPath | None = None, *, raw: bool | None = None,
    overscan: Region = None, skip: str | Collection[str] = (), partial: bool = False,
    threads: int | None = None, progress: Progress | None = None, client: Any = None,
) -> Table:  # fmt: skip
    """
    Measure the zero, the sky and the gain of each frame, and flag the bad ones.

    Every counting step makes this log as it goes. It counts with these zeros and gains, and
    leaves out the frames that are flagged.

    Parameters
    ----------
    frames : frames
        Anything that `read_frames` takes.
    model : `EMCCDModel` or path, optional
        The camera. By default it is fitted to the sky of the first frames, so that ``sky``
        includes the clock-induced charge. If they cannot be fitted, only blank and repeated
        frames are flagged, and the zero, sky and gain are NaN.
    raw, overscan, skip, partial, threads, progress, client : optional
        As for `bayes_photon_count`.

    Returns
    -------
    log : `~astropy.table.Table`
        A row per frame, in the order given, with its number ``frame``, its ``file``, the ``time``
        at the middle of its exposure (masked if it is unknown), its ``exposure`` in seconds, its
        ``zero`` in ADU, its ``sky`` in electrons per pixel and its ``gain`` in ADU per photon.
        ``flag`` is empty for a good frame. Otherwise it is "blank", "repeated", "ramp" or
        "gain_off", and the three measurements are NaN.

    Examples
    --------
    >>> import numpy as np
    >>> from emccdproc import EMCCDModel, frame_log, simulate_frames
    >>> model = EMCCDModel(84.0, 3.9, 500, 3.9e-3, 4.1e-5)
    >>> frames = simulate_frames(np.full((64, 64), 0.1), model, 20, rng=1).data
    >>> frames[3], frames[10:] = 0, frames[10:] + 200
    >>> log = frame_log(frames, model)
    >>> log["frame"][log["flag"] == "blank"].tolist(), log["zero"][[0, 19]].round().tolist()
    ([3], [500.0, 700.0])
    """
    runner, stack = Runner(threads, progress, client), open_stack(frames, partial=partial)
    timekeeper = Timekeeper()
    log = log_of(stack, _calibration(stack, model, raw, overscan, skip), runner, timekeeper)
    timekeeper.warn()
    return log


def _calibration(
    stack: Stack, model: ModelOrPath | None, raw: bool | None, overscan: Region,
    skip: str | Collection[str],
) -> Calibration | None:  # fmt: skip
    if model is not None:
        return calibrate_stack(stack, count_options(model, None, raw, None, overscan, skip))
    # Options are checked first, so that a mistake in one is not taken for a failed fit.
    count_options(EMCCDModel(1.0, 1.0, 0.0), None, raw, None, overscan, skip)
    overscan_of(stack.first, overscan)
    try:
        with without_warnings():
            options = count_options(
                fit_first_frames(stack, overscan), None, raw, None, overscan, skip
            )
            return calibrate_stack(stack, options)
    except ValueError:
        return None


def log_of(
    stack: Stack, calibration: Calibration | None, runner: Runner,
    timekeeper: Timekeeper | None = None,
) -> Table:  # fmt: skip
    """Measure all frames of a stack."""
    judge: Calibration | BlankTest | None = calibration
    if judge is None:
        judge = BlankTest.for_frames(
            stack.head().samples(), Noise(1, RESOLVED_READ_NOISE), math.inf
        )
    placer, seen = Placer(timekeeper), list[Part]()
    blocks = runner.total(stack.mapped(placer).noting(seen), functools.partial(_add_rows, judge))
    rows, pieces = (np.concatenate(each) for each in zip(*blocks, strict=True))
    frame, exposure, flags, zero, sky, steps = rows[np.argsort(rows[:, 0])].T
    frame, gain = frame.astype(int), np.full(len(frame), np.nan)
    if calibration is not None:
        zero, sky, gain = _settled(calibration, pieces, frame, zero, sky, steps, flags == GOOD)
    files = np.repeat([part.plain_name for part in seen], [part.n_frames for part in seen])
    time, flag = (
        to_time(np.concatenate(list(map(_times, seen)))),
        np.array(FLAGS)[flags.astype(int)],
    )
    meta = {"EMFILE": "log", "EMFORMAT": FORMAT_VERSION, "EMVERS": package_version()}
    meta["EMTIMSRC"] = placer.timekeeper.source
    return Table(
        [frame, files, time, exposure, zero, sky, gain, flag], names=list(_DESCRIPTIONS),
        units=_UNITS, descriptions=_DESCRIPTIONS, meta=meta,
    )  # fmt: skip


def _times(part: Part) -> PerFrame:
    """Return the instants of a part's frames. A start without a cycle gives only the first."""
    if part.times is not None:
        return part.times
    times = np.full(part.n_frames, UNKNOWN)
    if part.clock and part.clock.origin is not None and part.n_frames > 1:
        times[0] = part.clock.origin
    return times


def _add_rows(
    judge: Calibration | BlankTest, block: Chunk, total: list[tuple[Array, Array]] | None
) -> list[tuple[Array, Array]]:
    """Add a block's rows of frame, exposure, flag, zero, sky and class of gain, and its pieces."""
    if isinstance(judge, BlankTest):
        flags, pieces = (
            plainly_bad(judge, block.samples(), block.repeated),
            np.zeros((0, N_COLUMNS)),
        )
        measured = [flags, *np.full((3, len(block)), np.nan)]
    else:
        found = judge.read(block)
        measured, pieces = [found.flags, found.levels.zero, found.sky, found.steps], found.pieces
    total = total or []
    total.append((np.column_stack([block.index, block.exposure, *measured]), pieces))
    return total


def _settled(
    calibration: Calibration, pieces: Array, frames: Array, zero: Array, sky: Array, steps: Array,
    good: Array,
) -> Array:  # fmt: skip
    """Return the zero, the sky and the gain as the whole night has settled them."""
    night, noise = Night.of(pieces, calibration, int(good.sum())), calibration.meter.noise
    used, left = calibration.meter.gains(steps), np.zeros(len(zero))
    gain = np.full(len(zero), noise.gain)
    if len(pieces):
        piece = night.piece_of(frames)
        left, gain = night.zero[piece], noise.gain * np.exp(night.gain[piece])
    sky = (sky * used - left) / gain - noise.parallel
    return np.where(good, [zero + left / calibration.baseline.offset_factor, sky, gain], np.nan)
