"""Counting in time: bins of frames, and estimates for single frames."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.nddata import CCDData, StdDevUncertainty

from emccdproc._utils.types import Array
from emccdproc._utils.validators import check_choice, check_count
from emccdproc.accumulate.runner import chunk_length
from emccdproc.accumulate.sums import Sums
from emccdproc.camera.model import EMCCDModel
from emccdproc.estimators.estimate import Estimate, estimate
from emccdproc.estimators.paper import ESTIMATORS
from emccdproc.io.stack import Chunk
from emccdproc.products.job import Job, open_job, tally_stack
from emccdproc.products.result import (
    Output,
    cards_of,
    counted_image,
    finished,
    flicker_of,
    mask_of,
    warn_of_result,
)


@dataclass(frozen=True)
class _Bins:
    """Photons, variance and masks by bin, with each bin's frames and the cards."""

    photons: Array
    variance: Array
    mask: Array
    saturated: Array
    n_frames: Array
    cards: dict[str, Any]


def _bin_sums(job: Job, bin_frames: int) -> Iterator[Sums]:
    """Yield the sums of each bin, from one pass."""
    counting, estimator = job.counting, job.method.estimator
    baseline = job.calibration.baseline
    pieces: list[tuple[Chunk, Array]] = []
    sums = None

    def closed(sums: Sums) -> Sums:
        if estimator is not None and estimator.two_passes:
            prior = estimator.prior(counting.reject_cosmic_rays(sums).values)
            second, again = replace(counting, own=estimator, prior=prior), None
            while pieces:
                piece, frame_zeros = pieces.pop()
                again = second(piece, again, frame_zeros)
            return again or sums
        return sums

    chunks = job.stack.chunks(chunk_length(job.stack.shape, baseline.pool))
    for chunk in job.runner.reported(chunks, job.stack.n_frames):
        # Tiny frames share their level across the bins' edges.
        frame_zeros = baseline.frame_zeros(chunk.samples())
        start = 0
        while start < len(chunk):
            stop = start + bin_frames - (sums.n_frames if sums else 0)
            sums = counting(chunk[start:stop], sums, frame_zeros[start:stop])
            if estimator is not None and estimator.two_passes:
                pieces.append((chunk[start:stop], frame_zeros[start:stop]))
            start = stop
            if sums.n_frames == bin_frames:
                yield closed(sums)
                sums = None
    if sums is not None:
        yield closed(sums)


def count_bins(job: Job, bin_frames: int, pixels: tuple[Array, ...] | None = None) -> _Bins:
    """Count all bins. Flicker is judged on them together, so that all are treated alike."""
    estimates: list[Estimate] = []
    frames, evidence, n_dropped = [], None, 0
    for sums in _bin_sums(job, bin_frames):
        settled = job.counting.reject_cosmic_rays(sums)
        found, more = estimate(settled, job.method, job.calibration)
        estimates.append(found if pixels is None else found.at(*pixels))
        frames.append(sums.frames)
        evidence = more if evidence is None else evidence + more
        n_dropped += settled.n_dropped
    assert evidence is not None
    flicker = flicker_of(evidence, job.calibration)
    warn_of_result(estimates, job.method, flicker, job.stack.first)
    results = [
        finished(found, totals, job.method, job.calibration, flicker)
        for found, totals in zip(estimates, frames, strict=True)
    ]
    saturated = np.concatenate([found.saturated for found in estimates])
    cards = cards_of(
        job.calibration, job.method, np.sum(frames, axis=0), flicker, n_dropped, saturated
    )
    return _Bins(
        np.concatenate([photons for photons, _ in results]),
        np.concatenate([variance for _, variance in results]),
        np.concatenate([mask_of(found) for found in estimates]),
        saturated,
        np.array(frames)[:, 0].astype(int),
        {**cards, "EMBINLEN": bin_frames},
    )


def count_in_bins(
    frames: Any, model: EMCCDModel, bin_frames: int, *, add_keyword: Any = True, **options: Any
) -> CCDData:
    """
    Count each run of ``bin_frames`` frames, in one pass.

    Parameters
    ----------
    frames, model, add_keyword
        As for `bayes_photon_count`.
    bin_frames : int
        Frames in each bin. A shorter last bin is scaled up to this, with larger errors.
    **options
        ``method``, ``threshold``, ``raw``, ``saturation``, ``overscan``, ``skip``,
        ``partial`` and ``progress``, as for `bayes_photon_count`.

    Returns
    -------
    cube : `~astropy.nddata.CCDData`
        Electrons, with shape ``(n_bins, ny, nx)``.
    """
    bin_frames = check_count("bin_frames", bin_frames)
    with open_job(frames, model, spool=False, **options) as job:
        output = Output(job.stack.first, "count_in_bins", add_keyword)
        bins = count_bins(job, bin_frames)
    scale = bin_frames / bins.n_frames[:, None, None]
    sigma = np.sqrt(bins.variance) * scale
    return output.wrap(bins.photons * scale, sigma, bins.mask, job.counting.geometry, bins.cards)


def count_each_frame(
    frames: Any,
    model: EMCCDModel,
    *,
    method: str = "bayes_threshold",
    add_keyword: Any = True,
    **options: Any,
) -> CCDData:
    """
    Estimate the photons in each frame, with the whole stack as the prior (eq. 7).

    These assume steady light, so they are no light curve: use `count_in_bins` for that.

    Parameters
    ----------
    frames, model, add_keyword
        As for `bayes_photon_count`.
    method : str, optional
        Any of the paper's. "threshold" gives y, which is 0 or 1.
    **options
        As for `count_in_bins`.

    Returns
    -------
    cube : `~astropy.nddata.CCDData`
        Electrons, with the frames' shape. The uncertainty is each frame's share of the
        sum's.
    """
    check_choice("method", method, ESTIMATORS)
    with open_job(frames, model, method=method, spool=True, **options) as job:
        output = Output(job.stack.first, "count_each_frame", add_keyword, cards={"EMBINLEN": 1})
        counting, estimator = job.counting, job.method.estimator
        assert estimator is not None
        sums = tally_stack(job)
        settled = counting.reject_cosmic_rays(sums)
        image = counted_image(sums, counting, job.method, output)
        prior = estimator.prior(settled.values)[0]
        photons = np.empty((sums.n_frames, *job.stack.shape))
        size = chunk_length(job.stack.shape, job.calibration.baseline.pool, copies=32)
        for chunk in job.stack.chunks(size):
            values = counting.mask_cosmic_rays(chunk.samples(), settled.protected)
            photons[chunk.index] = estimator.each(values, prior) + 0 * values
    mask = np.isnan(photons) | image.mask
    sigma = np.broadcast_to(image.uncertainty.array / math.sqrt(sums.n_frames), photons.shape)
    return CCDData(
        np.nan_to_num(photons, copy=False),
        unit=image.unit,
        uncertainty=StdDevUncertainty(sigma),
        mask=mask,
        meta=image.meta,
        wcs=image.wcs,
    )
