"""Reduce one night as a user would, and compare the result with the truth of the frames kept."""

import math
import time
import warnings
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

import emccdproc
from tests.sweep.bound import gain_bound
from tests.sweep.judge import (
    FLUX_SIGMAS,
    FLUX_TOLERANCE,
    STAR_EDGE,
    Outcome,
    add_pull,
    fit_model,
    judge_image,
    listening,
)

#: A warning with these words only names dropped frames, and says nothing against the image.
DROPPED = "left out as bad"
SPARE_FRAMES, SPARE_SHARE = 2, 0.02
#: A pixel came near saturation if it, or a neighbour, once rose this far from the bias to the top.
NEAR_FULL, SPARE_PIXELS = 0.7, 5


@dataclass
class NightOutcome(Outcome):
    kinds: list[str] = field(default_factory=list)
    #: Whether the night had only ordinary events.
    ordinary: bool = False
    good_dropped: int = 0
    bad_kept: int = 0
    #: The processor's time for simulating, reducing and judging.
    cpu_seconds: float = 0.0

    @property
    def right(self):
        return not (self.wrong or self.crashes) and self.refusal is None

    @property
    def silently_wrong(self):
        excused = self.refusal is not None or any(DROPPED not in text for text in self.warnings)
        return bool(self.wrong) and not excused

    @property
    def verdict(self):
        if self.silently_wrong:
            return "silent"
        return "right" if self.right else "crashed" if self.crashes else "warned"


def judge_night(night):
    start = time.process_time()
    outcome = NightOutcome(night.seed, repr(night), gain_bound(night.as_draw()))
    outcome.kinds = [mishap.kind for mishap in night.mishaps]
    outcome.ordinary = all(mishap.ordinary for mishap in night.mishaps)
    darks, frames, kept = night.darks(), night.frames(), None
    with listening(outcome):
        model = fit_model(darks, frames)
        image = emccdproc.bayes_photon_count(frames, model, threads=1)
        kept = _kept_frames(outcome, image.meta, frames, model)
    if kept is not None:
        _judge_dropping(outcome, night.bad, kept)
        _judge_light(outcome, night, image, frames, kept)
    outcome.cpu_seconds = time.process_time() - start
    return outcome


def _kept_frames(outcome, header, frames, model):
    """Return which frames were counted, or None if the package contradicts itself."""
    n_kept, n_dropped = header["NCOMBINE"], header.get("EMNDROP", 0)
    kept = np.ones(len(frames), bool)
    if n_dropped:
        with warnings.catch_warnings():
            # Only what fitting and counting say may excuse the image.
            warnings.simplefilter("ignore", emccdproc.EMCCDWarning)
            log = emccdproc.frame_log(frames, model)
        kept[np.asarray(log["frame"])[np.asarray(log["flag"] != "")]] = False
    if n_kept and (n_kept, n_dropped) == (kept.sum(), (~kept).sum()):
        return kept
    # No warning excuses this, so it counts as a crash.
    outcome.crashes.append(
        f"NCOMBINE is {n_kept} and EMNDROP {n_dropped}, "
        f"but {(~kept).sum()} of {kept.size} frames are flagged"
    )
    return None


def _judge_dropping(outcome, bad, kept):
    outcome.good_dropped, outcome.bad_kept = int((~bad & ~kept).sum()), int((bad & kept).sum())
    if outcome.good_dropped > SPARE_FRAMES + SPARE_SHARE * kept.size:
        outcome.wrong.append(f"{outcome.good_dropped} good frames dropped, of {kept.size}")


def _judge_light(outcome, night, image, frames, kept):
    truth, numbers = night.truth(kept), np.flatnonzero(kept)
    good = judge_image(outcome, image, truth, 1 / night.plain_variance(truth, numbers.size))
    if good is None:
        return
    sources = {"stars": night.starlight()}
    for mishap in night.mishaps:
        if mishap.star is not None:
            sources[mishap.kind.lower()] = night.added_image(mishap, numbers)
    for name, light in sources.items():
        pixels = good & (light > STAR_EDGE * light.max())
        if pixels.any():
            _judge_source(outcome, name, image, truth, pixels, pixels.sum() / good.sum())
    if not good.all():
        _judge_mask(outcome, night, frames, ~good)


def _judge_source(outcome, name, image, truth, pixels, share):
    """Compare the flux in some pixels, which are this share of the unmasked ones."""
    card = {key: value or 0 for key, value in outcome.cards.items()}
    total, off = truth.image[pixels].sum(), (image.data - truth.image)[pixels].sum()
    error = math.hypot(
        np.linalg.norm(image.uncertainty.array[pixels]),
        total * card["EMADUERR"] / truth.gain,
        pixels.sum() * image.meta["NCOMBINE"] * card["EMZERERR"] / truth.gain,
        share * card["EMSUMERR"],
    )
    outcome.figures[f"{name}_off"] = float(off / total)
    add_pull(outcome, name, off, error)
    if not abs(off) <= FLUX_TOLERANCE * total + FLUX_SIGMAS * error:
        outcome.wrong.append(f"{name} off by {off / total:+.2%}, error {error / total:.2%}")


def _judge_mask(outcome, night, frames, masked):
    # A blank frame may hold the ADC's top, and is no reason to mask anything.
    highest = frames.max(0, where=~night.bad[:, None, None], initial=0)
    near = highest > night.camera.bias + NEAR_FULL * (night.full - night.camera.bias)
    needless = int((masked & ~ndimage.binary_dilation(near, np.ones((3, 3)))).sum())
    if needless > SPARE_PIXELS:
        outcome.wrong.append(f"{needless} masked pixels never came near saturation")
