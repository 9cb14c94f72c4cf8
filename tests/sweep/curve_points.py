"""Whether the values and errors of a column agree with its truth."""

from dataclasses import dataclass

import numpy as np

from tests.sweep.curve_truth import Band
from tests.sweep.judge import FLUX_SIGMAS, FLUX_TOLERANCE

#: A right column has a wild point with less than this chance. Each of its five other tests is at
#: ``FLUX_SIGMAS``, or 6e-5. So a right curve with two columns fails less than once in 300.
WILD_CHANCE = 1e-3
#: Errors may be wrong by this share, and neighbouring points may correlate by as much.
SCATTER_TOLERANCE = CORRELATION_TOLERANCE = 0.05
#: A mean may be off by this share of one point's error, which it takes 2,500 points to see.
PULL_TOLERANCE = 0.02
#: Fewer points than these say nothing of a scatter or a correlation.
FEWEST_POINTS = 20
#: A doubt under this share of the error adds less than a tenth to the variance.
SMALL_WOBBLE = 0.3


@dataclass(frozen=True)
class Points:
    """A column of a light curve. Every array has an entry for each point."""

    name: str
    value: np.ndarray
    error: np.ndarray
    truth: Band
    #: The error that calibration gives to all points alike, and the most that one photon adds.
    shared: np.ndarray
    photon: np.ndarray

    def judge(self, outcome, good, steady, repaired):
        """Judge the ``good`` points, and look for wild ones among the ``repaired`` as well."""
        finite = np.isfinite(self.value) & np.isfinite(self.error) & (self.error > 0)
        for kind, chosen in ("unflagged", good), ("repaired", repaired):
            if (chosen & ~finite).any():
                outcome.fault(f"{self.name} missing", f"{(chosen & ~finite).sum()} {kind} points")
            self._judge_wild(outcome, chosen & finite, kind)
        good = good & finite
        self._judge_mean(outcome, "plain mean", good & steady, 0)
        self._judge_mean(outcome, "mean pull", good, 1)
        self._judge_mean(outcome, "weighted mean", good & steady, 2)
        if good.sum() >= FEWEST_POINTS:
            self._judge_noise(outcome, good)

    def _judge_wild(self, outcome, chosen, kind):
        """Amplified light passes z errors and z**2 / 2 photons less often than exp(-z**2 / 2)."""
        sigmas, truth = np.sqrt(2 * np.log(2 * len(chosen) / WILD_CHANCE)), self.truth
        off = self.value - np.clip(self.value, truth.low, truth.high)
        limit = sigmas * self.error + sigmas**2 / 2 * self.photon
        limit += FLUX_TOLERANCE * np.abs(truth.value) + FLUX_SIGMAS * self.shared
        if (wild := np.flatnonzero(chosen & (np.abs(off) > limit))).size:
            n = wild[np.argmax(np.abs(off / limit)[wild])]
            outcome.fault(
                f"{self.name} wild, {kind}",
                f"{wild.size} points; point {n} is {self.value[n]:.4g} +- {self.error[n]:.2g} "
                f"for {truth.value[n]:.4g}",
            )

    def _judge_mean(self, outcome, kind, chosen, power):
        """Compare a mean in which each point weighs as an inverse ``power`` of its error."""
        if not chosen.any():
            return
        weights = self.error[chosen] ** -power
        weights /= weights.sum()
        value, true, low, high, shared, typical = (
            weights @ each[chosen]
            for each in (self.value, *self.truth[:3], self.shared, self.error)
        )
        error = np.hypot(np.linalg.norm(weights * self.error[chosen]), shared)
        if high - low < error:
            outcome.pulls[f"{self.name} {kind}"] = float((value - true) / error)
        tolerance = FLUX_TOLERANCE * abs(true) + PULL_TOLERANCE * typical
        if abs(value - np.clip(value, low, high)) > tolerance + FLUX_SIGMAS * error:
            outcome.fault(
                f"{self.name} {kind}",
                f"{value:.4g} +- {error:.2g} for {true:.4g} ({low:.4g} to {high:.4g})",
            )

    def pulls(self, chosen):
        """Return the pulls about the straight line in the truth that shared errors explain."""
        error, true = self.error[chosen], self.truth.value[chosen]
        line = np.column_stack([np.ones(len(true)), true]) / error[:, None]
        pulls = (self.value[chosen] - true) / error
        return pulls - line @ np.linalg.lstsq(line, pulls, rcond=None)[0]

    def is_sharp(self):
        """Tell which points have a truth that is much better known than they are."""
        return self.truth.wobble < SMALL_WOBBLE * self.error

    def _judge_noise(self, outcome, good):
        sharp = good & self.is_sharp()
        # Where the truth is never sharp, the scatter is still held to the errors and the doubt.
        chosen = sharp if sharp.sum() >= FEWEST_POINTS else good
        pulls, n = self.pulls(chosen), chosen.sum()
        scatter = np.sqrt(pulls @ pulls / (n - 2))
        most = np.sqrt(1 + np.mean((self.truth.wobble / self.error)[chosen] ** 2))
        # Few photons have a long tail, with an excess kurtosis of 12 photons squared by variance.
        kurtosis = np.mean(12 * (self.photon / self.error)[chosen] ** 2)
        margin = np.exp(SCATTER_TOLERANCE + FLUX_SIGMAS * np.sqrt((2 + kurtosis) / (4 * (n - 2))))
        if not 1 / margin <= scatter <= most * margin:
            outcome.fault(f"{self.name} scatter", f"{scatter:.2f} of the errors in {n} points")
        pairs = np.flatnonzero(np.diff(np.flatnonzero(chosen)) == 1)
        if chosen is not sharp or pairs.size < FEWEST_POINTS:
            return
        correlation = np.mean(pulls[pairs] * pulls[pairs + 1]) / np.mean(pulls**2)
        outcome.figures |= {
            f"{self.name} scatter": float(scatter),
            f"{self.name} correlation": float(correlation),
        }
        limit = CORRELATION_TOLERANCE + 1 - most**-2 + FLUX_SIGMAS / np.sqrt(pairs.size)
        if abs(correlation) > limit:
            outcome.fault(f"{self.name} correlation", f"{correlation:+.2f} in {pairs.size} pairs")
