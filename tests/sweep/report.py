"""Put outcomes into words, and set them against the targets."""

import re
from collections import defaultdict

import numpy as np
from astropy.stats import mad_std

#: Data that can fix the gain this well should seldom get a warning or a refusal.
GOOD_GAIN_BOUND, MOST_COMPLAINTS = 0.1, 0.02
MOST_SQUARED_ERROR = 1.05
SEEDS_SHOWN = 12


def describe(outcome):
    """Return a line on a draw that needs a look, or None."""
    kinds = {
        "CRASHED": outcome.crashes,
        "SILENTLY WRONG": outcome.silently_wrong,
        "refused": outcome.refusal is not None,
        "warned": outcome.warnings,
    }
    if not any(kinds.values()):
        return None
    kind = ", ".join(name for name, applies in kinds.items() if applies)
    gain = f"gain can be fixed to {outcome.gain_bound:.2%}"
    if "gain_off" in outcome.figures:
        gain += f", and is off by {outcome.figures['gain_off']:+.2%}"
    events = [*outcome.crashes, *outcome.wrong, *outcome.said, gain, outcome.description]
    return f"{outcome.seed} {kind}: " + " | ".join(" ".join(text.split()) for text in events)


def summarise(outcomes):
    """Return the lines of the summary, and whether every target is met."""
    outcomes = sorted(outcomes, key=lambda outcome: outcome.seed)
    targets = [
        none_target("silently wrong", [o for o in outcomes if o.silently_wrong]),
        none_target("crashed", [o for o in outcomes if o.crashes]),
        complaints_target(outcomes),
        _squared_error(outcomes),
    ]
    sections = {
        "Warnings and refusals: draws, and how many of them can fix the gain": causes(outcomes),
        "Pulls and scatter, of draws with no warning": _pulls([o for o in outcomes if not o.said]),
        "False alarms": _false_alarms(outcomes),
    }
    seconds = sum(o.seconds for o in outcomes)
    return lay_out(f"{len(outcomes)} draws, reduced in {seconds:.0f} s", targets, sections)


def lay_out(heading, targets, sections):
    lines = [heading, "", "Targets"]
    lines += [f"  {'met   ' if met else 'MISSED'} {text}" for met, text in targets]
    for title, section in sections.items():
        lines += ["", title, *(f"  {line}" for line in list(section) or ["none"])]
    return lines, all(met for met, _ in targets)


def some_seeds(outcomes):
    shown = ",".join(str(outcome.seed) for outcome in outcomes[:SEEDS_SHOWN])
    return f" (seeds {shown}{',...' * (len(outcomes) > SEEDS_SHOWN)})" if outcomes else ""


def _fixes_gain(outcome):
    return outcome.gain_bound <= GOOD_GAIN_BOUND


def none_target(name, found):
    return not found, f"{name}: {len(found)}, target none{some_seeds(found)}"


def complaints_target(outcomes):
    good = list(filter(_fixes_gain, outcomes))
    found = [o for o in good if o.said]
    share = len(found) / max(len(good), 1)
    return share < MOST_COMPLAINTS, (
        f"warned of or refused: {len(found)} of the {len(good)} that can fix the gain to "
        f"{GOOD_GAIN_BOUND:.0%}, or {share:.1%}, target under {MOST_COMPLAINTS:.0%}"
        f"{some_seeds(found)}"
    )


def _squared_error(outcomes):
    found = [o for o in outcomes if o.squared_errors.get("ideal")]
    if not found:
        return True, "squared error in unsteady stars: no such draws"
    counted, plain, ideal = (
        np.array([o.squared_errors[name] for o in found]) for name in ("counted", "plain", "ideal")
    )
    ratio, worst = counted.sum() / plain.sum(), found[np.argmax(counted - plain)]
    return ratio <= MOST_SQUARED_ERROR, (
        f"squared error in unsteady stars: {ratio:.3f} of the plain sum's over {len(found)} draws, "
        f"target {MOST_SQUARED_ERROR} (seed {worst.seed} adds most); "
        f"{counted.sum() / ideal.sum():.3f} of a plain sum's that knows the true camera"
    )


def _cause(message):
    """Return the start of a message without its numbers, which is the same for one cause."""
    return " ".join(re.sub(r"[-+]?\d+([.,]\d+)*(e[-+]?\d+)?", "#", message).split()[:14])


def causes(outcomes):
    groups = defaultdict(list)
    for outcome in outcomes:
        named = {f"warned: {_cause(message)}" for message in outcome.warnings}
        if outcome.refusal is not None:
            named.add(f"refused: {_cause(outcome.refusal)}")
        for cause in sorted(named):
            groups[cause].append(outcome)
    for cause, found in sorted(groups.items(), key=lambda group: -len(group[1])):
        yield f"{len(found):4} {sum(map(_fixes_gain, found)):4}  {cause} ...{some_seeds(found)}"


def _pulls(outcomes):
    for name in "gain", "zero", "total":
        yield spread(f"{name} pull", {o.seed: o.pulls.get(name) for o in outcomes}, 0)
    yield spread("scatter", {o.seed: o.figures.get("scatter") for o in outcomes}, 1)


def spread(name, by_seed, ideal):
    by_seed = {seed: value for seed, value in by_seed.items() if value is not None}
    if not by_seed:
        return f"{name:10}    0 draws"
    values = np.array(list(by_seed.values()))
    worst = max(by_seed, key=lambda seed: abs(by_seed[seed] - ideal))
    return (
        f"{name:10} {values.size:4} draws: mean {values.mean():+.3f}, std {values.std():.3f}, "
        f"robust std {mad_std(values):.3f}, worst {by_seed[worst]:+.2f} (seed {worst})"
    )


def _false_alarms(outcomes):
    for name in sorted({name for o in outcomes for name in o.false_alarms}):
        tried = [o for o in outcomes if name in o.false_alarms]
        fired = [o for o in tried if o.false_alarms[name]]
        yield f"{name}: {len(fired)} of {len(tried)}{some_seeds(fired)}"
