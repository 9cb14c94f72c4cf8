"""Optimal weights that lay beside their star, because it showed only in the whole night."""

import numpy as np

from emccdproc._utils import Array
from emccdproc.photometry.counting import AREA, PLAIN
from emccdproc.photometry.plan import Plan
from emccdproc.photometry.profile import fit_star
from emccdproc.photometry.segment import Measured
from emccdproc.photometry.summing import LIGHTS, VARIANCES


def make_up_for_offsets(plan: Plan, segments: list[Measured], images: list[Array]) -> None:
    """Scale the segments' sums, given the photons and the samples of each region in the night."""
    layout, dark_variance = plan.layout, float(plan.estimator().plain_variance[0])
    phase = np.mean(plan.offsets - plan.moves, axis=0, dtype=float)
    for n, star in enumerate(layout.stars):
        off_centre = [each for each in segments if each.assumed_widths[n] > 0]
        if not off_centre:
            continue
        photons, samples = images[n].reshape(2, *star.shape)
        sky = len(layout.stars) + layout.sky_of[n]
        totals = np.sum(
            [each.pieces.totals[:, sky].sum(axis=0, dtype=float) for each in segments], 0
        )
        level, mean = totals[PLAIN] / max(totals[AREA], 1), photons / np.maximum(samples, 1)
        variance = (2 * np.maximum(mean, 0) + dark_variance) / np.maximum(samples, 1)
        width = float(np.median([each.assumed_widths[n] for each in off_centre]))
        given = star.centre + phase
        if fit := fit_star((mean - level) * (samples > 0), variance, given, star.radius, width):
            # The fit's own noise is part of the distance that it finds.
            squared = max(float(np.sum((fit.centre - given) ** 2)) - 2 * fit.error, 0)
            for each in off_centre:
                # Two Gaussians of one width overlap by the inverse of this.
                factor = np.exp(squared / (4 * each.assumed_widths[n]))
                each.pieces.totals[:, n, [*LIGHTS, AREA]] *= factor
                each.pieces.totals[:, n, VARIANCES] *= factor**2
