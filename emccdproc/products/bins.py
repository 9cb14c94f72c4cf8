"""A cube of counts, with a plane for each bin of frames."""

from collections.abc import Collection
from typing import Any

from astropy.nddata import CCDData

from emccdproc._utils import Frames, Region, check_count
from emccdproc.accumulate.runner import Progress, Runner
from emccdproc.calibration.options import count_options
from emccdproc.camera.model import ModelOrPath
from emccdproc.io.provenance import check_add_keyword
from emccdproc.products.job import open_job


def count_in_bins(
    frames: Frames, model: ModelOrPath, bin_frames: int, *, method: str = "unbiased",
    threshold: Any = None, shifts: Any = None, upsample: int = 1, flat: Any = None,
    raw: bool | None = None, saturation: Any = None, overscan: Region = None,
    skip: str | Collection[str] = (), partial: bool = False, threads: int | None = None,
    progress: Progress | None = None, client: Any = None, add_keyword: Any = True,
) -> CCDData:  # fmt: skip
    """
    Count each run of ``bin_frames`` frames, in the order of their times.

    Parameters
    ----------
    frames, model
        As for `bayes_photon_count`.
    bin_frames : int
        Frames in each bin. A bin that has lost bad frames, or a shorter last one, is scaled up to
        this, with larger errors.
    method, threshold, shifts, upsample, flat, add_keyword : optional
        As for `bayes_photon_count`. There is a shift for each frame, not for each bin.
    raw, saturation, overscan, skip, partial, threads, progress, client : optional
        As for `bayes_photon_count`.

    Returns
    -------
    cube : `~astropy.nddata.CCDData`
        Electrons, with shape ``(n_bins, ny, nx)``.
    """
    bin_frames = check_count("bin_frames", bin_frames)
    check_add_keyword(add_keyword)
    options = count_options(model, threshold, raw, saturation, overscan, skip)
    runner = Runner(threads, progress, client)
    grid = shifts, upsample, flat
    with open_job(frames, options, runner, method, partial, *grid, by_time=True) as job:
        return job.count(bin_frames).ccd(job.stack.first, "count_in_bins", add_keyword)
