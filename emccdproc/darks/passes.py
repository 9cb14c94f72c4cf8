"""The passes of the dark fit: rounds on the first good frames, and then one over all."""

import math
from typing import NamedTuple

import numpy as np

from emccdproc._utils import Cube, Mask
from emccdproc.accumulate.runner import Runner
from emccdproc.bias.peak import can_locate
from emccdproc.calibration.bad_frames import GOOD, RESOLVED_READ_NOISE, BlankTest, plainly_bad
from emccdproc.calibration.limits import mean_images
from emccdproc.calibration.rough import rough_camera
from emccdproc.calibration.screening import first_frames
from emccdproc.calibration.sky import sky_bins
from emccdproc.calibration.summary import LogSummary
from emccdproc.calibration.survey import LEAST_SAMPLES
from emccdproc.camera.noise import Noise
from emccdproc.darks import interference
from emccdproc.darks.interference import Interference
from emccdproc.darks.rounds import LIT_RATE, DarkRounds
from emccdproc.darks.screening import DarkScreen, ScreenedPass, quartiles_of, roughly_alike
from emccdproc.darks.sums import DarkSums
from emccdproc.io.checks import check_countable
from emccdproc.io.chunks import Chunk
from emccdproc.io.dialects import lookup
from emccdproc.io.parts import Part
from emccdproc.io.repeats import with_repeats
from emccdproc.io.stack import Stack, head_length

_SAMPLES_IN_HEAD = 2**23
_MOST_ROUNDS = 8
# Under a bright sky, so many places in the stack are tried for one whose noise is this share of it.
_PLACES, _FAINTER = 16, 0.5
# Before there is a model, frames are judged as those of the quietest camera.
_QUIETEST = Noise(1, RESOLVED_READ_NOISE)


class Settings(NamedTuple):
    """The arguments of `emccd_dark_fit` that steer its passes."""

    overscan: Mask | None
    skip: frozenset[str]
    n_stages: int
    lit: bool | None


class Fitted(NamedTuple):
    """What the passes have found."""

    rounds: DarkRounds
    sums: DarkSums
    found: Interference
    log: LogSummary


def fit_all(stack: Stack, settings: Settings, runner: Runner) -> Fitted:
    """Fit the first frames, and then all with what those have shown."""
    length = head_length(stack.shape, _SAMPLES_IN_HEAD)
    head = first_frames(stack, length, _QUIETEST, math.inf)
    fitted, work = _fit_faintest(stack, head, settings)
    held = sum(part.n_frames for part in stack.parts)
    if work is None or (len(head) == held and (stack.n_frames or held < length)):
        runner.report(held, held)
        return fitted
    if (total := runner.total(stack, work)).sums is None:
        return fitted
    fitted.rounds.update(work.applied, total.sums)
    return fitted._replace(sums=total.sums, log=total.log)


def _fit_faintest(
    stack: Stack, head: Chunk, settings: Settings
) -> tuple[Fitted, ScreenedPass | None]:
    """Fit the ``head``, or fainter frames: a night that begins at dusk shows its camera later."""
    try:
        first = fit_head(stack.first, head, settings)
    except ValueError:
        if (later := _fit_fainter(stack, head, settings)) is None:
            raise
        return later
    if first[1] is not None and can_locate(first[0].rounds.noise):
        return first
    return _fit_fainter(stack, head, settings) or first


def _fit_fainter(
    stack: Stack, head: Chunk, settings: Settings
) -> tuple[Fitted, ScreenedPass] | None:
    """Return the fit to far fainter frames, unless there are none or they cannot be fitted."""
    if (fainter := _fainter_frames(stack, head)) is None:
        return None
    try:
        fitted, work = fit_head(stack.first, fainter, settings)
    except ValueError:
        return None
    return None if work is None else (fitted, work)


def _fainter_frames(stack: Stack, head: Chunk) -> Chunk | None:
    """Return as many frames as the ``head`` from any place with a far fainter sky."""
    if stack.n_frames is None or stack.n_frames <= len(head):
        return None
    places = np.unique(np.linspace(0, stack.n_frames - 1, _PLACES).astype(int))
    (some,) = stack.chunks(len(places), places)
    widths = np.ptp(quartiles_of(some.samples()), axis=1)
    widths[~(widths > 0)] = np.inf
    if widths.min() > _FAINTER * np.nanmedian(np.ptp(quartiles_of(head.samples()), axis=1)):
        return None
    first = np.clip(places[widths.argmin()] - len(head) // 2, 0, stack.n_frames - len(head))
    (frames,) = stack.chunks(len(head), np.arange(first, first + len(head)))
    return frames


def fit_head(part: Part, head: Chunk, settings: Settings) -> tuple[Fitted, ScreenedPass | None]:
    """Fit the good ones among some frames. Return that, and the work for all if it succeeded."""
    head, samples = with_repeats(head, None), head.samples()
    blank = BlankTest.for_frames(samples, _QUIETEST, math.inf)
    good = plainly_bad(blank, samples, head.repeated) == GOOD
    good = good if good.any() else ~good
    alike = good.copy()
    alike[good] = roughly_alike(samples if good.all() else samples[good])
    chosen = head if alike.all() else head[alike]
    check_countable(part, chosen, chosen.samples())
    fitted = _fit_in_rounds(chosen, settings)
    if fitted.rounds.fit is None and fitted.rounds.noise.sigma > _QUIETEST.sigma:
        # In the read noise that is now roughly known, a far shorter stretch proves a blank.
        blank = BlankTest.for_frames(samples, fitted.rounds.noise, math.inf)
        if 0 < (whole := alike & ~blank(samples)).sum() < alike.sum():
            fitted = _fit_in_rounds(chosen := head[whole], settings)
    if fitted.rounds.fit is None and (good & ~alike).any():
        # Most of the frames may have had no gain.
        fitted = _fit_in_rounds(chosen := head[good & ~alike], settings)
    # The fit gives a meter that judges the frames better, so they may have to be fitted again.
    for again in (False, True):
        if fitted.rounds.fit is None:
            return fitted, None
        lit = looks_lit(fitted.rounds, part) if settings.lit is None else settings.lit
        applied = fitted.rounds.next_pass(samples := chosen.samples())
        jitter = fitted.rounds.fit.unevenness[0].offsets
        screen = DarkScreen.of(applied, jitter, chosen, lit, settings.skip)
        chosen = screen(head, fitted.log, step=None)
        if (
            again
            or not len(chosen)
            or np.array_equal(samples, chosen.data, samples.dtype.kind == "f")
        ):
            break
        fitted = _fit_in_rounds(chosen, settings)
    return fitted, ScreenedPass(screen, applied)


def looks_lit(rounds: DarkRounds, part: Part) -> bool:
    """Tell whether the frames show light, and nothing says that they are darks."""
    kind = str(lookup(part.header or {}, "IMAGETYP", "OBSTYPE")).lower()
    if len(rounds.exposures) > 1 or any(word in kind for word in ("dark", "bias", "zero")):
        return False
    return rounds.noise.parallel >= LIT_RATE or rounds.has_sources


def _fit_in_rounds(head: Chunk, settings: Settings) -> Fitted:
    samples, skip = head.samples(), settings.skip
    overscan = np.zeros(samples.shape[1:], bool) if settings.overscan is None else settings.overscan
    rounds = _first_guess(samples, overscan, skip, settings.n_stages)
    for _ in range(_MOST_ROUNDS):
        applied = rounds.next_pass(samples)
        sums, cleaned = applied.run(head)
        if rounds.update(applied, sums, cleaned):
            break
    found = Interference()
    if rounds.fit is not None:
        interference.find_shared_noise(cleaned, applied.sky, rounds.noise.sigma, found)
        bins = sky_bins(rounds.noise)
        interference.find_two_gains(cleaned, applied.sky, bins, rounds.fit, LEAST_SAMPLES, found)
    return Fitted(rounds, sums, found, LogSummary())


def _first_guess(samples: Cube, overscan: Mask, skip: frozenset[str], n_stages: int) -> DarkRounds:
    zero, noise = rough_camera(samples, Noise(1, 1, n_stages=n_stages))
    rounds = DarkRounds(noise, zero, overscan, skip)
    signal = mean_images(samples.astype(np.float32))[0] - zero
    if (usable := np.isfinite(signal) & ~overscan).any():
        rounds.choose_pixels(signal, len(samples), usable, slack=True)
    return rounds
