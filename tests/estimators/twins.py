"""What the kernels and the paper's methods in ``emccdproc.estimators`` compute, in NumPy."""

import numpy as np
from scipy import ndimage, special, stats


def _each_frame(signal, model, likelihood):
    """Eq. 5 to 7, frame by frame. ``likelihood(x, n)`` is p(observation | n photons)."""
    prior = np.maximum((signal.mean(axis=0) - model.dark_mean) / model.adu_per_photon, 0)
    n = np.arange(60)[:, None, None]
    estimates = []
    for frame in signal:
        joint = np.array([likelihood(frame, k) for k in n.ravel()]) * stats.poisson.pmf(n, prior)
        estimates.append((n * joint).sum(axis=0) / np.maximum(joint.sum(axis=0), 1e-300))
    return np.array(estimates)


def bayes_threshold(signal, model, threshold):
    missed = [model.pmf(np.arange(-100, threshold + 1), photons=n).sum() for n in range(60)]
    return _each_frame(
        signal, model, lambda x, n: np.where(x > threshold, 1 - missed[n], missed[n])
    )


def full_posterior(signal, model):
    x = np.arange(signal.min(), signal.max() + 1)
    tables = [model.pmf(x, photons=n) for n in range(60)]
    return _each_frame(signal, model, lambda frame, n: tables[n][(frame - x[0]).astype(int)])


def spread_on_rings(places, values, size):
    """Share each value between the two points around its place, on a ring of ``size`` points."""
    below, part = np.divmod(places[..., None], 1)
    points = np.arange(size)
    shares = (1 - part) * (below % size == points) + part * ((below + 1) % size == points)
    return np.einsum("rcp,rck->rpk", shares, values)


def estimate(sums, weights, pilot, pilot_means, corrections, which):
    """
    Return each pixel's weighted sums plus a correction, both read off at its pilot's flux.

    A pixel of one sample takes the weights of the highest flux, and a pixel of none is zero.
    """
    count, nodes = sums[0], np.arange(len(weights))
    place = np.interp(pilot @ sums / np.maximum(count, 1), pilot_means, nodes)
    place[count == 1] = nodes[-1]
    at_each_flux = weights @ sums + corrections[which].T
    shares = np.maximum(1 - np.abs(nodes[:, None] - place), 0)
    return np.where(count >= 1, (shares * at_each_flux).sum(axis=0), 0)


@np.errstate(divide="ignore", invalid="ignore")
def local_flux(photons, count, dark):
    """
    Return the flux per sample that the neighbours suggest, or a pixel's own if clearly another.

    Return also the neighbours' plain flux, which only a far brighter pixel overrides.
    """
    light, samples, nearest = _neighbours(photons, count, dark)
    around = np.maximum(light / samples, -0.3 * dark)
    flux = around + 0.12 * (photons - around * count) / samples
    # A window is taken to hold at least one photon, dark noise counted as photons.
    flux += np.maximum(1 - np.maximum(light, 0) - dark * samples, 0) / samples

    # The logarithm of a Gaussian star is a parabola, so eight pixels give the one between them.
    logarithm = np.log((np.maximum(photons, 0) + 3) / count)
    stencil = np.array([[-1, 2, -1], [2, 0, 2], [-1, 2, -1]]) / 4
    curved = np.exp(ndimage.correlate(logarithm, stencil, mode="constant", cval=np.nan)) - 3 / count
    follows = nearest & (flux * count > 3) & (curved > 0) & np.isfinite(curved)
    weight = flux * count / (flux * count + 15)
    flux += np.where(follows, weight * (np.clip(curved, 0.1 * flux, 4 * flux) - flux), 0)

    seen, expected = photons + count * dark, count * (flux + dark)
    distinct = ((seen - expected) ** 2 > 9 * expected) & (_deviance(seen, expected) > 14)
    flux = np.where(distinct, np.maximum(photons, 0) / count, flux)
    around = np.where(photons > 48 + 2 * count * around, flux, around)
    pooled = np.maximum(photons + light, 1) / np.maximum(count + samples, 1)
    return np.where((samples < 1) | (count < 1), pooled, [flux, around])


def _neighbours(photons, count, dark):
    """Return the photons and samples in a window around each pixel, and where 3 x 3 is enough."""

    def within(radius):
        ones = np.ones(2 * radius + 1)
        boxes = np.array([photons, count])
        for axis in (1, 2):
            boxes = ndimage.correlate1d(boxes, ones, axis, mode="constant")
        return boxes - [photons, count]

    light, samples = within(1)
    nearest = done = light + dark * samples >= 12
    # A window grows until it holds 12 photons, or would run into a star.
    for wider, more in map(within, (2, 4, 8, 16)):
        seen, expected = light + dark * samples, (wider / more + dark) * samples
        done = done | ((expected > seen + 2) & (_deviance(seen, expected) > 4))
        light, samples = np.where(done, [light, samples], [wider, more])
        done = done | (light + dark * samples >= 12)
    return light, samples, nearest


def _deviance(seen, expected):
    """Return Poisson's deviance, for a variance of one and a half times that of photons."""
    return 2 * special.kl_div(np.maximum(seen, 1e-9), expected) / 1.5
