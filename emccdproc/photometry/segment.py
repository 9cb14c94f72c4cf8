"""Measuring all regions in the frames of one segment."""

from typing import NamedTuple

import numpy as np

from emccdproc._utils import Array, Image, PerFrame
from emccdproc._utils.runs import excess_variance
from emccdproc.accumulate.ceiling import Brightest
from emccdproc.accumulate.sums import Events
from emccdproc.camera.histogram_fit import RATE
from emccdproc.photometry import profile
from emccdproc.photometry.counting import AREA, COUNTED, VARIANCE
from emccdproc.photometry.cutouts import Cutouts
from emccdproc.photometry.flaws import EDGE, FLAWS, Flaws
from emccdproc.photometry.frames import GoodFrames
from emccdproc.photometry.plan import Plan
from emccdproc.photometry.rays import Hits
from emccdproc.photometry.series import Series
from emccdproc.photometry.sky import sky_weights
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
    #: By star: the variance of optimal weights that lay at the given place for want of a fit, or 0.
    assumed_widths: Array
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
    sensitivity = np.zeros((len(layout.regions), RATE + 2))
    return Measured(number, pieces, sensitivity, np.zeros(len(layout.stars)))


def measure(plan: Plan, number: int, cutouts: Cutouts) -> tuple[Measured, Array]:
    """Return what is kept of a segment, and the photons and the samples of each pixel in it."""
    edges, layout = np.searchsorted(cutouts.frames, plan.pieces_in(number)), plan.layout
    frames, good = GoodFrames(plan, cutouts, np.unique(edges)), np.diff(edges) > 0
    series, found, n_stars = _all_series(frames), nothing_in(plan, number), len(layout.stars)

    logged = cutouts.sky - plan.estimator().noise.parallel
    skies = [_sky(each, np.nan_to_num(logged)) for each in series[n_stars:]]
    found.pieces.sky[good] = frames.total(logged - cutouts.dark) / frames.lengths
    stars, flaws = [], []
    for n, raw in enumerate(cutouts.raw):
        sky = skies[layout.sky_of[n]] if skies else None
        levels = _level(sky.totals) if sky else _from_log(series[n], found.pieces.sky[good])
        stars.append(Star(series[n], *levels))
        flaws.append(Flaws.of(series[n], stars[n].apertures, raw))
        if sky and sky.is_lopsided:
            flaws[n].by_piece["bits"] |= EDGE
        found.pieces.flaws[good, n] = flaws[n].by_piece

    bright, width = brightest_of([s for n, s in enumerate(stars) if not flaws[n].n_saturated])
    is_optimal = plan.optimal and bool(bright)
    plain = bright if is_optimal else stars
    sums = {star: (star.apertures, star.totals(star.apertures, width)) for star in plain}
    if references := {star: star.as_reference(sums[star][1]) for star in bright}:
        found.pieces.fwhm[good] = profile.full_widths(list(references.values()), width)
    if is_optimal:
        sums = {star: star.optimally(references, width) for star in stars}
        found.assumed_widths[:] = [0 if star.fit else width for star in stars]
    for n, (weights, totals) in enumerate([*sums.values(), *(sky[:2] for sky in skies)]):
        found.pieces.totals[good, n] = totals
        found.sensitivity[n] = sensitivity_of(series[n], weights)

    light = np.hstack([[each.mean * each.samples, each.samples] for each in series], dtype=float)
    doubtful = cutouts.hits.doubtful
    return found._replace(
        jitter=_jitter(frames), is_optimal=is_optimal,
        n_rejected=sum(int(np.count_nonzero(each.region.mask[each.spoilt[1]])) for each in series),
        n_saturated=sum(each.n_saturated for each in flaws),
        doubtful=Events() + Events(doubtful.shape[1], doubtful.T),
        brightest=sum((each.brightest for each in flaws), Brightest()),
    ), light  # fmt: skip


def _all_series(frames: GoodFrames) -> list[Series]:
    """Return the series of the stars and then of the skies, without their cosmic rays."""
    plan, cutouts = frames.plan, frames.cutouts
    hits = plan.rays.without_stars(cutouts.hits, len(cutouts.frames))
    hits = plan.rays.without_strays(hits, plan.layout.positions)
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


class _Sky(NamedTuple):
    weights: Image
    totals: Array
    is_lopsided: bool


def _sky(series: Series, logged: PerFrame) -> _Sky:
    weights, is_lopsided = sky_weights(series)
    return _Sky(weights[None], totals_of(series, weights[None], logged), is_lopsided)


def _jitter(frames: GoodFrames) -> float:
    """Return what a zero that was not followed has left in the sky. Slow changes are light."""
    sky, probe = frames.cutouts.sky, frames.plan.calibration.meter.probe
    if probe is None or not (known := np.isfinite(sky)).any():
        return 0.0
    sky = sky[known]
    variance = (2 * np.maximum(sky, sky.mean()).clip(0) + frames.dark_variance) / probe.size
    return (excess_variance(sky, 1 / variance) - 1) * float(np.median(variance))


def _level(totals: Array) -> tuple[PerFrame, PerFrame]:
    """Return the sky in each piece and its variance. One that has none gets that of them all."""
    light, area, variance = totals[:, [COUNTED, AREA, VARIANCE]].T
    mean = np.full(len(area), light.sum() / max(area.sum(), 1))
    known = (area > 0) & (variance > 0)
    doubt = np.divide(variance, area**2, out=np.full(len(area), np.inf), where=known)
    return np.divide(light, area, out=mean, where=area > 0), doubt if known.any() else 0 * area


def _from_log(star: Series, logged: PerFrame) -> tuple[PerFrame, PerFrame]:
    """Return the log's sky, or a star's darkest pixels if the frame is too small to have one."""
    known = star.mean[star.samples > 0]
    darkest = float(np.quantile(known, 0.25)) if known.size else 0.0
    return np.nan_to_num(logged, nan=darkest), np.zeros(len(logged))
