"""From the pieces of a night to the fluxes, errors and flags of its bins."""

import functools
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from emccdproc._utils import Array, Mask, PerFrame
from emccdproc.photometry.counting import AREA, COUNTED, EXPECTED, VARIANCE
from emccdproc.photometry.flaws import MASKED, SATURATED, WORDS
from emccdproc.photometry.plan import Plan
from emccdproc.photometry.segment import Pieces
from emccdproc.photometry.summing import HELD

#: The words of a point's flag, by their bits.
FLAGS = (
    *WORDS,
    *(f"comparison_{word}" for word in WORDS),
    "comparison_faint",
    "lost",
    "bad_frames",
)
_FAINT, _LOST, _BAD_FRAMES = (1 << bit for bit in range(2 * len(WORDS), len(FLAGS)))
# The share by which noise may raise a ratio. It is the plain one from a thousand photons on.
_TOLERATED_BIAS = 0.002
_ZERO = -1
# No error is zero, even from an ideal camera in the dark.
_LEAST_VARIANCE = 1e-6


class Flux(NamedTuple):
    """That of one star or of several, in each bin."""

    value: Array
    #: What the frames around each bin predict, which is free of its noise.
    expected: Array
    #: From the apertures alone. The skies and the zero are kept apart, since stars share them.
    variance: Array
    #: The error that each of those gives, by the number of the sky's region or under `_ZERO`.
    shared_errors: dict[int, Array]

    def plus(self, other: Self, factor: Array | float = 1.0) -> Self:
        """Return the flux with a multiple of another added."""
        skies = dict(self.shared_errors)
        for sky, error in other.shared_errors.items():
            skies[sky] = skies.get(sky, 0) + factor * error
        return type(self)(
            self.value + factor * other.value, self.expected + factor * other.expected,
            self.variance + factor**2 * other.variance, skies,
        )  # fmt: skip

    @property
    def error(self) -> Array:
        """Its standard deviation."""
        variance = self.variance + sum(error**2 for error in self.shared_errors.values())
        return np.asarray(np.sqrt(np.maximum(variance, _LEAST_VARIANCE)))

    @property
    def is_faint(self) -> Mask:
        """Where it is expected to be less than its error."""
        return np.asarray(self.expected <= self.error)

    def over(self, other: Self) -> tuple[Array, Array]:
        """
        Return the ratio to another flux, and its error.

        A noisy divisor makes a ratio too high on average. So where it is faint, the departure from
        the expected ratio is divided by a mix of its value and of what was expected of it.
        """
        usual = np.where(other.is_faint, np.nan, other.expected)
        own_share = np.minimum(_TOLERATED_BIAS * (usual / other.error) ** 2, 1)
        divisor = _or_nan(usual + own_share * (other.value - usual))
        departure = self.plus(other, -(ratio := self.expected / usual))
        # With this error, a weighted mean of the ratios is the ratio of the sums.
        return ratio + departure.value / divisor, departure.error / np.sqrt(divisor * usual)


@dataclass(frozen=True)
class Bins:
    """The bins of a light curve."""

    plan: Plan
    pieces: Pieces
    #: The signal at which the night has shown samples to saturate, or infinity.
    ceiling: float
    dropped: Mask
    #: How each star moves with the zero of a frame, and the variance of each piece's summed zeros.
    zero_slopes: Array
    zero_variance: PerFrame

    @functools.cached_property
    def n_frames(self) -> Array:
        """The good frames in each."""
        return np.add.reduceat(~self.dropped, self.plan.bin_edges[:-1], dtype=int)

    @functools.cached_property
    def _starts(self) -> Array:
        return np.searchsorted(self.plan.piece_edges, self.plan.bin_edges[:-1])

    def _total(self, values: Array, combine: np.ufunc = np.add) -> Array:
        return combine.reduceat(values, self._starts)

    def _of(self, region: int, kind: int) -> Array:
        return self._total(self.pieces.totals[:, region, kind].astype(float))

    def _sky_of(self, star: int) -> int | None:
        layout = self.plan.layout
        return len(layout.stars) + layout.sky_of[star] if layout.skies else None

    def flux(self, star: int) -> Flux:
        """Return a star's flux above its sky, as for a full bin."""
        scale = self.plan.bin_frames / _or_nan(self._of(star, HELD))
        value, expected, skies = self._of(star, COUNTED), self._of(star, EXPECTED), {}
        if self.zero_variance.any():
            skies[_ZERO] = scale * self.zero_slopes[star] * np.sqrt(self._total(self.zero_variance))
        if (sky := self._sky_of(star)) is not None:
            share = self._of(star, AREA) / _or_nan(self._of(sky, AREA))
            value -= share * self._of(sky, COUNTED)
            expected -= share * self._of(sky, EXPECTED)
            skies[sky] = scale * share * np.sqrt(np.maximum(self._of(sky, VARIANCE), 0))
        value[self.saturated(star)] = np.nan
        return Flux(scale * value, scale * expected, scale**2 * self._of(star, VARIANCE), skies)

    @functools.cached_property
    def comparison(self) -> Flux | None:
        """The sum of the comparison stars, if there are any."""
        others = range(self.plan.layout.n_targets, len(self.plan.layout.stars))
        return functools.reduce(Flux.plus, map(self.flux, others)) if others else None

    def sky(self, star: int) -> Array:
        """Return the sky per pixel and frame: that of a star's annulus, or else the log's."""
        if (sky := self._sky_of(star)) is None:
            return self.mean_of_pieces(self.pieces.sky)
        return np.asarray(self._of(sky, COUNTED) / _or_nan(self._of(sky, AREA)))

    def saturated(self, star: int) -> Mask:
        """Tell in which bins too many samples of a star are saturated to give a flux."""
        return self._total(self.pieces.flaws["reach"][:, star], np.maximum) >= self.ceiling

    def n_masked(self, star: int) -> Array:
        """Return the pixels of a star's aperture that have no sample or are saturated."""
        empty = self._total(self.pieces.flaws["n_masked"][:, star], np.minimum)
        return np.maximum(empty, self.saturated(star)).astype(int)

    def mean_of_pieces(self, values: Array) -> Array:
        """Return each bin's mean of a value for each piece, which may be NaN."""
        weights = np.diff(self.plan.piece_edges) * np.isfinite(values)
        return np.asarray(
            self._total(np.nan_to_num(values) * weights) / _or_nan(self._total(weights))
        )

    def mean_of_frames(self, values: PerFrame) -> Array:
        """Return each bin's mean of a value for each frame."""
        edges = self.plan.bin_edges
        return np.asarray(np.add.reduceat(values, edges[:-1], dtype=float) / np.diff(edges))

    def flags(self, lost: Mask) -> Array:
        """Return the words that say what has touched each bin and target."""
        layout, edges = self.plan.layout, self.plan.bin_edges
        each = np.column_stack([self._bits(star) for star in range(len(layout.stars))])
        shared = np.bitwise_or.reduce(each[:, layout.n_targets :], axis=1) << len(WORDS)
        shared[np.logical_or.reduceat(lost & ~self.dropped, edges[:-1])] |= _LOST
        if self.comparison is not None:
            shared[self.comparison.is_faint] |= _FAINT
        shared[self.n_frames < np.diff(edges)] |= _BAD_FRAMES
        bits = each[:, : layout.n_targets] | shared[:, None]
        distinct = np.unique(bits)
        words = ["+".join(w for n, w in enumerate(FLAGS) if code >> n & 1) for code in distinct]
        return np.asarray(np.array(words)[np.searchsorted(distinct, bits)])

    def _bits(self, star: int) -> Array:
        flaws = self.pieces.flaws[:, star]
        bits = self._total(flaws["bits"], np.bitwise_or).astype(np.uint16)
        bits[self._total(flaws["top"], np.maximum) >= self.ceiling] |= SATURATED
        if (sky := self._sky_of(star)) is not None:
            bits[(self._of(sky, AREA) == 0) & (self._of(star, AREA) > 0)] |= MASKED
        return bits


def _or_nan(divisor: Array) -> Array:
    return np.where(divisor > 0, divisor, np.nan)
