"""The paper's estimates for single frames."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty

from emccdproc._utils import Cube, Frames, Image, Mask, Region, check_choice
from emccdproc._utils.runs import edges_of
from emccdproc.accumulate.kernel import COUNT
from emccdproc.accumulate.runner import Progress, Runner, part_numbers
from emccdproc.calibration.levels import Levels
from emccdproc.calibration.night import Night
from emccdproc.calibration.options import count_options
from emccdproc.camera.model import ModelOrPath
from emccdproc.estimators.estimate import corrected
from emccdproc.estimators.methods import METHODS
from emccdproc.estimators.paper import PaperEstimator
from emccdproc.estimators.response import flux_index
from emccdproc.io.chunks import Chunk
from emccdproc.io.cube import FrameCube
from emccdproc.io.provenance import check_add_keyword
from emccdproc.products.job import open_job
from emccdproc.products.result import Counting

# The estimates of a frame take about so many times its memory while they are made.
_COPIES = 32


def count_each_frame(
    frames: Frames, model: ModelOrPath, *, method: str = "bayes_threshold", threshold: Any = None,
    shifts: Any = None, flat: Any = None, raw: bool | None = None, saturation: Any = None,
    overscan: Region = None, skip: str | Collection[str] = (), partial: bool = False,
    threads: int | None = None, progress: Progress | None = None, client: Any = None,
    add_keyword: Any = True,
) -> CCDData:  # fmt: skip
    """
    Estimate the photons in each frame, with the whole stack as the prior (eq. 7).

    These assume steady light, so they are no light curve: use `count_in_bins` for that.

    Parameters
    ----------
    frames, model
        As for `bayes_photon_count`.
    method : str, optional
        Any of the paper's. "threshold" gives y, which is 0 or 1.
    threshold, shifts, flat, add_keyword : optional
        As for `bayes_photon_count`. Each frame comes back moved, and masked where it is empty.
    raw, saturation, overscan, skip, partial, threads, progress, client : optional
        As for `bayes_photon_count`.

    Returns
    -------
    cube : `~astropy.nddata.CCDData`
        Electrons, with the frames' shape. The uncertainty is each sample's share of the sum's.
    """
    check_choice("method", method, [n for n in METHODS if issubclass(METHODS[n], PaperEstimator)])
    check_add_keyword(add_keyword)
    options = count_options(model, threshold, raw, saturation, overscan, skip)
    runner = Runner(threads, progress, client)
    with open_job(frames, options, runner, method, partial, shifts, flat=flat, reread=True) as job:
        counting, (classes, log) = job.counting, job.sums()
        result = counting.finish(counting.estimates(classes), log)
        assert result.night is not None
        verdicts = {step: (sums.protected, sums.strewn) for step, sums in classes.items()}
        work = _EachFrame(counting, result.night, counting.prior(classes)[0], verdicts)
        pieces = runner.total(job.stack, work)
    photons = np.full((log.n_frames, *job.stack.shape), np.nan)
    while pieces:
        index, photons[index] = pieces.pop()
    result.cards["EMBINLEN"] = 1
    image = result.ccd(job.stack.first, "count_each_frame", add_keyword)
    # The image's error is for a pixel that is scaled up from its samples to all frames.
    count = sum(sums.values[COUNT] for sums in classes.values())
    share = np.sqrt(np.maximum(count, 1)) / result.n_frames[0]
    sigma = np.broadcast_to(image.uncertainty.array * share, photons.shape)
    mask = np.isnan(photons) | image.mask
    errors, data = StdDevUncertainty(sigma), np.nan_to_num(photons, copy=False)
    return FrameCube(data, errors, mask, unit=image.unit, meta=image.meta, wcs=image.wcs)


@dataclass(frozen=True)
class _EachFrame:
    """Adds a block's frame numbers and estimates to a list, with NaN where there is no sample."""

    counting: Counting
    night: Night
    prior: Image
    #: For each class of gain, where its rays were kept and where its flashes were not.
    verdicts: dict[int, tuple[Mask, Mask | None]]

    def __call__(self, block: Chunk, pieces: list[Any] | None) -> list[Any]:
        calibration, pieces = self.counting.accumulator.calibration, pieces or []
        readings = calibration.read(block)
        dropped, parts = calibration.dropped(readings), part_numbers(block, _COPIES)
        for start, stop in pairwise(edges_of(parts, readings.steps, dropped).tolist()):
            if not dropped[start]:
                chunk, levels = block[start:stop], readings.levels[start:stop]
                pieces.append(
                    (chunk.index, self._photons(chunk, levels, int(readings.steps[start])))
                )
        return pieces

    def _photons(self, chunk: Chunk, levels: Levels, step: int) -> Cube:
        accumulator, estimator = self.counting.accumulator, self.counting.estimator_at(step)
        assert isinstance(estimator, PaperEstimator)
        geometry, gradient = accumulator.geometry, accumulator.calibration.cic_gradient
        values, moves = (
            accumulator.mask_cosmic_rays(chunk, levels, *self.verdicts[step]),
            geometry.moves(chunk)[0],
        )
        photons = estimator.each(values, self.prior) + 0 * values
        if estimator.name != "threshold":
            departures = self.night.departures(np.append(chunk.index, chunk.index[-1] + 1))
            for frame, departure in zip(photons, departures, strict=True):
                if any(departure):
                    frame[:] = corrected(frame, 1.0, estimator, departure, flux_index(self.prior))
            if gradient is not None:
                photons -= geometry.moved(np.broadcast_to(gradient, values.shape), moves)
        if (flat := geometry.flat) is not None:
            response = np.broadcast_to(np.where(flat.valid, flat.layers[0], np.nan), values.shape)
            photons = photons / geometry.moved(response, moves)
        return photons
