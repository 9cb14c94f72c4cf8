"""Whether a light curve flags what it must, and little else."""

import numpy as np
from scipy import ndimage

from tests.sweep.curve_field import CLOUD_EDGE
from tests.sweep.curve_truth import SEEN
from tests.sweep.night_judge import SPARE_FRAMES, SPARE_SHARE

#: A ray or a hot pixel so many pixels outside an aperture may still touch it, with its neighbours.
NEAR = 3
#: Guides that have under this share of their usual light may be called lost.
DIM = 0.3
#: Comparison stars are flagged under one error, which the frames around tell only roughly.
FAINT = 2


def judge_flags(outcome, truth, flags):
    flagged = flags != ""
    outcome.figures["flagged"] = float(flagged.mean())
    lost = np.char.find(flags, "lost") >= 0
    lost |= np.char.find(flags, "bad_frames") >= 0
    musts = {"lost field": (_hidden(truth), lost), "ray": (_hit(truth), flagged)}
    for name, (frames, found) in musts.items():
        due = truth.any_in_bin(frames)
        missed = np.flatnonzero(due & ~found)
        outcome.due[name] = [int(due.sum()), missed.size]
        if missed.size:
            outcome.fault(f"{name} not flagged", f"{missed.size} of {due.sum()}, first {missed[0]}")
    needless = flagged & ~truth.any_in_bin(_has_cause(truth))
    if truth.run.n_comparison:
        faint = truth.comparison.low < FAINT * truth.comparison_error
        needless &= ~(faint & (flags == "comparison_faint"))
    outcome.figures["needless flags"] = float(needless.mean())
    if needless.sum() > SPARE_FRAMES + SPARE_SHARE * flags.size:
        words = ", ".join(np.unique(flags[needless]))
        outcome.fault("needless flags", f"{needless.sum()} of {flags.size}: {words}")


def _hidden(truth):
    """Mark the frames deep enough in a total cloud that the guides are missed on both sides."""
    field = truth.run.field
    hidden = np.isin(np.arange(field.n_frames), field.overcast)
    # Thin cloud may have dimmed the guides already, so the frames beside this one count.
    beside = ndimage.binary_dilation(hidden, iterations=len(field.overcast) or 1)
    beside &= ~ndimage.binary_dilation(hidden, iterations=CLOUD_EDGE)
    if not beside.any():
        return beside
    strength = np.median(truth.strength(field.photons)[beside])
    if strength * len(field.overcast) < 2 * SEEN**2:
        return np.zeros_like(hidden)
    return ndimage.binary_erosion(hidden, iterations=int(np.ceil(SEEN**2 / strength)))


def _hit(truth):
    """Mark the frames with a plain ray well inside an aperture, wherever that may fairly be."""
    run = truth.run
    reach = run.radius - 1 - truth.unseen[truth.hits[:, 0].astype(int)]
    return sum(truth.rays_in(n, reach, truth.plain_hits) for n in range(len(run.given))) > 0


def _has_cause(truth):
    run, field, (first, stop) = truth.run, truth.run.field, truth.looks
    light = field.photons[:, : len(run.given)].sum(1)
    cause = light < DIM * sum(star.photons for star in field.stars[: len(run.given)])
    if any(field.jump[1:]):
        cause[field.jump[0] - 1 : field.jump[0] + 1] = True
    # The guides' photons tell only roughly when they went or came.
    before = np.append(0, cause.cumsum())
    cause |= (before[stop] > before[first]) & ~truth.blind
    reach, frame = run.radius + NEAR + truth.unseen, truth.hits[:, 0].astype(int)
    for place in run.given:
        # A ray's tail runs along its row, and one ray cannot show which way.
        cause[frame[np.abs(place[0] + field.path[frame, 0] - truth.hits[:, 1]) <= reach[frame]]] = 1
        for y, x, _ in run.hot:
            cause |= np.hypot(*(place + field.path - (y, x)).T) <= reach
    return cause
