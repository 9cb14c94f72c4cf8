"""The measuring pass: the position and the quality of every frame."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from emccdproc._utils import Array, warn
from emccdproc._utils.significance import critical_sigmas
from emccdproc.accumulate.runner import Runner
from emccdproc.calibration.bad_frames import FLAGS
from emccdproc.calibration.summary import LogSummary
from emccdproc.io.chunks import Chunk
from emccdproc.io.stack import Stack
from emccdproc.lucky.choice import Chosen
from emccdproc.lucky.guide import PAIR, STAR
from emccdproc.lucky.light import Run
from emccdproc.lucky.options import MEASURES, PEAK
from emccdproc.lucky.ranking import ranked
from emccdproc.lucky.scene import batches
from emccdproc.lucky.table import REASON, Measurements
from emccdproc.lucky.threads import each, spare_threads

# Below this, the stack is hardly sharper than one that is aligned on the middle of the light.
_LEAST_SIGNAL_FRACTION = 0.4
_ROW = np.dtype([
    ("frame", int), ("position", float, 2), ("drift", int, 2), ("measure", float), ("peak", float),
    ("flux", float), ("surroundings", float), ("at_rim", bool),
])  # fmt: skip


@dataclass
class _Rows:
    """A row for each good frame, and the log of all frames."""

    rows: list[Array] = field(default_factory=list)
    log: LogSummary = field(default_factory=LogSummary)

    def __iadd__(self, other: Self) -> Self:
        self.rows += other.rows
        self.log += other.log
        return self


@dataclass(frozen=True)
class _MeasuringPass:
    """The work of the pass."""

    chosen: Chosen
    quality: Any
    threads: int

    def __call__(self, block: Chunk, total: _Rows | None) -> _Rows:
        total = total or _Rows()
        chosen = self.chosen
        runs = list(chosen.view.light.runs(block, total.log))
        drifts = chosen.drift.along(runs) if chosen.guide.drifts else np.zeros((len(runs), 2), int)
        total.rows += each(
            lambda n: self._follow(runs[n], drifts[n]), range(len(runs)), self.threads
        )
        return total

    def _follow(self, run: Run, drift: Array) -> Array:
        chosen, guide = self.chosen, self.chosen.guide
        rows = np.concatenate([self._look(run[n], drift) for n in batches(len(run), guide.shape)])
        # The field may have jumped within the run, and left the window on the sky or another star.
        limit = critical_sigmas() * chosen.flux_scatter
        odd = np.abs(rows["flux"] - chosen.flux) > limit
        for n in np.flatnonzero((odd | rows["at_rim"]) & guide.drifts):
            own = chosen.drift(run[n : n + 1])
            reach = np.divide(guide.allowed.shape, 2)
            if (np.abs(own - drift) < reach / 2).all():
                continue
            again = self._look(run[n : n + 1], own)[0]
            if abs(again["flux"] - chosen.flux) <= limit and (
                odd[n] or again["peak"] > rows["peak"][n]
            ):
                rows[n] = again
        return rows

    def _look(self, run: Run, drift: Array) -> Array:
        guide, view = self.chosen.guide, self.chosen.view
        cleaned = view.cleaned(view.light.windows(run, guide.corner + drift, guide.shape), guide)
        photons = view.photons(cleaned)
        found = guide.match(guide.spectra(photons), run.numbers)
        footprints, rows = guide.footprints(photons, found.places), np.empty(len(run), _ROW)
        rows["frame"], rows["drift"], rows["peak"] = run.numbers, drift, found.peaks
        rows["position"] = guide.corner + drift + guide.anchor + found.tops
        # A ray that is taken for a star brings its own flux, while the star's drops out.
        around = cleaned if guide.name in (STAR, PAIR) else guide.footprints(cleaned, found.places)
        rows["flux"], rows["surroundings"] = footprints.sum(axis=(1, 2)), around.sum(axis=(1, 2))
        far_rim = np.subtract(guide.allowed.shape, 2)
        rows["at_rim"] = ((found.places == 1) | (found.places == far_rim)).any(axis=1)
        if callable(self.quality):
            windows = guide.footprints(cleaned, found.places) * np.float32(view.light.gain)
            rows["measure"] = [float(self.quality(window)) for window in windows]
        else:
            is_peak = self.quality == PEAK
            rows["measure"] = found.peaks if is_peak else MEASURES[self.quality](footprints)
        return rows


def measure(stack: Stack, chosen: Chosen, quality: Any, runner: Runner) -> Measurements:
    """Find the guide in all frames, and rank them by a ``quality``."""
    if chosen.signal_fraction < _LEAST_SIGNAL_FRACTION:
        warn(
            f"The guide in {stack.first.name} is too faint to follow well, at least in the first "
            "frames: most of the peak that they are aligned on is noise, so the stack gains "
            "little sharpness, and some false core may be left. Choose a brighter guide, take "
            "longer frames, or leave out a clouded start."
        )
    threads = spare_threads(runner, stack.shape, stack.n_frames)
    total = runner.total(stack, _MeasuringPass(chosen, quality, threads))
    total.log.warn(stack.name)
    rows = np.concatenate(total.rows)
    rows = rows[np.argsort(rows["frame"])]
    n_frames, good = len(rows) + total.log.n_dropped, rows["frame"]
    position, drift = np.full((n_frames, 2), np.nan), np.zeros((n_frames, 2), np.int32)
    unranked = np.full(n_frames, np.nan), np.zeros(n_frames, REASON)
    found = Measurements(position, drift, *unranked, total.log.n_dropped)
    for first, last, flag in np.concatenate(total.log.dropped).tolist():
        found.reason[first : last + 1] = FLAGS[flag]
    flicker = None if callable(quality) else chosen.flicker
    found.quality[good], found.reason[good] = ranked(rows, chosen.flux, flicker)
    found.position[good], found.drift[good] = rows["position"], rows["drift"]
    found.position[np.isnan(found.quality)] = np.nan
    return found
