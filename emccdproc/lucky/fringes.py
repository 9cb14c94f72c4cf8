"""The model of a mean power spectrum, as a star's speckles times a pair's fringes, and its fit."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import optimize

from emccdproc._utils import Array
from emccdproc.lucky.band import Band

# The half-widths of the boxes of which a smear is made, in speckles. Together they make any
# autocorrelation that only falls along a line, which is what sets a smear apart from a pair.
_BOXES = np.concatenate([[0], np.arange(0.5, 3, 0.25), np.arange(3, 6.5, 0.5)])
#: No smear looks like a companion that is so many speckles away.
SMEAR_REACH = float(_BOXES[-1]) + 1
# A fit ends when a step gains less chi-square than this, or after so many steps or halvings.
_CLOSELY, _ROUGHLY, _MOST_STEPS, _MOST_HALVINGS = 0.3, 10.0, 30, 8
# Combinations of parameters that are this much weaker than the rest are not determined.
_DEGENERATE = 1e-9
# Where there is no power to hold it, a departure is kept from overflowing at this logarithm.
_LARGEST_LOG = 20.0


@dataclass(frozen=True)
class Fringes:
    """
    A model of the power at the frequencies of a band.

    It is ``transfer * (1 + V cos(2 pi k.s)) + floor``. The transfer function, which is the power
    of one star, is a spline in the size of k, times smooth departures from roundness, and
    perhaps times a smear.
    """

    band: Band
    #: The coefficients of the band's splines, floors and departures.
    splines: Array
    floors: Array
    departures: Array
    #: The smear's direction and the weights of its boxes, or nothing.
    smear: Array
    #: The companion's dy, dx and visibility V, or nothing.
    pair: Array

    @classmethod
    def round_star(cls, band: Band) -> Self:
        """Return the model from which a fit starts."""
        design = np.concatenate([band.splines, band.floors]) / (band.level + band.pedestal)
        target = band.power / (band.level + band.pedestal)
        values = _solve(design @ design.T, design @ target)
        splines, floors = np.split(values, [len(band.splines)])
        return cls(band, splines, floors, *np.empty((3, 0)))

    def with_pair(self, *pair: float) -> Self:
        """Return the model with this dy, dx and visibility, or with no companion."""
        return replace(self, pair=np.array(pair, float))

    def planted(self, offset: Array, visibility: float) -> Self:
        """Return this model of a spectrum that is its own, with a further companion's fringes."""
        fringes = visibility * self.transfer * np.cos(self.band.phases(offset))
        return replace(self, band=replace(self.band, power=self.power + fringes))

    def with_departures(self) -> Self:
        """Return the model whose star need not be round."""
        return replace(self, departures=np.zeros(len(self.band.departures) - bool(self.smear.size)))

    def smeared(self, direction: float) -> Self:
        """Return the best model with a smear that is near this direction, in radians from x."""
        smear = np.append(direction, np.eye(len(_BOXES))[0])
        # An ellipse can stand in for a part of a smear, and would lead the first steps astray.
        plain = replace(self.round_star(self.band), smear=smear, pair=self.pair)
        return plain.fitted(_ROUGHLY).with_departures().fitted()

    def long_axis(self) -> float:
        """Return the direction in which the star is longest, which is that of the least power."""
        plain = replace(self.round_star(self.band), pair=self.pair)
        excess = (self.band.power - plain.power) * plain.transfer / self.sigma**2
        cosine, sine = -self.band.departures[:2] @ excess
        return math.atan2(sine, cosine) / 2

    @cached_property
    def _box_phases(self) -> Array:
        along = self.band.ky * math.sin(self.smear[0]) + self.band.kx * math.cos(self.smear[0])
        # Single precision is many times faster. The offset keeps the phases from being zero.
        phases = np.abs(2 * np.pi / self.band.cutoff * along).astype(np.float32)
        return _BOXES.astype(np.float32)[:, None] * phases + np.float32(1e-6)

    @cached_property
    def _boxes(self) -> Array:
        return np.sin(self._box_phases) / self._box_phases

    @cached_property
    def _smearing(self) -> Array:
        return self.smear[1:] @ self._boxes if self.smear.size else np.ones(1)

    @cached_property
    def _departure_shapes(self) -> Array:
        shapes = self.band.departures
        if not (self.smear.size and self.departures.size):
            return shapes[: self.departures.size]
        # An ellipse along the smear could sharpen its ends into two stars. One that is askew
        # cannot, and stands for a second smear in another direction.
        askew = shapes[1] * math.cos(2 * self.smear[0]) - shapes[0] * math.sin(2 * self.smear[0])
        return np.vstack([askew, shapes[2:]])

    @cached_property
    def _departure(self) -> Array:
        return np.exp(np.minimum(self.departures @ self._departure_shapes, _LARGEST_LOG))

    @cached_property
    def _modulation(self) -> Array:
        if not self.pair.size:
            return np.ones(1)
        return 1 + self.pair[2] * np.cos(self.band.phases(self.pair[:2]))

    @cached_property
    def transfer(self) -> Array:
        """The power that the stars would have without their fringes."""
        return self.splines @ self.band.splines * self._departure * self._smearing

    @cached_property
    def floor(self) -> Array:
        """The power of the noise."""
        return self.floors @ self.band.floors

    @cached_property
    def power(self) -> Array:
        """The power in all."""
        return self.transfer * self._modulation + self.floor

    @cached_property
    def sigma(self) -> Array:
        """The error that the mean power would have, were all frames and frequencies independent."""
        pedestal = self.band.pedestal
        return np.maximum(self.power + pedestal, pedestal / 2) / math.sqrt(self.band.n_frames)

    @cached_property
    def chi_square(self) -> float:
        """Whittle's deviance, which is the chi-square of values that scatter in proportion."""
        ratio = (self.band.power + self.band.pedestal) / self.sigma / math.sqrt(self.band.n_frames)
        ratio = np.maximum(ratio, _DEGENERATE)
        return float(2 * self.band.n_frames * np.sum(ratio - 1 - np.log(ratio)))

    def _slopes(self) -> Array:
        """Return the derivatives by each parameter, in errors."""
        band, shape = self.band, self._departure * self._modulation
        rows = [
            band.splines * (shape * self._smearing),
            band.floors,
            self._departure_shapes * (self.transfer * self._modulation),
        ]
        if self.smear.size:
            unsmeared = self.splines @ band.splines * shape
            sine, cosine = math.sin(self.smear[0]), math.cos(self.smear[0])
            along, across = band.ky * sine + band.kx * cosine, band.ky * cosine - band.kx * sine
            bend = self.smear[1:] @ (np.cos(self._box_phases) - self._boxes)
            turn = np.divide(bend * across, along, np.zeros_like(along), where=bend != 0)
            rows += [(unsmeared * turn)[None], unsmeared * self._boxes]
        if self.pair.size:
            phases = band.phases(self.pair[:2])
            slope = -2 * np.pi * self.pair[2] * np.sin(phases)
            rows.append(
                np.array([slope * band.ky, slope * band.kx, np.cos(phases)]) * self.transfer
            )
        return np.concatenate(rows) / self.sigma

    @property
    def _parts(self) -> list[Array]:
        return [self.splines, self.floors, self.departures, self.smear, self.pair]

    @property
    def _is_box(self) -> Array:
        marks = [np.zeros(len(part), bool) for part in self._parts]
        marks[3][1:] = True
        return np.concatenate(marks)

    def _stepped(self, step: Array) -> Self:
        edges = np.cumsum([len(part) for part in self._parts[:-1]])
        return type(self)(self.band, *np.split(np.concatenate(self._parts) + step, edges))

    def _step(self) -> Array:
        """Return the Gauss-Newton step that leaves no box with a negative weight."""
        slopes, box = self._slopes(), self._is_box
        normal, pull = slopes @ slopes.T, slopes @ ((self.band.power - self.power) / self.sigma)
        if not box.any():
            return _solve(normal, pull)
        # The free parameters are eliminated, which leaves a small bounded problem.
        mixed = normal[~box][:, box]
        free = _solve(normal[~box][:, ~box], np.column_stack([mixed, pull[~box]]))
        reduced = normal[box][:, box] - mixed.T @ free[:, :-1]
        # Boxes that all grow together are undone by the splines, so their sum is held.
        reduced += np.trace(normal[box][:, box]) / len(reduced) ** 2
        strengths, directions = np.linalg.eigh(reduced)
        roots = np.sqrt(np.maximum(strengths, _DEGENERATE * strengths[-1]))
        root = roots[:, None] * directions.T
        target = (pull[box] - mixed.T @ free[:, -1]) @ directions / roots + root @ self.smear[1:]
        weights = optimize.nnls(root, target, maxiter=100 * len(root))[0]
        step = np.zeros(len(box))
        step[box] = weights - self.smear[1:]
        step[~box] = free[:, -1] - free[:, :-1] @ step[box]
        return step

    def fitted(self, tolerance: float = _CLOSELY) -> Self:
        """Return the best model that is reached from this one."""
        model = self
        # A step that overflows is halved like any other that goes too far.
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            for _ in range(_MOST_STEPS):
                step = model._step()
                trials = (model._stepped(step / 2**n) for n in range(_MOST_HALVINGS))
                better = next((t for t in trials if t.chi_square <= model.chi_square), model)
                model, gain = better, model.chi_square - better.chi_square
                if gain < tolerance:
                    break
        return model

    @cached_property
    def _free_slopes(self) -> Array:
        return self._slopes()[~self._is_box | (np.concatenate(self._parts) > 0)]

    @cached_property
    def absorbed(self) -> Array:
        """Orthonormal rows that span the changes of the power, in errors, that the fit takes up."""
        slopes = self._free_slopes
        return _inverse_root(slopes @ slopes.T) @ slopes

    def pair_deviations(self, least_excess: float) -> Array:
        """
        Return how far each group of frames moves dy, dx and V, with a row for each group.

        Their squares add up to the variances. Neighbouring frequencies and neighbouring frames
        share their speckles, so the variances of the least squares themselves are too small.
        Those times ``least_excess`` are a floor, for groups that agree too well by chance.
        """
        slopes = self._free_slopes
        inverse = _solve(slopes @ slopes.T, np.eye(len(slopes)))[-3:]
        deviations = self.band.deviations / self.sigma @ (inverse @ slopes).T
        floor = least_excess * np.diag(inverse[:, -3:])
        return deviations * np.sqrt(np.maximum(floor / np.sum(deviations**2, axis=0), 1))


def _inverse_root(normal: Array) -> Array:
    """Return R for which R.T @ R inverts normal equations, as far as they are determined."""
    scale = np.sqrt(np.diag(normal))
    scale = np.where(scale > 0, scale, np.inf)
    strengths, directions = np.linalg.eigh(normal / scale / scale[:, None])
    kept = strengths > _DEGENERATE
    return (directions[:, kept] / np.sqrt(strengths[kept])).T / scale


def _solve(normal: Array, pulls: Array) -> Array:
    root = _inverse_root(normal)
    return root.T @ (root @ pulls)
