"""Select, stack and fit one run of speckles as a user would, and measure the results."""

import time
from dataclasses import dataclass, field

import numpy as np

import emccdproc
from tests.sweep.bound import gain_bound
from tests.sweep.camera import Camera
from tests.sweep.judge import Outcome, add_pull, fit_model, listening
from tests.sweep.lucky import BENCHMARKS, DOUBLE
from tests.sweep.lucky_sky import ghost

MOST_GHOST, POSITION_TOLERANCE = 0.15, 0.25
#: Up to this ratio, the quadrant and the ratio's error must be right.
UNEQUAL = 0.7
#: A companion so many magnitudes above the contrast curve stands out by ten errors.
SURELY_FOUND = 0.75
#: The guide's flux is summed within this radius, and is wrong beyond so many errors and this share.
GUIDE_RADIUS, GUIDE_SIGMAS, GUIDE_TOLERANCE = 2.5, 4, 0.02
#: A warning with these words is due if the stack has less than this sharpness.
TOO_FAINT, BLUNT = "too faint to follow", 0.6
#: Classes of cameras, by the photon's signal in read noises up to which they reach.
PAPER, CLASSES = "paper's", {"under 3": 3, "3 to 10": 10, "over 10": np.inf}


@dataclass
class LuckyOutcome(Outcome):
    kind: str = ""
    camera_class: str = ""
    #: The names of the tests that the run failed.
    faults: list[str] = field(default_factory=list)
    #: What `fit_binary` says. None if it was not asked, or gave no result.
    detected: bool | None = None
    quadrant: str | None = None
    cpu_seconds: float = 0.0

    def fault(self, name, details):
        self.faults.append(name)
        self.wrong.append(f"{name}: {details}")

    @property
    def needless(self):
        """What was said, but for the warning of a faint guide that did give a blunt stack."""
        blunt = self.figures.get("sharpness", 1) < BLUNT
        return [text for text in self.said if not (blunt and TOO_FAINT in text)]


def blank_outcome(run):
    camera, sky = run.camera, run.sky
    photon = camera.gain / camera.read_noise
    camera_class = next(name for name, most in CLASSES.items() if photon < most)
    outcome = LuckyOutcome(
        run.seed, f"{run!r}, first stars {sky.stars[:2]}", gain_bound(run.as_draw()),
        kind=run.kind, camera_class=PAPER if camera == Camera() else camera_class,
    )  # fmt: skip
    outcome.cards["screens"] = sky.screens
    outcome.figures |= {"photon": photon, "photons": sky.stars[0][2], "D/r0": sky.d_over_r0}
    if run.kind == DOUBLE:
        offset, ratio = run.pair
        outcome.figures |= {"separation": float(np.hypot(*offset)), "ratio": float(ratio)}
    return outcome


def judge_lucky(run):
    start, outcome = time.process_time(), blank_outcome(run)
    darks, frames = run.darks(), run.frames()
    model = table = image = fit = None
    with listening(outcome):
        model = fit_model(darks, frames)
        table = emccdproc.select_frames(frames, model, threads=1)
        image = emccdproc.lucky_stack(frames, model, table=table, threads=1)
    if model is not None and run.kind not in BENCHMARKS:
        with listening(outcome):
            fit = emccdproc.fit_binary(frames, model, threads=1)
            if run.kind == DOUBLE and not fit.detected:
                judge_limits(outcome, run, fit.contrast_curve())
    outcome.warnings = list(dict.fromkeys(outcome.warnings))
    if table is not None:
        judge_table(outcome, run, table)
    if image is not None:
        judge_stack(outcome, run, table, image)
    if fit is not None:
        judge_fit(outcome, run, fit)
    outcome.cpu_seconds = time.process_time() - start
    return outcome


def _kept(table):
    kept = table[table["kept"]]
    return np.asarray(kept["frame"]), np.column_stack([kept["dy"], kept["dx"]])


def judge_table(outcome, run, table):
    """Measure what the frames and shifts make of a star whose noise has not steered them."""
    outcome.cards["EMALIGN"] = table.meta["EMALIGN"]
    one_star = run.sky.one_star(*_kept(table))
    sharpness = outcome.figures["sharpness"] = float(one_star.max() / run.sky.best_peak())
    benchmark = BENCHMARKS.get(run.kind)
    if benchmark and outcome.camera_class == PAPER and not sharpness > benchmark.least:
        outcome.fault("sharpness", f"{sharpness:.2f}")
    if run.kind == DOUBLE:
        share = outcome.figures["ghost"] = ghost(one_star, run.pair[0])
        if not share < MOST_GHOST:
            outcome.fault("ghost", f"{share:.2f} of the peak")


def judge_stack(outcome, run, table, image):
    """Compare the flux about the brightest peak with the light that fell there."""
    truth, meta = run.sky.stack(*_kept(table)), image.meta
    y, x = np.unravel_index(truth.argmax(), truth.shape)
    rows, columns = np.indices(truth.shape)
    core = np.hypot(rows - y, columns - x) <= GUIDE_RADIUS
    true = truth[core].sum()
    off = float(image.data[core].sum(dtype=float) / true - 1)
    of_gain = (meta.get("EMADUERR") or 0) / meta["EMADUPH"]
    error = float(np.hypot(np.linalg.norm(image.uncertainty.array[core]) / true, of_gain))
    outcome.figures |= {"guide_off": off, "guide_error": error}
    outcome.figures["gain_off"] = float(meta["EMADUPH"] / run.camera.gain - 1)
    add_pull(outcome, "guide", off, error)
    if image.mask is not None and image.mask[core].any():
        outcome.fault("guide masked", f"{image.mask[core].sum()} pixels")
    elif not abs(off) <= GUIDE_TOLERANCE + GUIDE_SIGMAS * error:
        outcome.fault("guide's flux", f"off by {off:+.1%}, error {error:.1%}")


def judge_limits(outcome, run, curve):
    """Measure by how many magnitudes a companion that was missed lies above the contrast curve."""
    offset, ratio = run.pair
    columns = (np.asarray(curve[name]) for name in ("separation", "delta_mag"))
    margin = float(np.interp(np.hypot(*offset), *columns) + 2.5 * np.log10(ratio))
    outcome.figures["above the curve"] = margin
    if margin > SURELY_FOUND:
        outcome.fault("missed above the contrast curve", f"by {margin:.2f} mag")


def judge_fit(outcome, run, fit):
    outcome.detected = bool(fit.detected)
    outcome.figures["significance"] = float(fit.significance)
    if not fit.detected:
        return
    found, words = np.array([fit.dy, fit.dx]), f"dy={fit.dy:.2f}, dx={fit.dx:.2f}"
    if run.kind != DOUBLE:
        outcome.fault("false companion", f"{words}, ratio {fit.flux_ratio:.3f}")
        return
    offset, ratio = run.pair
    opposite = found @ offset < 0
    # Equal stars have no right side, so a settled one is a false claim either way.
    wrong = opposite or ratio == 1
    outcome.quadrant = "flagged" if not fit.quadrant_settled else "wrong" if wrong else "right"
    if outcome.quadrant == "wrong":
        outcome.fault("quadrant", f"{words} for {offset.round(2)}")
    miss = (-found if opposite else found) - offset
    distance = outcome.figures["miss"] = float(np.hypot(*miss))
    if not distance <= POSITION_TOLERANCE:
        outcome.fault("position", f"{words} for {offset.round(2)}")
    for name, each in zip(("dy", "dx"), miss, strict=True):
        add_pull(outcome, name, each, fit.errors[name])
    outcome.figures["ratio_off"] = float(fit.flux_ratio / ratio - 1)
    if ratio <= UNEQUAL:
        add_pull(outcome, "flux_ratio", fit.flux_ratio - ratio, fit.errors["flux_ratio"])
