"""Maximising a likelihood that is a product of terms: histograms, cumulants and priors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from emccdproc._utils import Array, Mask

_MOST_STEPS, _MOST_HALVINGS = 60, 10
# A fit has converged when a step would gain less chi-square than this.
_CONVERGED = 1e-3
# A step that changes a scale by a larger share has left the region where the cost is quadratic.
_LARGEST_STEP = 0.3
# The usual choice for a robust prior.
_TAIL_FREEDOM = 4


class Quadratic(NamedTuple):
    """Minus a log likelihood at one point, with its score and Fisher information."""

    cost: float
    score: Array
    information: Array


class Term(Protocol):
    """One factor of a likelihood. It need give derivatives only by the ``free`` parameters."""

    def __call__(self, values: Array, free: Mask) -> Quadratic: ...


@dataclass(frozen=True)
class Linked:
    """A term whose own parameters are ``design @ values + offset``, to the power ``weight``."""

    term: Term
    design: Array
    offset: Array
    weight: float = 1.0

    def own(self, values: Array) -> Array:
        """Return the term's own parameters."""
        return self.design @ values + self.offset

    def __call__(self, values: Array, free: Mask) -> Quadratic:
        design, weight = self.design, self.weight
        cost, score, information = self.term(
            self.own(values), np.asarray(design[:, free].any(axis=1))
        )
        return Quadratic(
            weight * cost, weight * score @ design, weight * design.T @ information @ design
        )


@dataclass(frozen=True)
class Prior:
    """The knowledge that ``coefficients @ values`` is ``mean``, with some ``error``."""

    coefficients: Array
    mean: float
    error: float
    #: Whether it is Student's distribution, which gives way to data that disagree, or normal.
    heavy_tails: bool = False

    def __call__(self, values: Array, free: Mask) -> Quadratic:
        slope = self.coefficients / self.error
        pull = self.mean / self.error - float(slope @ values)
        cost, weight = pull**2 / 2, 1.0
        if self.heavy_tails:
            cost = _TAIL_FREEDOM * math.log1p(pull**2 / _TAIL_FREEDOM) / 2
            weight = 1 / (1 + pull**2 / _TAIL_FREEDOM)
        return Quadratic(cost, weight * pull * slope, weight * np.outer(slope, slope))


@dataclass(frozen=True)
class Solution:
    """The best values, their covariance, and minus the log likelihood there."""

    values: Array
    covariance: Array
    cost: float

    @property
    def errors(self) -> Array:
        """Standard errors of `values`."""
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))


def total_of(terms: Sequence[Term], values: Array, free: Mask) -> Quadratic:
    """Return the product of the terms."""
    costs, scores, informations = zip(*(term(values, free) for term in terms), strict=True)
    return Quadratic(sum(costs), np.sum(scores, axis=0), np.sum(informations, axis=0))


def maximise(terms: Sequence[Term], values: Array, free: Mask, lowest: Array) -> Solution:
    """
    Run Fisher scoring from ``values``, on the ``free`` ones.

    None goes under its ``lowest``. Those whose lowest is above zero are scales.
    """

    def step_from(place: Array, there: Quadratic) -> Array:
        step = _bounded_step(there.information, there.score, free, lowest - place)
        scales = free & (lowest > 0)
        return step / max(np.abs(step[scales] / place[scales]).max(initial=0) / _LARGEST_STEP, 1)

    values = np.where(free, np.maximum(values, lowest), values)
    here = total_of(terms, values, free)
    for _ in range(_MOST_STEPS):
        step = step_from(values, here)
        if not step @ here.score > _CONVERGED:
            break
        for halvings in range(_MOST_HALVINGS):
            trial = values + step / 2**halvings
            there = total_of(terms, trial, free)
            if there.cost > here.cost:
                # Gain and flux lie in a curved valley. A straight step climbs its side, and the
                # next one comes down further along.
                trial = trial + step_from(trial, there)
                there = total_of(terms, trial, free)
            if there.cost <= here.cost:
                break
        else:
            break
        gained, values, here = here.cost - there.cost, trial, there
        if gained < _CONVERGED / 10:
            break
    return Solution(values, _inverse(here.information, free), here.cost)


def _bounded_step(information: Array, score: Array, free: Mask, room: Array) -> Array:
    """Return the Newton step, with parameters that would cross a bound held at it."""
    moving, step = free.copy(), np.zeros(len(score))
    while True:
        step[moving] = 0
        step += _inverse(information, moving) @ (score - information @ step)
        crossing = moving & (step < room)
        if not crossing.any():
            return step
        first = np.argmin(np.where(crossing, room / np.where(step == 0, 1, step), np.inf))
        moving[first], step[first] = False, room[first]


def _inverse(information: Array, free: Mask) -> Array:
    block = np.ix_(free, free)
    scale = np.sqrt(np.abs(np.diag(information)[free])) + 1e-30
    scales = np.outer(scale, scale)
    inverse = np.zeros_like(information)
    inverse[block] = np.linalg.inv(information[block] / scales + 1e-12 * np.eye(len(scale)))
    inverse[block] /= scales
    return inverse
