"""The paper's estimates for single frames."""

import functools
from collections.abc import Collection
from typing import Any

import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty

from emccdproc._utils import Frames, Image, Mask, Region, check_choice
from emccdproc.accumulate.kernel import COUNT
from emccdproc.accumulate.runner import Progress, Runner, chunk_length
from emccdproc.calibration.options import count_options
from emccdproc.camera.model import EMCCDModel
from emccdproc.estimators.methods import METHODS
from emccdproc.estimators.paper import PaperEstimator
from emccdproc.io.provenance import check_add_keyword
from emccdproc.io.stack import Chunk
from emccdproc.products.job import open_job
from emccdproc.products.result import Counting


def count_each_frame(
    frames: Frames, model: EMCCDModel, *, method: str = "bayes_threshold", threshold: Any = None,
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
        counting, sums = job.counting, job.sums()
        result = counting.finish(counting.estimates(sums))
        prior = counting.estimator.prior(sums.values)[0]
        work = functools.partial(_add_estimates, counting, prior, sums.protected)
        pool = counting.accumulator.calibration.baseline.pool
        pieces = runner.total(job.stack, work, chunk_length(job.stack.shape, pool, copies=32))
    photons = np.empty((sums.frames.n, *job.stack.shape))
    while pieces:
        index, photons[index] = pieces.pop()
    result.cards["EMBINLEN"] = 1
    image = result.ccd(job.stack.first, "count_each_frame", add_keyword)
    # The image's error is for a pixel that is scaled up from its samples to all frames.
    share = np.sqrt(np.maximum(sums.values[COUNT], 1)) / len(photons)
    sigma = np.broadcast_to(image.uncertainty.array * share, photons.shape)
    mask = np.isnan(photons) | image.mask
    errors, data = StdDevUncertainty(sigma), np.nan_to_num(photons, copy=False)
    return CCDData(data, errors, mask, unit=image.unit, meta=image.meta, wcs=image.wcs)


def _add_estimates(
    counting: Counting, prior: Image, protected: Mask, chunk: Chunk, pieces: list[Any] | None
) -> list[Any]:
    """Add a chunk's frame numbers and estimates to a list, with NaN where there is no sample."""
    estimator, geometry = counting.estimator, counting.accumulator.geometry
    assert isinstance(estimator, PaperEstimator)
    levels = counting.accumulator.calibration.levels(chunk)
    values = counting.accumulator.mask_cosmic_rays(chunk, levels, protected)
    photons = estimator.each(values, prior) + 0 * values
    gradient = counting.accumulator.calibration.cic_gradient
    if gradient is not None and estimator.name != "threshold":
        photons -= geometry.moved(np.broadcast_to(gradient, values.shape), geometry.moves(chunk)[0])
    if (flat := geometry.flat) is not None:
        response = np.broadcast_to(np.where(flat.valid, flat.layers[0], np.nan), values.shape)
        photons = photons / geometry.moved(response, geometry.moves(chunk)[0])
    return [*(pieces or []), (chunk.index, photons)]
