import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from emccdproc.accumulate.kernel import COUNT, N_SUMS
from emccdproc.estimators.local_flux import _local_flux
from emccdproc.estimators.pilot import _spread_on_rings
from emccdproc.estimators.response import FLUXES
from emccdproc.estimators.unbiased import _estimate
from tests.estimators import twins
from tests.scenes import star

widths = st.integers(1, 70) | st.sampled_from([2, 3, 31, 32, 33, 63, 64, 65])


@given(st.tuples(st.integers(1, 4), widths, st.integers(1, 5)), widths)
def test_spread_on_rings_agrees_with_its_twin(shape, size):
    rng = np.random.default_rng(shape)
    places, values = rng.uniform(-3 * size, 3 * size, shape[:2]), rng.normal(size=shape)
    places[:, 1::3] = np.rint(places[:, 1::3])
    rings = np.zeros((shape[0], size, shape[2]))
    _spread_on_rings(places, values, rings)
    np.testing.assert_allclose(rings, twins.spread_on_rings(places, values, size), atol=1e-10)


@given(widths, st.sampled_from([2, 3, 4, 5, 32, 33, len(FLUXES)]))
def test_estimate_agrees_with_its_twin(n_pixels, n_fluxes):
    rng = np.random.default_rng([n_pixels, n_fluxes])
    count = rng.choice([0, 1, 2, 3, 500], n_pixels)
    sums = rng.normal(size=(N_SUMS, n_pixels)) * count
    sums[COUNT] = count
    weights, pilot = rng.normal(size=(n_fluxes, N_SUMS)), rng.normal(size=N_SUMS)
    # The pilots go beyond both ends of these.
    pilot_means = np.sort(rng.uniform(-3, 3, n_fluxes))
    corrections, which = rng.normal(size=(3, n_fluxes)), rng.integers(0, 3, n_pixels)
    arguments = sums, weights, pilot, pilot_means, corrections, which
    photons = np.empty(n_pixels)
    _estimate(*arguments, np.zeros(n_pixels, np.uint32), photons)
    np.testing.assert_allclose(photons, twins.estimate(*arguments), atol=1e-8)


@pytest.mark.parametrize("sky", [0, 0.002, 0.05, 2])
@given(
    st.tuples(st.integers(1, 40), widths),
    st.sampled_from([1, 4, 100]),
    st.sampled_from([0, 0.05, 0.9]),
    st.sampled_from([1e-4, 0.013]),
)
@example((40, 64), 100, 0.05, 0.013)
def test_local_flux_agrees_with_its_twin(sky, shape, n_frames, gap_share, dark):
    rng = np.random.default_rng(shape)
    count = rng.binomial(n_frames, 0.9, shape) * (rng.random(shape) >= gap_share).astype(float)
    flux = sky + sum(
        light * star(shape, *rng.uniform(0, shape), sigma)
        for light, sigma in [(1, 0.3), (3, 2), (300, 0.6), (300, 1.5)]
    )
    # Dead pixels are unlike their neighbours in the other way.
    flux[rng.random(shape) < 0.02] = 0
    photons = rng.poisson(flux * count) + rng.normal(0, np.sqrt(dark * count))
    found = np.empty((2, *shape), np.float32)
    _local_flux(photons, count, dark, np.zeros((shape[0] + 1, shape[1] + 1, 2)), *found)
    np.testing.assert_allclose(found, twins.local_flux(photons, count, dark), rtol=1e-6, atol=1e-9)
