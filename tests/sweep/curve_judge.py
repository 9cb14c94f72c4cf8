"""Make one light curve as a user would, and compare it with the truth."""

import re
import tempfile
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from astropy.time import Time

import emccdproc
from tests.sweep.bound import gain_bound
from tests.sweep.curve import START
from tests.sweep.curve_flags import judge_flags
from tests.sweep.curve_points import FEWEST_POINTS, Points
from tests.sweep.curve_truth import Band, CurveTruth
from tests.sweep.judge import CARDS, FLUX_TOLERANCE, Outcome, fit_model, listening
from tests.sweep.night_judge import DROPPED

#: A warning with these words only says that the plain aperture was used, and excuses nothing.
NO_PROFILE = "bright enough to give a profile"
#: Times are right to this many seconds, a thousandth of the shortest exposure.
TIME_TOLERANCE = 1e-6
#: A ratio is near enough to normal where its divisor is so many times its own error.
CLEAR_DIVISOR = 7
#: An optimal weight reaches 2 at the centre of a Gaussian star, and about 3 at that of a Moffat.
LARGEST_WEIGHT = 3
#: A curve that has flags on more than this share of its points does not count as right.
MOST_FLAGGED = 0.5
#: Flags that leave a point its flux.
REPAIRED = "cosmic_ray", "comparison_cosmic_ray", "cosmic_ray+comparison_cosmic_ray"
_FILES = re.compile(r"'[^']*\.fits'( and the other files)?")


@dataclass
class CurveOutcome(Outcome):
    #: What the run had, and the names of the tests that it failed.
    traits: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    #: By cause, the points that had to be flagged, and those of them that were not.
    due: dict = field(default_factory=dict)
    #: For one-frame flares or occultations, their depth over the true one, and its error.
    depths: dict = field(default_factory=dict)
    cpu_seconds: float = 0.0

    def fault(self, name, details):
        self.faults.append(name)
        self.wrong.append(f"{name}: {details}")

    @property
    def said(self):
        return [text for text in super().said if NO_PROFILE not in text]

    @property
    def silently_wrong(self):
        return bool(self.wrong) and all(DROPPED in text for text in self.said)

    @property
    def verdict(self):
        if self.crashes:
            return "crashed"
        if self.refusal is not None:
            return "refused"
        if self.wrong:
            return "silent" if self.silently_wrong else "warned"
        return "flagged" if self.figures["flagged"] > MOST_FLAGGED else "right"


def measure(run, frames, model, **options):
    with tempfile.TemporaryDirectory() as folder:
        run.files.write(Path(folder), frames)
        return emccdproc.light_curve(folder, model, threads=1, **run.options() | options)


def measured_curve(run, **options):
    frames, _ = run.expose()
    return measure(run, frames, fit_model(run.darks(), frames), **options)


def judge_curve(run):
    start = time.process_time()
    outcome = CurveOutcome(run.seed, repr(run), gain_bound(run.as_draw()), traits=_traits(run))
    darks, (frames, hits), plain = run.darks(), run.expose(), None
    with listening(outcome):
        model = fit_model(darks, frames)
        curve = measure(run, frames, model)
        with warnings.catch_warnings():
            # Only what the fit and the curve itself say may excuse it.
            warnings.simplefilter("ignore", emccdproc.EMCCDWarning)
            plain = measure(run, frames, model, method="proportional")
    # The report groups warnings by their words, which a temporary folder's name would set apart.
    outcome.warnings = [_FILES.sub("the run", text) for text in outcome.warnings]
    if plain is not None:
        judge_table(outcome, CurveTruth(run, hits), curve, plain)
    outcome.cpu_seconds = time.process_time() - start
    return outcome


def judge_table(outcome, truth, curve, plain):
    run, flags = truth.run, np.asarray(curve["flag"], str)
    outcome.cards = {name: np.asarray(curve.meta.get(name)).item() for name in (*CARDS, "EMTRACK")}
    outcome.figures["gain_off"] = curve.meta["EMADUPH"] / run.camera.gain - 1
    if not _judge_times(outcome, run, curve, flags):
        return
    if not run.field.moves and (np.any(curve["dx"].value) or np.any(curve["dy"].value)):
        outcome.fault("steady field followed", f"dx spans {np.ptp(curve['dx'].value):.2f}")
    judge_flags(outcome, truth, flags)
    good, repaired = flags == "", np.isin(flags, REPAIRED)
    steady = ~truth.any_in_bin((run.field.level != 1) | (run.field.transparency == 0))
    flux = _flux_points(truth, curve)
    flux.judge(outcome, good, steady, repaired)
    if run.n_comparison:
        clear = truth.comparison.low > CLEAR_DIVISOR * truth.comparison_error
        ratio = _ratio_points(truth, curve, flux, clear)
        ratio.judge(outcome, good & clear, steady, repaired & clear)
    calm = good & steady & flux.is_sharp() & (np.asarray(plain["flag"], str) == "")
    calm &= np.isfinite(flux.value + plain["flux"].value)
    if calm.sum() >= FEWEST_POINTS:
        counted, summed = (
            np.var((c["flux"].value - flux.truth.value)[calm]) for c in (curve, plain)
        )
        outcome.figures["variance over plain"] = float(counted / summed)
        if run.bin_frames == 1:
            _note_depth(outcome, truth, flux, calm)


def _traits(run):
    sky = run.field
    traits = {
        "no darks": not run.n_darks, "empty": not sky.stars[0].photons, "Moffat": sky.beta,
        "comparison": run.n_comparison, "field star": len(sky.stars) > len(run.given),
        "seeing": sky.seeing[0], "eclipse": sky.eclipse[0], "cloud": sky.cloud,
        "flares": sky.blinks[1] > 1, "occultations": sky.blinks[1] < 1, "overcast": sky.overcast,
        "drift": any(sky.drift), "jitter": sky.jitter, "jump": any(sky.jump[1:]),
        "fixed": not sky.moves, "flat": sky.flat_waves, "rays": run.rays, "hot pixels": run.hot,
        "gaps": any(pause for _, pause in run.files.breaks), "single frames": run.bin_frames == 1,
        "optimal": run.weights == "optimal", "no background": not run.annulus,
    }  # fmt: skip
    return [name for name, present in traits.items() if present]


def _judge_times(outcome, run, curve, flags):
    """Return whether the curve has the right bins, without which nothing else can be judged."""
    lengths, whole = np.diff(run.edges), np.char.find(flags, "bad_frames") < 0
    if len(curve) != len(lengths) or np.any((curve["n_frames"] != lengths) & whole):
        outcome.fault("bins", f"{len(curve)} for {len(lengths)}, or with other frames")
        return False
    middles = run.files.starts(run.field.n_frames) + run.files.exposure / 2
    times = (curve.time - Time(START)).sec - np.add.reduceat(middles, run.edges[:-1]) / lengths
    exposures = curve["exposure"].value - np.asarray(curve["n_frames"]) * run.files.exposure
    for name, off in ("times", times[whole]), ("exposures", exposures):
        if not np.all(np.abs(off) <= TIME_TOLERANCE):
            outcome.fault(name, f"off by up to {np.abs(off).max():.3g} s")
    return True


def _flux_points(truth, curve):
    run, meta = truth.run, curve.meta
    # The card gives the error of the whole run's sum, and a bright point has more of the gain's.
    of_gain = (meta.get("EMADUERR") or 0) / meta["EMADUPH"] * np.abs(truth.flux.value)
    shared = np.maximum(meta["EMSUMERR"] * run.bin_frames / run.field.n_frames, of_gain)
    weight = LARGEST_WEIGHT if run.weights == "optimal" else 1
    photon = weight / run.field.flat.min() * run.bin_frames / np.diff(run.edges)
    return Points("flux", curve["flux"].value, curve["flux_err"].value, truth.flux, shared, photon)


def _ratio_points(truth, curve, flux, clear):
    top, bottom = truth.flux, Band(*np.where(clear, truth.comparison, np.nan))
    value = top.value / bottom.value
    corners = [each / divisor for each in top[1:3] for divisor in bottom[1:3]]
    # Any ratio reads high by the relative variance of its divisor.
    high = np.max(corners, 0) + np.abs(value) * (truth.comparison_error / bottom.value) ** 2
    wobble = (top.wobble + np.abs(value) * bottom.wobble) / bottom.low
    band = Band(value, np.min(corners, 0), high, wobble)
    # An error of the zero stays in every aperture unless the sky is subtracted. The gain's cancels.
    shared = flux.shared * np.abs(1 - truth.run.n_comparison * value) / bottom.value
    shared *= not truth.run.annulus
    columns = (np.asarray(curve[name], float) for name in ("relative_flux", "relative_flux_err"))
    photon = flux.photon * np.maximum(1, np.abs(value)) / bottom.value
    return Points("relative_flux", *columns, band, shared, photon)


def _note_depth(outcome, truth, flux, calm):
    """Note the depth of the one-frame events. Flagged ones count, since flags go by their noise."""
    sky, (frames, factor) = truth.run.field, truth.run.field.blinks
    events = np.isin(np.arange(sky.n_frames), frames) & np.isfinite(flux.value) & flux.is_sharp()
    events &= ~np.isin(np.arange(sky.n_frames), sky.eclipse[0])
    events &= truth.rays_in(0, truth.run.radius + 1) == 0
    if not (true := (factor - 1) * truth.starlight[events].sum()):
        return
    residual = flux.value - flux.truth.value
    off = residual[events].sum() - events.sum() * residual[calm].mean()
    noise = np.linalg.norm(flux.error[events]) * np.sqrt(1 + events.sum() / calm.sum()) / true
    # The tolerance keeps a few bright stars from deciding the pooled depth.
    gain = (outcome.cards["EMADUERR"] or 0) / outcome.cards["EMADUPH"]
    error = np.linalg.norm([noise, gain, FLUX_TOLERANCE])
    outcome.depths["flares" if factor > 1 else "occultations"] = [1 + off / true, error]
