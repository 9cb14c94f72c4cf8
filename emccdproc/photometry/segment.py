"""Measuring all regions in the frames of one segment."""

from typing import NamedTuple

import numpy as np

from emccdproc._utils import Array, Image, PerFrame
from emccdproc._utils.runs import excess_variance
from emccdproc.accumulate.ceiling import Brightest
from emccdproc.accumulate.sums import Events
from emccdproc.camera.histogram_fit import RATE
from emccdproc.photometry import profile
from emccdproc.photometry.counting import AREA, COUNTED
from emccdproc.photometry.cutouts import Cutouts
from emccdproc.photometry.flaws import FLAWS, Flaws
from emccdproc.photometry.frames import GoodFrames
from emccdproc.photometry.plan import Plan
from emccdproc.photometry.rays import Hits
from emccdproc.photometry.series import Series
from emccdproc.photometry.sky import stars_in
from emccdproc.photometry.stars import Star, brightest_of
from emccdproc.photometry.summing import N_TOTALS, sensitivity_of, totals_of


class Pieces(NamedTuple):
    """What is kept of each piece. It is all that grows with the frames."""

    #: By piece, region and kind.
    totals: Array
    #: By piece and star.
    flaws: Array
    fwhm: PerFrame
    #: From the log, per pixel and frame.
    sky: PerFrame


class Measured(NamedTuple):
    """What is kept of a segment."""

    number: int
    pieces: Pieces
    #: By region, as `sensitivity_of` gives it.
    sensitivity: Array
    #: The variance, in photons, by which the sky of the log jumps between frames beyond its noise.
    jitter: float = 0.0
    is_optimal: bool = False
    n_rejected: int = 0
    n_saturated: int = 0
    doubtful: Events = Events()
    brightest: Brightest = Brightest()


def nothing_in(plan: Plan, number: int) -> Measured:
    """Return the result for a segment without a good frame."""
    layout, n_pieces = plan.layout, len(plan.pieces_in(number)) - 1
    totals = np.zeros((n_pieces, len(layout.regions), N_TOTALS), np.float32)
    flaws = np.zeros((n_pieces, len(layout.stars)), FLAWS)
    flaws["n_masked"] = [np.count_nonzero(star.mask) for star in layout.stars]
    pieces = Pieces(totals, flaws, *np.full((2, n_pieces), np.nan, np.float32))
    return Measured(number, pieces, np.zeros((len(layout.regions), RATE + 2)))


def measure(plan: Plan, number: int, cutouts: Cutouts) -> tuple[Measured, Array]:
    """Return what is kept of a segment, and the photons and the samples of each pixel in it."""
    edges, n_stars = np.searchsorted(cutouts.frames, plan.pieces_in(number)), len(plan.layout.stars)
    frames, good = GoodFrames(plan, cutouts, np.unique(edges)), np.diff(edges) > 0
    series, found = _all_series(frames), nothing_in(plan, number)

    logged = cutouts.sky - plan.estimator().noise.parallel
    skies = [_sky(each, np.nan_to_num(logged)) for each in series[n_stars:]]
    found.pieces.sky[good] = logged = frames.total(logged) / frames.lengths
    levels = [_level(skies[n][1]) for n in plan.layout.sky_of]
    levels = levels or [np.nan_to_num(logged, nan=_darkest(each)) for each in series]
    stars = list(map(Star, series[:n_stars], levels))
    flaws = [
        Flaws.of(s.series, s.apertures, raw) for s, raw in zip(stars, cutouts.raw, strict=True)
    ]
    found.pieces.flaws[good] = np.column_stack([each.by_piece for each in flaws])

    bright, width = brightest_of(
        [s for s, f in zip(stars, flaws, strict=True) if not f.n_saturated]
    )
    is_optimal = plan.optimal and bool(bright)
    sums = {
        s: (s.apertures, s.totals(s.apertures, width)) for s in (bright if is_optimal else stars)
    }
    if references := [star.as_reference(sums[star][1]) for star in bright]:
        found.pieces.fwhm[good] = profile.full_widths(references, width)
    if is_optimal:
        sums = {star: star.optimally(references, width) for star in stars}
    for n, (weights, totals) in enumerate([*sums.values(), *skies]):
        found.pieces.totals[good, n], found.sensitivity[n] = (
            totals,
            sensitivity_of(series[n], weights),
        )

    light, n_rejected = [], 0
    for each in series:
        inside = each.region.mask > 0
        light.append(np.array([each.mean * each.samples, each.samples], float)[:, inside])
        n_rejected += int(np.count_nonzero(inside[each.spoilt[1]]))
    doubtful = cutouts.hits.doubtful
    return found._replace(
        jitter=_jitter(frames), is_optimal=is_optimal, n_rejected=n_rejected,
        n_saturated=sum(each.n_saturated for each in flaws),
        doubtful=Events() + Events(doubtful.shape[1], doubtful.T),
        brightest=sum((each.brightest for each in flaws), Brightest()),
    ), np.hstack(light)  # fmt: skip


def _all_series(frames: GoodFrames) -> list[Series]:
    """Return the series of the stars and then of the skies, without their cosmic rays."""
    plan, cutouts = frames.plan, frames.cutouts
    hits = plan.rays.without_stars(cutouts.hits, plan.moves, len(cutouts.frames))
    hits = Hits(*(np.array([np.searchsorted(cutouts.frames, f), y, x]) for f, y, x in hits))
    series = []
    for n, (region, signal) in enumerate(zip(plan.layout.regions, cutouts.signals, strict=True)):
        # In a star's aperture a flash may be a flare, but it is never the sky.
        is_star = n < len(plan.layout.stars)
        spoilt = hits.spoilt if is_star else np.hstack([hits.spoilt, hits.flashed])
        series.append(Series(frames, region, signal, spoilt))
        if is_star and plan.rays.searches:
            series[n].look_for_rays_on_a_star(hits.doubtful)
    return series


def _sky(sky: Series, logged: PerFrame) -> tuple[Image, Array]:
    """Return the weights of a sky without its stars, and its sums with them."""
    mask = sky.region.mask
    mean, samples, shares = np.reshape([sky.mean, sky.samples, mask], (3, *sky.region.shape))
    weights = (mask * ~stars_in(mean, samples, shares > 0, sky.frames.dark_variance).ravel())[None]
    return weights, totals_of(sky, weights, logged)


def _jitter(frames: GoodFrames) -> float:
    """Return what a zero that was not followed has left in the sky. Slow changes are light."""
    sky, probe = frames.cutouts.sky, frames.plan.calibration.meter.probe
    if probe is None or not (known := np.isfinite(sky)).any():
        return 0.0
    sky = sky[known]
    variance = (2 * np.maximum(sky, sky.mean()).clip(0) + frames.dark_variance) / probe.size
    return (excess_variance(sky, 1 / variance) - 1) * float(np.median(variance))


def _level(totals: Array) -> PerFrame:
    """Return the sky in each piece, or that of them all where a piece has none."""
    light, area = totals[:, COUNTED], totals[:, AREA]
    mean = np.full(len(area), light.sum() / max(area.sum(), 1))
    return np.divide(light, area, out=mean, where=area > 0)


def _darkest(star: Series) -> float:
    """Return the sky of a frame that is too small for the log to measure it."""
    known = star.mean[star.samples > 0]
    return float(np.quantile(known, 0.25)) if known.size else 0.0
