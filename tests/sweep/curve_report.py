"""Put the outcomes of light curves into words, and set them against the targets."""

from collections import Counter

import numpy as np

from tests.sweep.report import (
    MOST_SQUARED_ERROR,
    causes,
    complaints_target,
    describe,
    lay_out,
    none_target,
    some_seeds,
    spread,
)

#: One-frame events keep their depth to this share on average, give or take so many errors.
DEPTH_TOLERANCE, DEPTH_SIGMAS = 0.03, 2
VERDICTS = ("right", "flagged", "warned", "refused", "silent", "crashed")


def describe_curve(outcome):
    """Return a line on a curve that needs a look, or None."""
    return describe(outcome) if outcome.wrong or outcome.crashes or outcome.said else None


def summarise_curves(outcomes):
    """Return the lines of the summary, and whether every target is met."""
    outcomes = sorted(outcomes, key=lambda outcome: outcome.seed)
    quiet = [o for o in outcomes if not o.said]
    targets = [
        none_target("silently wrong", [o for o in outcomes if o.silently_wrong]),
        none_target("crashed", [o for o in outcomes if o.crashes]),
        complaints_target(outcomes),
        *(_depth(quiet, kind) for kind in ("flares", "occultations")),
        _variance(quiet),
    ]
    sections = {
        "Verdicts; 'flagged' has flags on most points, and 'warned' is wrong with a warning": (
            _shares(outcomes)
        ),
        "By what the run had": _table(outcomes),
        "Tests that silently wrong curves failed": _faults(outcomes),
        "Warnings and refusals: curves, and how many of them can fix the gain": causes(outcomes),
        "Pulls, scatter and correlation, of curves with no warning": _pulls(quiet),
        "Points that had to be flagged": _due(outcomes),
    }
    seconds, cpu = sum(o.seconds for o in outcomes), sum(o.cpu_seconds for o in outcomes)
    heading = f"{len(outcomes)} curves, reduced in {seconds:.0f} s; {cpu:.0f} s of CPU in all"
    return lay_out(heading, targets, sections)


def _depth(outcomes, kind):
    if not (found := [o.depths[kind] for o in outcomes if kind in o.depths]):
        return True, f"depth of one-frame {kind}: no such curves"
    depths, errors = np.transpose(found)
    mean, error = np.average(depths, weights=errors**-2), np.sum(errors**-2) ** -0.5
    return abs(mean - 1) <= DEPTH_TOLERANCE + DEPTH_SIGMAS * error, (
        f"depth of one-frame {kind}: {mean:.3f} +- {error:.3f} of the truth over {len(found)} "
        f"curves, target within {DEPTH_TOLERANCE:.0%}"
    )


def _variance(outcomes):
    name = "variance over plain"
    if not (ratios := {o.seed: o.figures[name] for o in outcomes if name in o.figures}):
        return True, "variance in steady light: no such curves"
    mean, worst = np.mean(list(ratios.values())), max(ratios, key=ratios.get)
    return mean <= MOST_SQUARED_ERROR, (
        f"variance in steady light: {mean:.3f} of the plain sum's over {len(ratios)} curves, "
        f"target {MOST_SQUARED_ERROR}; from {min(ratios.values()):.2f} to {ratios[worst]:.2f} "
        f"(seed {worst})"
    )


def _shares(outcomes):
    for verdict in VERDICTS:
        found = [o for o in outcomes if o.verdict == verdict]
        seeds = "" if verdict == "right" else some_seeds(found)
        yield f"{verdict:8}{len(found):5} {len(found) / max(len(outcomes), 1):6.1%}{seeds}"


def _table(outcomes):
    yield " " * 14 + "".join(f"{title:>8}" for title in ("curves", *VERDICTS))
    for trait in sorted({trait for o in outcomes for trait in o.traits}):
        verdicts = Counter(o.verdict for o in outcomes if trait in o.traits)
        numbers = verdicts.total(), *(verdicts[verdict] for verdict in VERDICTS)
        yield f"{trait:14}" + "".join(f"{number:8}" for number in numbers)


def _faults(outcomes):
    silent = [o for o in outcomes if o.silently_wrong]
    for name, count in Counter(name for o in silent for name in o.faults).most_common():
        yield f"{count:4}  {name}{some_seeds([o for o in silent if name in o.faults])}"


def _pulls(outcomes):
    for column in "flux", "relative_flux":
        for kind in "plain mean", "mean pull", "weighted mean":
            pulls = {o.seed: o.pulls.get(f"{column} {kind}") for o in outcomes}
            yield spread(f"{column} {kind} over its error".ljust(42), pulls, 0)
        for kind, ideal in ("scatter", 1), ("correlation", 0):
            figures = {o.seed: o.figures.get(f"{column} {kind}") for o in outcomes}
            yield spread(f"{column} {kind}".ljust(42), figures, ideal)


def _due(outcomes):
    for name in sorted({name for o in outcomes for name in o.due}):
        due, missed = np.sum([o.due[name] for o in outcomes if name in o.due], 0)
        yield f"{name}: {due}, of which {missed} were not"
