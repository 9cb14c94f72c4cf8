"""Light curves: apertures measured in bins of frames."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np

from emccdproc._utils import (
    Array,
    FrameNumbers,
    Frames,
    Planes,
    Region,
    Shape,
    check_count,
    check_number,
)
from emccdproc.accumulate.runner import Progress, Runner
from emccdproc.calibration.options import count_options
from emccdproc.camera.model import ModelOrPath
from emccdproc.io.instants import UNKNOWN, from_time, to_time
from emccdproc.io.parser import open_stack
from emccdproc.io.placing import Placer
from emccdproc.io.provenance import result_cards
from emccdproc.io.timekeeper import CompleteTimekeeper
from emccdproc.products.job import open_job

if TYPE_CHECKING:
    from astropy.timeseries import TimeSeries


def _weights(name: str, apertures: Any, shape: Shape) -> tuple[Array, Array, Array]:
    """Return the aperture, flat pixel index and weight of each pixel that is covered."""
    if not hasattr(apertures, "to_mask"):
        raise ValueError(
            f"{name} must be a photutils pixel aperture, got {type(apertures).__name__}. "
            "Convert a sky aperture with its to_pixel(wcs)."
        )
    masks = apertures.to_mask(method="exact")
    rows = []
    for index, mask in enumerate(masks if isinstance(masks, list) else [masks]):
        image = mask.to_image(shape)
        if image is None or not image.any():
            raise ValueError(f"{name}[{index}] lies outside the frames. Positions are (x, y).")
        pixels = np.flatnonzero(image)
        rows.append((np.full(pixels.size, index), pixels, image.ravel()[pixels]))
    which, pixels, weights = map(np.concatenate, zip(*rows, strict=True))
    return which, pixels, weights


def light_curve(
    frames: Frames, model: ModelOrPath, apertures: Any, bin_frames: int, *, background: Any = None,
    start: Any = None, cycle: Any = None, method: str = "unbiased", threshold: Any = None,
    shifts: Any = None, flat: Any = None, raw: bool | None = None, saturation: Any = None,
    overscan: Region = None, skip: str | Collection[str] = (), partial: bool = False,
    threads: int | None = None, progress: Progress | None = None, client: Any = None,
) -> TimeSeries:  # fmt: skip
    """
    Measure apertures in bins of frames.

    Parameters
    ----------
    frames, model
        As for `bayes_photon_count`.
    apertures : `~photutils.aperture.PixelAperture`
        With one position or several.
    bin_frames : int
        Frames in each bin, taken in the order of their times. A bin that has lost bad frames, or a
        shorter last one, is scaled up to this, with larger errors.
    background : `~photutils.aperture.PixelAperture`, optional
        Where to measure the sky: one position for all, or one for each aperture. Its mean
        is subtracted, and its error propagated.
    start : `~astropy.time.Time` or str, optional
        Start of the first frame, which moves all times alike. By default each frame has the time
        that its file records.
    cycle : float or `~astropy.units.Quantity`, optional
        Seconds from one frame to the next within a file. Default: from the file's stamps, its cycle
        time, or else its exposure time. With ``start`` too, all frames are put on this one clock.
    method, threshold, shifts, flat : optional
        As for `bayes_photon_count`. Apertures lie on the frames as ``shifts`` have moved them,
        and the flat stays with the detector.
    raw, saturation, overscan, skip, partial, threads, progress, client : optional
        As for `bayes_photon_count`.

    Returns
    -------
    curve : `~astropy.timeseries.TimeSeries`
        ``time`` at the middle of each bin, ``flux`` and ``flux_err`` in electrons per bin,
        ``n_frames``, and ``n_masked`` pixels in the aperture. With several positions, the
        columns have one value for each. A flux with a saturated pixel is NaN. ``meta`` has
        the ``EM*`` cards.
    """
    from astropy.timeseries import TimeSeries

    bin_frames = check_count("bin_frames", bin_frames)
    options = count_options(model, threshold, raw, saturation, overscan, skip)
    runner = Runner(threads, progress, client)
    timekeeper = _timekeeper(start, cycle, options.model.exposure)
    stack = open_stack(frames, partial=partial).mapped(Placer(timekeeper))
    with open_job(stack, options, runner, method, partial, shifts, flat=flat, by_time=True) as job:
        shape = job.stack.shape
        regions = [_weights("apertures", apertures, shape)]
        if background is not None:
            regions.append(_weights("background", background, shape))
            if regions[1][0][-1] not in (0, regions[0][0][-1]):
                raise ValueError("background must have one position, or one for each aperture.")
        pixels = np.unique(np.concatenate([region[1] for region in regions]))
        bins = job.count(bin_frames, pixels=np.divmod(pixels, shape[1]))

    def total(values: Array, region: tuple[Array, Array, Array], power: int = 1) -> Planes:
        which, covered, weights = region
        terms = values[:, 0, np.searchsorted(pixels, covered)] * weights**power
        return np.add.reduceat(terms, np.flatnonzero(np.diff(which, prepend=-1)), axis=1)

    usable = ~bins.mask
    (flux, variance, area), *sky = (
        (total(bins.values * usable, r), total(bins.variance * usable, r, 2), total(usable, r))
        for r in regions
    )
    if sky:
        share = area / np.where(sky[0][2] > 0, sky[0][2], np.nan)
        flux, variance = flux - share * sky[0][0], variance + share**2 * sky[0][1]
    flux[(total(bins.saturated, regions[0]) > 0) | (area == 0)] = np.nan
    columns = {
        "flux": flux * u.electron,
        "flux_err": np.sqrt(variance) * u.electron,
        "n_masked": total(bins.mask, regions[0], 0).astype(int),
    }
    if apertures.isscalar:
        columns = {name: column[:, 0] for name, column in columns.items()}
    columns["n_frames"] = bins.n_frames
    timekeeper.warn()
    assert bins.times is not None
    times = _with_empty_bins(bins.times, timekeeper.given, job.stack.numbers, bin_frames)
    meta = result_cards({**bins.cards, "EMTIMSRC": timekeeper.source})
    return TimeSeries(time=_as_given(times, start), data=columns, meta=meta)


def _as_given(times: Array, start: Any) -> Any:
    """Return instants as a `~astropy.time.Time`, in the scale and format of the user's start."""
    from astropy.time import Time

    if start is None:
        return to_time(times)
    return (start := Time(start)) + (times - from_time(start)) * u.ns


def _timekeeper(start: Any, cycle: Any, exposure: float | None) -> CompleteTimekeeper:
    from astropy.time import Time

    if cycle is not None:
        cycle = check_number("cycle", cycle, unit=u.s, positive=True)
    return CompleteTimekeeper(None if start is None else from_time(Time(start)), cycle, exposure)


def _with_empty_bins(
    times: Array, each: Array, order: FrameNumbers | None, bin_frames: int
) -> Array:
    """Give each bin that has lost all its frames the mean of their times, from ``each``."""
    if (empty := np.flatnonzero(times == UNKNOWN)).size:
        each = each if order is None else each[order]
        for n in empty:
            lost = each[n * bin_frames : (n + 1) * bin_frames]
            times[n] = lost[0] + round((lost - lost[0]).mean())
    return times
