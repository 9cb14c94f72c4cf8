"""Put the outcomes of lucky imaging into words, and set them against the targets."""

from collections import Counter

import numpy as np

from tests.sweep.lucky import BENCHMARKS, DOUBLE, KINDS, SINGLES
from tests.sweep.lucky_judge import (
    CLASSES,
    GUIDE_TOLERANCE,
    MOST_GHOST,
    PAPER,
    POSITION_TOLERANCE,
    UNEQUAL,
)
from tests.sweep.report import (
    GOOD_GAIN_BOUND,
    MOST_COMPLAINTS,
    causes,
    describe,
    lay_out,
    none_target,
    some_seeds,
    spread,
)

LEAST_IN_PLACE, MOST_FALSE, PULL_RANGE = 0.95, 0.01, (0.8, 1.25)
#: The mean bias of the guide's flux may pass its tolerance by so many of its own errors.
BIAS_SIGMAS = 2


def describe_lucky(outcome):
    """Return a line on a run that needs a look, or None."""
    return describe(outcome) if outcome.wrong or outcome.crashes or outcome.needless else None


def summarise_lucky(outcomes):
    """Return the lines of the summary, and whether every target is met."""
    outcomes = sorted(outcomes, key=lambda outcome: outcome.seed)
    doubles = _of_kind(outcomes, DOUBLE)
    detected = [o for o in doubles if o.detected]
    targets = [
        _ghosts(doubles),
        _positions(detected),
        _quadrants(detected),
        *(_scatter(detected, name) for name in ("dx", "dy", "flux_ratio")),
        _missed(doubles),
        _false_companions([o for o in _of_kind(outcomes, *SINGLES) if o.detected is not None]),
        *(_sharpness(outcomes, kind) for kind in BENCHMARKS),
        _guide_bias(outcomes),
        _scatter(outcomes, "guide"),
        none_target("crashed", [o for o in outcomes if o.crashes]),
        _complaints(outcomes),
    ]
    sections = {
        "Doubles, by camera (photon over read noise), by ratio and by screens": _doubles(doubles),
        "Median sharpness (and runs), by camera": _by_camera(outcomes),
        "The guide's flux over the truth, less 1, and the guides that were chosen": (
            _guides(outcomes)
        ),
        "Pulls": (
            spread(name, {o.seed: o.pulls.get(name) for o in outcomes}, 0)
            for name in ("dx", "dy", "flux_ratio", "guide")
        ),
        "Tests that runs failed, and how many of those had no warning": _faults(outcomes),
        "Warnings and refusals: runs, and how many of them can fix the gain": causes(outcomes),
    }
    seconds, cpu = sum(o.seconds for o in outcomes), sum(o.cpu_seconds for o in outcomes)
    heading = f"{len(outcomes)} lucky runs, reduced in {seconds:.0f} s; {cpu:.0f} s of CPU in all"
    return lay_out(heading, targets, sections)


def _of_kind(outcomes, *kinds):
    return [o for o in outcomes if o.kind in kinds]


def _failed(outcomes, name):
    return [o for o in outcomes if name in o.faults]


def _figures(outcomes, name):
    return np.array([o.figures[name] for o in outcomes if name in o.figures])


def _ghosts(doubles):
    if not (ghosts := _figures(doubles, "ghost")).size:
        return True, "ghost: no such runs"
    found = _failed(doubles, "ghost")
    return not found, (
        f"ghost: median {np.median(ghosts):.3f} of the peak, largest {ghosts.max():.3f}, target "
        f"under {MOST_GHOST}; {len(found)} of {ghosts.size} are not{some_seeds(found)}"
    )


def _positions(detected):
    found = _failed(detected, "position")
    share = 1 - len(found) / max(len(detected), 1)
    return share >= LEAST_IN_PLACE, (
        f"position within {POSITION_TOLERANCE} pixels: {share:.1%} of {len(detected)} detected, "
        f"target {LEAST_IN_PLACE:.0%}{some_seeds(found)}"
    )


def _quadrants(detected):
    unequal = [o for o in detected if o.figures["ratio"] <= UNEQUAL]
    counts, found = Counter(o.quadrant for o in unequal), _failed(unequal, "quadrant")
    return not found, (
        f"quadrant for ratios up to {UNEQUAL}: {counts['right']} right, {counts['flagged']} "
        f"flagged, {len(found)} wrong, target none wrong{some_seeds(found)}"
    )


def _scatter(outcomes, name):
    """Judge the root mean square, so that a bias counts too."""
    if not (pulls := [o.pulls[name] for o in outcomes if name in o.pulls]):
        return True, f"{name} over its error: no such runs"
    rms, (low, high) = np.sqrt(np.mean(np.square(pulls))), PULL_RANGE
    return low <= rms <= high, (
        f"{name} over its error: rms {rms:.2f} in {len(pulls)} runs, target {low} to {high}"
    )


def _missed(doubles):
    missed = [o for o in doubles if not o.detected]
    found = _failed(missed, "missed above the contrast curve")
    return not found, (
        f"not detected: {len(missed)} of {len(doubles)} doubles{some_seeds(missed)}; of those, "
        f"well above the contrast curve: {len(found)}, target none{some_seeds(found)}"
    )


def _false_companions(singles):
    found = _failed(singles, "false companion")
    kinds = ", ".join(
        f"{len(_of_kind(found, kind))} of {len(_of_kind(singles, kind))} {kind}" for kind in SINGLES
    )
    share = len(found) / max(len(singles), 1)
    return share < MOST_FALSE, (
        f"false companions: {share:.1%} ({kinds}), target under {MOST_FALSE:.0%}{some_seeds(found)}"
    )


def _sharpness(outcomes, kind):
    runs = [o for o in _of_kind(outcomes, kind) if o.camera_class == PAPER]
    if not runs:
        return True, f"sharpness, {kind}: no such runs"
    # A run that was refused gave no sharpness at all.
    values, least = [o.figures.get("sharpness", 0) for o in runs], BENCHMARKS[kind].least
    return np.median(values) > least, (
        f"sharpness, {kind}: median {np.median(values):.3f} of {len(runs)} runs of the paper's "
        f"camera, from {min(values):.2f} to {max(values):.2f}, target {least}"
    )


def _bias(outcomes):
    """Return the mean of the guides' relative misses, and its error."""
    offs, errors = (_figures(outcomes, name) for name in ("guide_off", "guide_error"))
    # The tolerance keeps a few bright stars from deciding it.
    weights = 1 / (errors**2 + GUIDE_TOLERANCE**2)
    weights /= weights.sum()
    return weights @ offs, np.linalg.norm(weights * errors)


def _stacked_by_kind(outcomes):
    stacked = [o for o in outcomes if "guide_off" in o.figures]
    return {kind: runs for kind in dict.fromkeys(KINDS) if (runs := _of_kind(stacked, kind))}


def _guide_bias(outcomes):
    biases = {kind: _bias(runs) for kind, runs in _stacked_by_kind(outcomes).items()}
    if not biases:
        return True, "bias of the guide's flux: no such runs"
    worst = max(biases, key=lambda kind: abs(biases[kind][0]) - BIAS_SIGMAS * biases[kind][1])
    bias, error = biases[worst]
    return abs(bias) <= GUIDE_TOLERANCE + BIAS_SIGMAS * error, (
        f"bias of the guide's flux: {bias:+.1%} +- {error:.1%} in the worst kind ({worst}), "
        f"target within {GUIDE_TOLERANCE:.0%}"
    )


def _complaints(outcomes):
    good = [o for o in outcomes if o.gain_bound <= GOOD_GAIN_BOUND]
    found = [o for o in good if o.needless]
    share = len(found) / max(len(good), 1)
    return share < MOST_COMPLAINTS, (
        f"needlessly warned of, or refused: {len(found)} of the {len(good)} that can fix the gain, "
        f"or {share:.1%}, target under {MOST_COMPLAINTS:.0%}{some_seeds(found)}"
    )


def _doubles(doubles):
    groups = {"all": doubles}
    groups |= {name: [o for o in doubles if o.camera_class == name] for name in CLASSES}
    for low, high in (0, 0.15), (0.15, UNEQUAL), (UNEQUAL, 1):
        groups[f"{low} to {high}"] = [o for o in doubles if low < o.figures["ratio"] <= high]
    for screens in sorted({o.cards["screens"] for o in doubles}):
        groups[screens] = [o for o in doubles if o.cards["screens"] == screens]
    titles = "runs", "ghost", "detected", "off place", "flagged", "wrong side"
    yield " " * 12 + "".join(f"{title:>11}" for title in titles)
    for name, runs in groups.items():
        sides = Counter(o.quadrant for o in runs)
        numbers = (
            len(runs), len(_failed(runs, "ghost")), sum(bool(o.detected) for o in runs),
            len(_failed(runs, "position")), sides["flagged"], sides["wrong"],
        )  # fmt: skip
        yield f"{name:12}" + "".join(f"{number:11}" for number in numbers)


def _by_camera(outcomes):
    def cell(runs, name):
        values = _figures([o for o in runs if o.camera_class == name], "sharpness")
        return f"{np.median(values):.2f} ({values.size})" if values.size else "-"

    names = *CLASSES, PAPER
    yield " " * 18 + "".join(f"{name:>12}" for name in names)
    for kind, runs in _stacked_by_kind(outcomes).items():
        yield f"{kind:18}" + "".join(f"{cell(runs, name):>12}" for name in names)


def _guides(outcomes):
    for kind, runs in _stacked_by_kind(outcomes).items():
        (bias, error), pulls = _bias(runs), [o.pulls.get("guide", np.nan) for o in runs]
        chosen = Counter(o.cards["EMALIGN"] for o in runs).most_common()
        yield (
            f"{kind:18}{bias:+7.1%} +- {error:.1%}, rms pull "
            f"{np.sqrt(np.mean(np.square(pulls))):.2f}; "
            + ", ".join(f"{name} {count}" for name, count in chosen)
        )


def _faults(outcomes):
    for name, count in Counter(name for o in outcomes for name in o.faults).most_common():
        found = _failed(outcomes, name)
        yield f"{count:4} {sum(not o.said for o in found):4}  {name}{some_seeds(found)}"
