"""Measuring all regions in the frames of one segment."""

from typing import NamedTuple

import numpy as np

from emccdproc._utils import Array, Image, PerFrame
from emccdproc.accumulate.ceiling import Brightest
from emccdproc.accumulate.sums import Events
from emccdproc.camera.histogram_fit import RATE
from emccdproc.estimators.response import FLUXES
from emccdproc.photometry import profile
from emccdproc.photometry.counting import AREA, COUNTED, EXPECTED, PLAIN_VARIANCE, VARIANCE
from emccdproc.photometry.cutouts import Cutouts
from emccdproc.photometry.flaws import FLAWS, Flaws
from emccdproc.photometry.plan import Plan
from emccdproc.photometry.profile import Reference, Star
from emccdproc.photometry.rays import Hits
from emccdproc.photometry.series import N_TOTALS, Frames, Series
from emccdproc.photometry.sky import stars_in

# The profile comes from up to so many stars. One with under this share of the best one's
# significance would add more noise than light.
_MOST_REFERENCES, _LEAST_SHARE = 3, 0.5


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
    #: By region, as `Series.sensitivity` gives it.
    sensitivity: Array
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
    return Measured(number, pieces, np.zeros((len(layout.regions), RATE + 1)))


def measure(plan: Plan, number: int, cutouts: Cutouts) -> tuple[Measured, Array]:
    """Return what is kept of a segment, and the photons and the samples of each pixel in it."""
    edges, layout = np.searchsorted(cutouts.frames, plan.pieces_in(number)), plan.layout
    frames, good = Frames(plan, cutouts, np.unique(edges)), np.diff(edges) > 0
    hits = plan.rays.without_stars(cutouts.hits, plan.moves, len(cutouts.frames))
    doubtful = Events(hits.doubtful.shape[1], hits.doubtful.T)
    hits = Hits(*(np.array([np.searchsorted(cutouts.frames, f), y, x]) for f, y, x in hits))
    # In a star's aperture a flash may be a flare, but it is never the sky.
    spoilt = [hits.spoilt] * len(layout.stars) + [np.hstack([hits.spoilt, hits.flashed])] * len(
        layout.skies
    )
    series = [
        Series(frames, *each) for each in zip(layout.regions, cutouts.signals, spoilt, strict=True)
    ]
    stars, skies = series[: len(layout.stars)], series[len(layout.stars) :]

    logged = cutouts.sky - plan.estimator().noise.parallel
    sky_weights = [_without_stars(sky) for sky in skies]
    sky_totals = [
        sky.totals(w, np.nan_to_num(logged)) for sky, w in zip(skies, sky_weights, strict=True)
    ]
    logged = frames.total(logged) / frames.lengths
    levels = [_level(sky_totals[n]) for n in layout.sky_of]
    levels = levels or [np.nan_to_num(logged, nan=_darkest(star)) for star in stars]
    shapes = _Shapes(stars, levels)

    found, flaws = nothing_in(plan, number), []
    for n, (star, raw) in enumerate(zip(stars, cutouts.raw, strict=True)):
        flaws.append(Flaws.of(star, shapes.apertures[n], raw, hits))
        found.pieces.flaws[good, n] = flaws[n].by_piece
    usable = [not each.n_saturated for each in flaws]
    references = shapes.references(usable)
    for n, star in enumerate(stars):
        weights, totals = shapes.totals(n, references if plan.optimal else [])
        found.pieces.totals[good, n], found.sensitivity[n] = totals, star.sensitivity(weights)
    for n, each in enumerate(zip(skies, sky_weights, sky_totals, strict=True), len(stars)):
        found.pieces.totals[good, n], found.sensitivity[n] = each[2], each[0].sensitivity(each[1])
    found.pieces.sky[good] = logged
    if references:
        found.pieces.fwhm[good] = profile.full_widths(references, shapes.width)

    inside = [each.region.mask > 0 for each in series]
    light = np.hstack(
        [[s.mean[i] * s.samples[i], s.samples[i]] for s, i in zip(series, inside, strict=True)]
    )
    n_rejected = sum(np.count_nonzero(i[s.spoilt[1]]) for s, i in zip(series, inside, strict=True))
    return found._replace(
        is_optimal=plan.optimal and bool(references), n_rejected=int(n_rejected),
        n_saturated=sum(each.n_saturated for each in flaws), doubtful=Events() + doubtful,
        brightest=sum((each.brightest for each in flaws), Brightest()),
    ), light.astype(float)  # fmt: skip


def _without_stars(sky: Series) -> Image:
    mask = sky.region.mask
    mean, samples, shares = np.reshape([sky.mean, sky.samples, mask], (3, *sky.region.shape))
    return (mask * ~stars_in(mean, samples, shares > 0, sky.frames.dark_variance).ravel())[None]


def _level(totals: Array) -> PerFrame:
    """Return the sky in each piece, or that of them all where a piece has none."""
    light, area = totals[:, COUNTED], totals[:, AREA]
    mean = np.full(len(area), light.sum() / max(area.sum(), 1))
    return np.divide(light, area, out=mean, where=area > 0)


def _darkest(star: Series) -> float:
    """Return the sky of a frame that is too small for the log to measure it."""
    known = star.mean[star.samples > 0]
    return float(np.quantile(known, 0.25)) if known.size else 0.0


class _Shapes:
    """Where the stars of a segment lie and how wide they are, given the sky in each piece."""

    def __init__(self, stars: list[Series], levels: list[PerFrame]) -> None:
        self.stars, self.levels, self.frames = stars, levels, stars[0].frames
        frames = self.frames
        self.apertures = [star.region.masks(frames.phases) for star in stars]
        self._phase = frames.phases.mean(axis=0)
        self._skies = [float(np.average(level, weights=frames.lengths)) for level in levels]
        self._lights = [
            (s.mean - sky) * (s.samples > 0) for s, sky in zip(stars, self._skies, strict=True)
        ]
        self.fits = [
            self._fit(star, light) for star, light in zip(stars, self._lights, strict=True)
        ]
        found = sorted((-fit.significance, n) for n, fit in enumerate(self.fits) if fit)
        self._ranked = [n for _, n in found]
        best = self.fits[self._ranked[0]] if found else None
        self.width = best.width if best else profile.USUAL_WIDTH
        self._plain: dict[int, Array] = {}

    def _fit(self, star: Series, light: Array) -> Star | None:
        variance = (2 * np.maximum(star.mean, 0) + self.frames.dark_variance) / np.maximum(
            star.samples, 1
        )
        light, variance = np.reshape([light, variance], (2, *star.region.shape))
        return profile.fit_star(
            light, variance, star.region.centre + self._phase, star.region.radius
        )

    def _centre(self, n: int) -> Array:
        """Return the centre of a star in its mean image."""
        given = self.stars[n].region.centre + self._phase
        return fit.placed(given) if (fit := self.fits[n]) else given

    def _profile(self, n: int) -> Array:
        width = fit.width if (fit := self.fits[n]) else self.width
        return profile.gaussians(self._centre(n)[None], width, self.stars[n].region.shape)[0]

    def _totals(self, n: int, weights: Image) -> Array:
        sky = np.repeat(self.levels[n], self.frames.lengths)
        return self.stars[n].totals(weights, sky, self._profile(n))

    def _in_aperture(self, n: int) -> Array:
        if n not in self._plain:
            self._plain[n] = self._totals(n, self.apertures[n])
        return self._plain[n]

    def references(self, usable: list[bool]) -> list[Reference]:
        """Return the brightest stars among the ``usable``, if any is bright enough."""
        fits = [(n, fit) for n in self._ranked if usable[n] and (fit := self.fits[n])]
        least = _LEAST_SHARE * fits[0][1].significance if fits else 0
        return [
            self._reference(n) for n, fit in fits[:_MOST_REFERENCES] if fit.significance >= least
        ]

    def _reference(self, n: int) -> Reference:
        star, lengths, totals = self.stars[n], self.frames.lengths, self._in_aperture(n)
        sky = (self.levels[n] * lengths).astype(np.float32)
        light = (self.frames.total(star.filled) - sky[:, None]) * (star.samples > 0)
        flux = totals[:, EXPECTED] - self._skies[n] * totals[:, AREA]
        usual = max(float(self.apertures[n].mean(axis=0) @ self._lights[n]), 1e-9)
        expected = np.outer(flux / usual, self._lights[n]).astype(np.float32)
        floor = lengths * (2 * max(self._skies[n], 0) + self.frames.dark_variance)
        centres = self._centre(n) - self._phase + self.frames.phases
        return Reference(
            star.region.shape, centres, self.apertures[n], light, expected, floor.astype(np.float32)
        )

    def totals(self, n: int, references: list[Reference]) -> tuple[Image, Array]:
        """Return a star's weights and totals. They are optimal if there are ``references``."""
        if not references:
            return self.apertures[n], self._in_aperture(n)
        shape, sky = self.stars[n].region.shape, max(self._skies[n], 0)
        window = profile.gaussians(self._centre(n)[None], self.width, shape)[0]
        peak = max(float(window @ self._lights[n] / (window @ window)), 0)
        estimator = self.frames.plan.estimator().reference
        lit = np.array([sky, sky + peak])
        dark, bright = np.interp(lit, FLUXES, estimator.least_variance) + 2 * np.maximum(
            lit - FLUXES[-1], 0
        )
        centres = self._centre(n) - self._phase + self.frames.phases
        weights, doubt = profile.optimal_weights(
            references, self.width, bright / dark - 1, centres, shape
        )
        # Where the references tell nothing, the plain aperture is still right.
        known = np.isfinite(doubt)
        weights = np.where(known[:, None], weights, 1) * self.apertures[n]
        totals = self._totals(n, weights)
        flux = totals[:, EXPECTED] - self._skies[n] * totals[:, AREA]
        totals[:, [PLAIN_VARIANCE, VARIANCE]] += (flux**2 * np.where(known, doubt, 0))[:, None]
        return weights, totals
