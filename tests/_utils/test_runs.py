"""A series is split where it changes, and nowhere else."""

import numpy as np
import pytest

from emccdproc._utils.runs import edges_of, excess_variance, split_into_runs, starts_of


@pytest.mark.parametrize("size", [1, 2, 3, 30, 1000])
def test_noise_alone_is_one_run(size, rng):
    errors = rng.uniform(0.5, 2, size)
    runs = [len(split_into_runs(rng.normal(5, errors), errors**-2)) - 1 for _ in range(100)]
    assert runs == [1] * 100


@pytest.mark.parametrize(
    "edges", [[0, 1, 200], [0, 199, 200], [0, 77, 78, 200], [0, 13, 50, 57, 121, 200]], ids=str
)
def test_steps_are_found_at_their_places(edges, rng):
    levels = np.repeat(12.0 * (np.arange(len(edges) - 1) % 2), np.diff(edges))
    assert split_into_runs(rng.normal(levels), np.ones(200)).tolist() == edges


def test_a_weak_stretch_in_the_middle_is_found(rng):
    values = rng.normal(size=4000)
    values[2000:2100] += 1
    edges = split_into_runs(values, np.ones(4000))
    np.testing.assert_allclose(edges, [0, 2000, 2100, 4000], atol=20)


def test_a_value_without_weight_makes_no_run(rng):
    values, weights = rng.normal(size=50), np.ones(50)
    values[20], weights[20] = 1e6, 0
    assert split_into_runs(values, weights).tolist() == [0, 50]
    assert split_into_runs(values, 0 * weights).tolist() == [0, 50]


@pytest.mark.parametrize("scatter", [1, 2, 10])
def test_excess_variance_is_not_that_of_a_step(scatter, rng):
    values = rng.normal(np.repeat([0, 100], 1000), scatter)
    assert excess_variance(values, np.ones(2000)) == pytest.approx(scatter**2, rel=0.25)


def test_stretches_do_not_cross_edges():
    edges = edges_of(np.array([0, 0, 0, 0, 0, 1, 1, 1]), np.array([7, 7, 7, 7, 7, 7, 7, 8]))
    assert (edges.tolist(), starts_of(edges, 3).tolist()) == ([0, 5, 7, 8], [0, 3, 5, 7])
