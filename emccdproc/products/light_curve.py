"""Light curves: apertures that follow the field, measured in bins of frames."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np

from emccdproc._utils import Array, Frames, Region, check_choice, check_count, check_number, warn
from emccdproc.accumulate.geometry import FINEST, Flat, Geometry
from emccdproc.accumulate.runner import Progress, Runner
from emccdproc.calibration.calibrate import Calibration, calibrate_stack
from emccdproc.calibration.options import count_options
from emccdproc.camera.model import ModelOrPath
from emccdproc.estimators.methods import METHODS
from emccdproc.io.instants import from_text, from_time, names_zone, to_time
from emccdproc.io.parser import open_stack
from emccdproc.io.placing import Dithering, Placer
from emccdproc.io.provenance import result_cards
from emccdproc.io.stack import Stack, head_length
from emccdproc.io.time_order import in_time_order
from emccdproc.io.timekeeper import CompleteTimekeeper
from emccdproc.photometry.barycentre import bjd_tdb, checked_place
from emccdproc.photometry.columns import Bins
from emccdproc.photometry.driver import Driver
from emccdproc.photometry.following import follow
from emccdproc.photometry.plan import Plan
from emccdproc.photometry.regions import Layout
from emccdproc.photometry.schedule import Schedule
from emccdproc.photometry.track import Track
from emccdproc.products.curve_result import finish
from emccdproc.products.job import ALIGN

if TYPE_CHECKING:
    from astropy.timeseries import TimeSeries

# A light curve is calibrated on fewer samples than an image, since that is a large part of the time
# here, and its errors are nearly the same in every point. The test for speckles needs six frames.
_HEAD_SAMPLES, _HEAD_FRAMES = 3 * 2**19, 6


def light_curve(
    frames: Frames, model: ModelOrPath, apertures: Any, bin_frames: int, *, background: Any = None,
    comparison: Any = None, track: bool | str = "auto", weights: str = "aperture",
    start: Any = None, cycle: Any = None, coord: Any = None, location: Any = None,
    method: str = "unbiased", threshold: Any = None, shifts: Any = None, flat: Any = None,
    raw: bool | None = None, saturation: Any = None, overscan: Region = None,
    skip: str | Collection[str] = (), partial: bool = False, threads: int | None = None,
    progress: Progress | None = None, client: Any = None,
) -> TimeSeries:  # fmt: skip
    """
    Measure stars in bins of frames, down to one point per frame.

    Parameters
    ----------
    frames, model
        As for `bayes_photon_count`. A generator's frames are kept in a temporary file.
    apertures : `~photutils.aperture.PixelAperture`
        The target, with one position or several.
    bin_frames : int
        Frames in each bin, taken in the order of their times. Bins start anew after a gap. One
        that is shorter, or has lost bad frames, is scaled up to this, with larger errors.
    background : `~photutils.aperture.PixelAperture`, optional
        Where to measure the sky: one position for all, or one for each aperture. An annulus round
        each target is repeated round each comparison star. Stars in it are masked, the mean of the
        rest is subtracted, and its error is propagated.
    comparison : `~photutils.aperture.PixelAperture`, optional
        One or more steady stars, by whose sum the target is divided.
    track : "auto" or bool, optional
        Whether all apertures follow the brightest of the given stars. By default they do if one of
        those is clearly seen to move.
    weights : str, optional
        "aperture" adds up the pixels. "optimal" weights them by the profile of the bright stars,
        which gives a faint star less noise. That needs the sky, so without a ``background`` it
        uses an annulus from 1.8 to 3 times each aperture's radius.
    start : `~astropy.time.Time` or str, optional
        Start of the first frame, which moves all times alike. By default each frame has the time
        that its file records.
    cycle : float or `~astropy.units.Quantity`, optional
        Seconds from one frame to the next within a file. Default: from the file's stamps, its cycle
        time, or else its exposure time. With ``start`` too, all frames are put on this one clock.
    coord : `~astropy.coordinates.SkyCoord` or str, optional
        The target's place on the sky, which gives the column ``bjd_tdb``.
    location : `~astropy.coordinates.EarthLocation`, optional
        The telescope's place for that column, or its longitude, latitude and height in metres.
    method, threshold, shifts, flat : optional
        As for `bayes_photon_count`. Apertures lie on the frames as ``shifts`` have moved them,
        and the flat stays with the detector.
    raw, saturation, overscan, skip, partial, threads, progress, client : optional
        As for `bayes_photon_count`.

    Returns
    -------
    curve : `~astropy.timeseries.TimeSeries`
        ``time`` at the middle of each bin, ``flux`` and ``flux_err`` in electrons per bin, and a
        ``flag`` that is empty for a good point. With ``comparison``, it also has ``relative_flux``
        and ``relative_flux_err``. With several targets, such columns have one value for each.
        :ref:`curve-columns` lists them all. ``meta`` has the ``EM*`` cards.
    """
    from astropy.timeseries import TimeSeries

    bin_frames, tracking = check_count("bin_frames", bin_frames), _check_track(track)
    check_choice("weights", weights, ["aperture", "optimal"])
    check_choice("method", method, METHODS)
    layout = Layout.of(apertures, comparison, background, optimal=weights == "optimal")
    options = count_options(model, threshold, raw, saturation, overscan, skip)
    runner, place = Runner(threads, progress, client), checked_place(coord, location)
    start = _as_time(start)
    timekeeper = _timekeeper(start, cycle, options.model.exposure)
    opened = open_stack(frames, partial=partial).mapped(Placer(timekeeper))
    geometry = Geometry(opened.shape, flat=Flat.checked(flat, opened))
    with in_time_order(opened.shifted(shifts, FINEST)).rereadable() as stack:
        layout.check_on_detector(stack.shape, Track.as_given(stack).offsets)
        length = max(_HEAD_SAMPLES // math.prod(stack.shape), _HEAD_FRAMES)
        calibration = calibrate_stack(stack, options, length=min(length, head_length(stack.shape)))
        first, runner = (runner, runner) if tracking is False else runner.in_halves()
        found = _tracked(stack, calibration, layout, geometry.flat, tracking, first)
        if shifts is None and not found.followed:
            stack.mapped(Dithering(ALIGN))
        schedule = Schedule.of(stack, bin_frames, options.model.exposure)
        plan = Plan(
            calibration, method, layout, geometry.flat, weights == "optimal", bin_frames,
            schedule.edges, found.offsets,
        )  # fmt: skip
        bins, cards = finish(plan, Driver(plan).run(stack, runner), stack, geometry)
    timekeeper.warn()

    times, exposure = schedule.of_bins(bins.dropped)
    columns = _columns(bins, found, apertures.isscalar)
    columns["exposure"] = exposure << u.s
    if place is not None:
        columns["bjd_tdb"] = bjd_tdb(times, place)
    cards["EMTRACK"] = "followed" if found.followed else "off" if tracking is False else "fixed"
    meta = result_cards({**cards, "EMTIMSRC": timekeeper.source})
    return TimeSeries(time=_as_given(times, start), data=columns, meta=meta, copy=False)


def _check_track(track: Any) -> bool | None:
    """Return whether to follow the field, or None to leave that to the frames."""
    if isinstance(track, bool | np.bool_):
        return bool(track)
    if not (isinstance(track, str) and track == "auto"):
        raise ValueError(f"track must be 'auto', True or False, got {track!r}.")
    return None


def _tracked(
    stack: Stack, calibration: Calibration, layout: Layout, flat: Flat | None,
    tracking: bool | None, runner: Runner,
) -> Track:  # fmt: skip
    if tracking is False:
        return Track.as_given(stack)
    radii = np.array([star.radius for star in layout.stars])
    report = functools.partial(runner.report, n_frames=stack.n_frames)
    track = follow(stack, calibration, layout.positions, radii, bool(tracking), report, flat)
    if track.drifted_in:
        warn(
            f"A star drifts into an aperture of {stack.name} that was empty at first. It may not "
            "be yours, so the apertures stay fixed although the field moves. Take positions from "
            "the first frames, or add a bright star as comparison."
        )
    elif tracking and not track.guided:
        warn(
            f"No star in the apertures of {stack.name} is bright enough to follow, so they stay "
            "fixed. Check the positions, or add a brighter star as comparison."
        )
    return track


def _columns(bins: Bins, track: Track, is_scalar: bool) -> dict[str, Any]:
    """Return the columns that do not come from the clock, those of the first release first."""
    layout = bins.plan.layout
    divisor = bins.comparison
    each: dict[str, list[Array]] = {}
    for target in range(layout.n_targets):
        flux = bins.flux(target)
        own = {"flux": flux.value, "flux_err": flux.error, "n_masked": bins.n_masked(target)}
        if divisor is not None:
            own["relative_flux"], own["relative_flux_err"] = flux.over(divisor)
        for name, column in (own | {"sky": bins.sky(target)}).items():
            each.setdefault(name, []).append(column)
    columns: dict[str, Any] = {name: np.column_stack(each.pop(name)) for name in list(each)}
    columns["flag"] = bins.flags(track.lost)
    if is_scalar:
        columns = {name: column[:, 0] for name, column in columns.items()}
    columns["n_frames"] = bins.n_frames
    if divisor is not None:
        columns["comparison_flux"] = divisor.value
    columns["dy"], columns["dx"] = map(bins.mean_of_frames, track.offsets.T)
    columns["fwhm"] = bins.mean_of_pieces(bins.pieces.fwhm)
    return {
        name: columns[name] if unit is None else columns[name] << unit
        for name, unit in _UNITS.items()
        if name in columns
    }


_UNITS = {
    "flux": u.electron, "flux_err": u.electron, "n_masked": None, "n_frames": None,
    "relative_flux": None, "relative_flux_err": None, "comparison_flux": u.electron, "flag": None,
    "dx": u.pix, "dy": u.pix, "fwhm": u.pix, "sky": u.electron,
}  # fmt: skip


def _as_given(times: Array, start: Any) -> Any:
    """Return instants as a `~astropy.time.Time`, in the scale and format of the user's start."""
    from astropy.time import Time

    if start is None:
        return to_time(times)
    if start.scale == "local":
        return start + (times - from_time(start)) * u.ns
    # To convert from UTC or to add to it, astropy may reach for the network.
    time = to_time(times) if start.scale == "utc" else getattr(to_time(times, "tai"), start.scale)
    return Time(time, format=start.format, location=start.location, copy=False)


def _as_time(start: Any) -> Any:
    """Return the user's start as a `~astropy.time.Time`, which cannot itself read a zone."""
    from astropy.time import Time

    if isinstance(start, str) and names_zone(start) and (instant := from_text(start)):
        return to_time(np.array([instant]))[0]
    return None if start is None else Time(start)


def _timekeeper(start: Any, cycle: Any, exposure: float | None) -> CompleteTimekeeper:
    if cycle is not None:
        cycle = check_number("cycle", cycle, unit=u.s, positive=True)
    return CompleteTimekeeper(None if start is None else from_time(start), cycle, exposure)
