"""
What a light curve should show: the photons in an aperture that stays on its star.

Some light is in doubt through no fault of the package, as when the guides are too faint to show a
motion. So the truth of each point comes with the least and the most that are fair.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tests.sweep.camera import FULL_SCALE
from tests.sweep.curve import Run
from tests.sweep.curve_field import PIXEL
from tests.sweep.scene import FWHM_PER_SIGMA

#: A search over places and times needs about 5 sigma. At twice that a star cannot be missed.
SEEN = 10
#: Guides that need more than this share of the run to be seen cannot show a path.
LONGEST_LOOK = 0.25
#: A moving field may be missed by so many pixels, which costs under 1% of any star.
LEAST_MISS = 0.15
#: Beyond so many FWHM a star in the annulus is lost in the noise, and cannot be masked.
MASKABLE = 1.5
#: Light passes (sqrt(f) + a)**2 with a chance below exp(-a**2), which is 1e-9 for an ``a`` of 4.6.
#: A ray must stand out by half as much again, since a detector does not know the light exactly.
PLAIN_RAY = 7


class Band(NamedTuple):
    """The truth of each point."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    #: The part of the doubt that changes from point to point, and so may add to the scatter.
    wobble: np.ndarray


@dataclass(frozen=True, eq=False)
class CurveTruth:
    run: Run
    #: Rows of the frame, y, x and electrons that cosmic rays have left.
    hits: np.ndarray

    def binned(self, values):
        """Return the sum of each bin, scaled up to a full one."""
        edges = self.run.edges
        return np.add.reduceat(values, edges[:-1]) * self.run.bin_frames / np.diff(edges)

    def any_in_bin(self, marks):
        return np.logical_or.reduceat(marks, self.run.edges[:-1])

    @cached_property
    def flux(self):
        return self._band(0)

    @cached_property
    def comparison(self):
        bands = [self._band(star) for star in range(1, len(self.run.given))]
        return Band(*np.sum(bands, 0))

    @cached_property
    def comparison_error(self):
        """That of a plain sum, which counting can only lessen."""
        run, area = self.run, np.pi * self.run.radius**2
        ring = np.pi * np.diff(np.square(run.annulus))[0] if run.annulus else np.inf
        sky = run.n_comparison * area * (1 + area / ring) * self._sky_variance
        return np.sqrt(
            self.binned(2 * run.field.photons[:, 1 : len(run.given)].sum(1) + sky)
            * run.bin_frames
            / np.diff(run.edges)
        )

    @cached_property
    def starlight(self):
        """The target's own photons in each frame's aperture, were it not to vary."""
        field = self.run.field
        return field.stars[0].photons * field.transparency * self._net_share(self._rounding[0])

    def strength(self, photons):
        """Return the squared significance of the given stars in each frame, by a matched filter."""
        shares, variances = self.run.field.gaussians
        pairs = variances[:, :, None] + variances[:, None] + 2 * PIXEL
        noise_area = 2 * np.pi / ((1 / pairs) @ shares @ shares)
        photons = photons[..., : len(self.run.given)]
        # Under its own Gaussian, the variance of a star's light counts 4/3 times.
        variance = 2 * 4 / 3 * photons + noise_area[:, None] * self._sky_variance
        return (photons**2 / variance).sum(1)

    @cached_property
    def looks(self):
        """The first frame and the end of the stretch round each frame that shows the guides."""
        strength = self.strength(self.run.field.photons)
        total = np.append(0, strength.cumsum())
        # A jump can only be placed if the guides are seen on either side of it.
        lack = np.maximum(SEEN**2 - strength, 0)
        first = np.searchsorted(total, total[:-1] - lack, "right") - 1
        stop = np.searchsorted(total, total[1:] + lack)
        t = np.arange(len(strength))
        return np.clip(first, 0, t), np.clip(stop, t + 1, len(t))

    @cached_property
    def blind(self):
        """The frames in which the guides are too faint to show where they are, or that they are."""
        first, stop = self.looks
        return stop - first > 2 * LONGEST_LOOK * len(first)

    @cached_property
    def unseen(self):
        """How far from its star an aperture may fairly be in each frame, for lack of photons."""
        field, (first, stop) = self.run.field, self.looks
        if not field.moves:
            return np.zeros(field.n_frames)
        sums = np.vstack([(0, 0), field.path.cumsum(0)])
        mean = (sums[stop] - sums[first]) / (stop - first)[:, None]
        miss = np.hypot(*(field.path - mean).T)
        miss[(first < field.jump[0]) & (field.jump[0] < stop)] += np.hypot(*field.jump[1:])
        miss[self.blind] = np.maximum(miss, np.hypot(*field.path.T))[self.blind]
        # A centre is known to twice the star's deviation over its significance, both axes together.
        strength = np.maximum(self.strength(field.photons), SEEN**2)
        noise = 2 * field.widths / FWHM_PER_SIGMA / np.sqrt(strength)
        return np.sqrt(miss**2 + noise**2 + LEAST_MISS**2)

    def rays_in(self, star, reach, which=True):
        """Return for each frame the electrons that rays have left within reach of a star."""
        frame = self.hits[:, 0].astype(int)
        centres = self.run.given[star] + self.run.field.path[frame]
        inside = np.hypot(*(self.hits[:, 1:3] - centres).T) <= reach
        return np.bincount(frame, self.hits[:, 3] * (inside & which), self.run.field.n_frames)

    @cached_property
    def plain_hits(self):
        """Which of the hits stand out from the light in their pixel."""
        camera, (frame, y, x) = self.run.camera, self.hits[:, :3].astype(int).T
        light = np.zeros(len(frame))
        for n in np.unique(frame):
            own = frame == n
            light[own] = self.run.field.light(slice(n, n + 1))[0, y[own], x[own]]
        seen = np.minimum(light + self.hits[:, 3], (FULL_SCALE - camera.bias) / camera.gain)
        return np.sqrt(seen) - np.sqrt(light) > PLAIN_RAY

    @cached_property
    def _hidden_hits(self):
        """The hits in rows without a plain one, which would give their tails away."""
        rows = self.hits[:, 0] * self.run.field.shape[0] + self.hits[:, 1]
        return ~np.isin(rows, rows[self.plain_hits])

    @cached_property
    def _sky_variance(self):
        camera = self.run.camera
        return camera.variance(np.full((1, 1), self.run.field.sky)).item() / camera.gain**2

    @cached_property
    def _rounding(self):
        """How far each given position lies from its star."""
        given = self.run.given
        return np.hypot(*(given - self.run.field.places[: len(given)]).T)

    def _in_annulus(self, distance):
        """Return the share of a star that the annulus holds, and what it takes off for each."""
        if not self.run.annulus:
            return 0.0, 0.0
        inner, outer = self.run.annulus
        within = self.run.field.share_within
        weight = self.run.radius**2 / (outer**2 - inner**2)
        return within(outer, distance) - within(inner, distance), weight

    def _net_share(self, distance):
        share, weight = self._in_annulus(distance)
        return self.run.field.share_within(self.run.radius, distance) - weight * share

    def _band(self, star):
        own, others = self._own_light(star), self._other_light(star)
        return Band(*map(self.binned, np.add(own, others)))

    def _own_light(self, star):
        run, field, rounding = self.run, self.run.field, self._rounding[star]
        value = low = high = placed = self._net_share(rounding)
        if field.moves or run.weights == "optimal":
            # Another star then sets the place or the scale, and its position was rounded too.
            rounding += self._rounding.max()
            high, placed = self._net_share(0), self._net_share(rounding)
            low = self._net_share(rounding + self.unseen)
        if run.weights == "optimal":
            # This is the overlap of a Gaussian with one that is displaced.
            low = low * np.exp(-((self.unseen * FWHM_PER_SIGMA / field.widths / 2) ** 2))
        spread = (high - placed) / high
        wobble = placed - low + high * np.abs(spread - spread.mean())
        return np.array([value, low, high, wobble]) * field.photons[:, star]

    def _other_light(self, star):
        """Return what the sky, the other stars and rays that cannot be found add."""
        run, field, area = self.run, self.run.field, np.pi * self.run.radius**2
        value, less, more, wobble = np.zeros((4, field.n_frames))
        # Without darks, nothing tells parallel CIC from light, and the flat is taken off it too.
        rows = np.rint(run.given[star, 0] + field.path[:, 0]).astype(int)
        cic = area * run.camera.cic(field.shape)[rows, 0] * (not run.n_darks)
        uneven = cic * (1 / field.flat.min() - 1)
        if not run.annulus:
            value += area * field.sky + cic
        for other in set(range(len(field.stars))) - {star}:
            photons = field.photons[:, other]
            distance = np.hypot(*(field.places[other] - run.given[star]))
            spilt = photons * field.share_within(run.radius, distance)
            value += spilt
            less += spilt * (run.weights == "optimal")
            if field.moves:
                nearer = np.maximum(distance - self.unseen - self._rounding.max(), 0)
                gained = photons * field.share_within(run.radius, nearer) - spilt
                less, more, wobble = (
                    less + np.minimum(gained, spilt),
                    more + gained,
                    wobble + gained,
                )
            share, weight = self._in_annulus(distance)
            kept = np.minimum(share, 1 - field.share_within(MASKABLE * field.fwhm, 0))
            noise = np.sqrt(np.pi * field.fwhm**2 * self._sky_variance * field.n_frames)
            taken = photons * weight * (kept if (photons * share).sum() > SEEN * noise else share)
            less, wobble = less + taken, wobble + np.abs(taken - taken.mean())
        gained = self.rays_in(star, run.radius + 1, self._hidden_hits)
        lost = 0.0
        if run.annulus:
            lost = (
                self.rays_in(star, run.annulus[1] + 1, self._hidden_hits) * self._in_annulus(0)[1]
            )
        low, high = value - less - lost - uneven, value + more + gained + uneven
        return np.array([value, low, high, wobble + gained + lost + uneven * field.moves])
