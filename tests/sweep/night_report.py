"""Put the outcomes of nights into words, and set them against the targets."""

from collections import Counter

from tests.sweep.report import (
    causes,
    complaints_target,
    describe,
    lay_out,
    none_target,
    some_seeds,
    spread,
)

FEWEST_RIGHT = 0.95
VERDICTS = ("right", "warned", "silent", "crashed")


def describe_night(outcome):
    """Return a line on a night that needs a look, or None. A true warning of a fault needs none."""
    return None if outcome.right and not outcome.ordinary else describe(outcome)


def summarise_nights(outcomes):
    """Return the lines of the summary, and whether every target is met."""
    outcomes = sorted(outcomes, key=lambda outcome: outcome.seed)
    met, text = complaints_target([o for o in outcomes if o.ordinary])
    targets = [
        none_target("silently wrong", [o for o in outcomes if o.silently_wrong]),
        none_target("crashed", [o for o in outcomes if o.crashes]),
        _right(outcomes),
        (met, f"ordinary nights {text}"),
    ]
    sections = {
        "By mishap; 'warned' is wrong with a warning, or refused": _table(outcomes),
        "Warnings and refusals: nights, and how many of them can fix the gain": causes(outcomes),
        "Pulls and scatter, of the nights that are right": _pulls([o for o in outcomes if o.right]),
    }
    seconds, cpu = sum(o.seconds for o in outcomes), sum(o.cpu_seconds for o in outcomes)
    heading = f"{len(outcomes)} nights, reduced in {seconds:.0f} s; {cpu:.0f} s of CPU in all"
    return lay_out(heading, targets, sections)


def _right(outcomes):
    others = [o for o in outcomes if not o.right]
    n_right = len(outcomes) - len(others)
    share = n_right / max(len(outcomes), 1)
    return share >= FEWEST_RIGHT, (
        f"right: {n_right}, or {share:.1%}, target {FEWEST_RIGHT:.0%}; "
        f"not right: {len(others)}{some_seeds(others)}"
    )


def _table(outcomes):
    """Yield a row for all nights and for each kind. A night with two mishaps is in both rows."""
    kinds = sorted({kind for o in outcomes for kind in o.kinds})
    groups = {"all": outcomes} | {kind: [o for o in outcomes if kind in o.kinds] for kind in kinds}
    titles = ("nights", *VERDICTS, "ordinary", "of them warned", "good dropped", "bad kept")
    yield " " * 18 + "  ".join(titles)
    for name, group in groups.items():
        verdicts = Counter(o.verdict for o in group)
        numbers = (
            len(group),
            *(verdicts[verdict] for verdict in VERDICTS),
            sum(o.ordinary for o in group),
            sum(o.ordinary and bool(o.said) for o in group),
            sum(o.good_dropped for o in group),
            sum(o.bad_kept for o in group),
        )
        cells = (f"{number:{len(title)}}" for number, title in zip(numbers, titles, strict=True))
        yield f"{name:18}" + "  ".join(cells) + some_seeds([o for o in group if not o.right])


def _pulls(outcomes):
    for name in "gain", "zero", "total", "stars", "flare":
        yield spread(f"{name} pull", {o.seed: o.pulls.get(name) for o in outcomes}, 0)
    yield spread("scatter", {o.seed: o.figures.get("scatter") for o in outcomes}, 1)
