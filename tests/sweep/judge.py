"""Reduce one draw as a user would, and compare the result with the truth."""

import time
import traceback
import warnings
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

import emccdproc
from tests.sweep.bound import gain_bound

FLUX_TOLERANCE, FLUX_SIGMAS = 0.01, 4
SCATTER_RANGE, FEWEST_PIXELS = (0.85, 1.18), 1000
#: A star's pixels get at least this fraction of the starlight in the brightest one.
STAR_EDGE = 0.05
CARDS = (
    "EMADUPH", "EMADUERR", "EMADUSRC", "EMADUCHK", "EMZERO", "EMZERERR", "EMSUMERR", "EMTRAIL",
    "EMSTRUCT", "EMFLICKR", "EMCOSMIC",
)  # fmt: skip


@dataclass
class Outcome:
    """What became of a draw. It holds only what JSON can."""

    seed: int
    description: str
    #: The least relative error that the gain can have.
    gain_bound: float
    seconds: float = 0.0
    warnings: list[str] = field(default_factory=list)
    refusal: str | None = None
    #: Exceptions other than ValueError, and numerical warnings. They excuse nothing.
    crashes: list[str] = field(default_factory=list)
    #: How the image misses the truth, in words.
    wrong: list[str] = field(default_factory=list)
    cards: dict = field(default_factory=dict)
    figures: dict = field(default_factory=dict)
    pulls: dict = field(default_factory=dict)
    #: Whether each check fired, for those that had nothing to find.
    false_alarms: dict = field(default_factory=dict)
    #: Sums over the stars' pixels in unsteady light, each pixel in units of its plain variance.
    squared_errors: dict = field(default_factory=dict)

    @property
    def said(self):
        return self.warnings + ([] if self.refusal is None else [self.refusal])

    @property
    def silently_wrong(self):
        return bool(self.wrong) and not self.said


def fit_model(darks, frames):
    if darks is None:
        return emccdproc.emccd_dark_fit(frames, lit=True, threads=1)
    return emccdproc.emccd_dark_fit(darks, threads=1)


def reduce(darks, frames, **options):
    return emccdproc.bayes_photon_count(frames, fit_model(darks, frames), threads=1, **options)


def judge(draw):
    outcome = Outcome(draw.seed, repr(draw), gain_bound(draw))
    darks, frames = draw.darks(), draw.frames()
    image = None
    with listening(outcome):
        image = reduce(darks, frames)
    if image is None:
        return outcome
    truth = draw.truth()
    weights = 1 / draw.plain_variance(truth)
    good = judge_image(outcome, image, truth, weights)
    outcome.false_alarms = _false_alarms(draw, outcome.cards)
    if good is None:
        return outcome
    if not draw.scene.steady and draw.scene.n_stars:
        stars = good & (draw.scene.stars >= STAR_EDGE * draw.scene.stars.max())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            plain = reduce(darks, frames, method="proportional").data
        estimates = {"counted": image.data, "plain": plain, "ideal": draw.plain_sum(frames)}
        outcome.squared_errors = {
            name: float((weights * (estimate - truth.image) ** 2)[stars].sum())
            for name, estimate in estimates.items()
        }
    return outcome


def judge_image(outcome, image, truth, weights):
    """Note the cards, pulls, total and scatter. Return the unmasked pixels, if they are usable."""
    outcome.cards = {name: np.asarray(image.meta.get(name)).item() for name in CARDS}
    add_pull(outcome, "gain", image.meta["EMADUPH"] - truth.gain, image.meta.get("EMADUERR"))
    add_pull(outcome, "zero", image.meta["EMZERO"] - truth.zero, image.meta.get("EMZERERR"))
    outcome.figures["gain_off"] = image.meta["EMADUPH"] / truth.gain - 1

    good = np.ones(image.shape, bool) if image.mask is None else ~image.mask
    outcome.figures["masked"] = float(1 - good.mean())
    residual, variance = image.data - truth.image, image.uncertainty.array.astype(float) ** 2
    if not good.any() or not np.isfinite(residual[good] + variance[good]).all():
        outcome.wrong.append("all pixels are masked, or an unmasked one is not finite")
        return None
    _judge_total(outcome, truth.image[good], residual[good], variance[good])
    if good.sum() >= FEWEST_PIXELS:
        _judge_scatter(outcome, truth.image[good], residual[good], variance[good], weights[good])
    return good


@contextmanager
def listening(outcome):
    """Note all that is said or raised, and let no exception through."""
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        except np.linalg.LinAlgError:  # A ValueError, but one that names no cause.
            outcome.crashes.append(traceback.format_exc(limit=-4))
        except ValueError as error:
            outcome.refusal = str(error)
        except Exception:
            outcome.crashes.append(traceback.format_exc(limit=-4))
    outcome.seconds += time.perf_counter() - start
    for each in caught:
        if issubclass(each.category, emccdproc.EMCCDWarning):
            outcome.warnings.append(str(each.message))
        elif issubclass(each.category, RuntimeWarning):
            text = f"RuntimeWarning at {each.filename}:{each.lineno}: {each.message}"
            if text not in outcome.crashes:
                outcome.crashes.append(text)


def add_pull(outcome, name, difference, error):
    if error:
        outcome.pulls[name] = float(difference / error)


def _false_alarms(draw, cards):
    checks = {
        "flicker": (draw.scene.steady, cards["EMFLICKR"]),
        "gain from the sky": (draw.n_darks, cards["EMADUSRC"] == "sky"),
        "trail": (draw.camera.trail is None, cards["EMTRAIL"]),
        "bias structure": (draw.camera.structure is None, cards["EMSTRUCT"]),
    }
    return {name: bool(fired) for name, (absent, fired) in checks.items() if absent}


def _judge_total(outcome, true, residual, variance):
    total, off = true.sum(), residual.sum()
    error = np.hypot(np.sqrt(variance.sum()), outcome.cards["EMSUMERR"] or 0)
    outcome.figures |= {"total_off": float(off / total), "total_error": float(error / total)}
    add_pull(outcome, "total", off, error)
    if not abs(off) <= FLUX_TOLERANCE * total + FLUX_SIGMAS * error:
        outcome.wrong.append(f"total off by {off / total:+.2%}, error {error / total:.2%}")


def _judge_scatter(outcome, true, residual, variance, weights):
    """
    Compare the residuals with the errors, less the straight line that shared errors explain.

    The weights keep bright stars from dominating. They come from the truth, because a pixel's own
    error follows its noise, so that residual over error need not scatter by 1 in faint light.
    """
    root = np.sqrt(weights)
    line = np.column_stack([root, root * true / true.mean()])
    left = root * residual - line @ np.linalg.lstsq(line, root * residual, rcond=None)[0]
    scatter = outcome.figures["scatter"] = float(np.sqrt(left @ left / (weights @ variance)))
    if not SCATTER_RANGE[0] <= scatter <= SCATTER_RANGE[1]:
        outcome.wrong.append(f"scatter {scatter:.2f} of the errors")
