"""The dark fit: Appendix A of Lantz et al. (2008)."""

import math
from collections.abc import Collection
from typing import Any

import astropy.units as u
import numpy as np

from emccdproc._utils import Frames, Mask, Region, check_count, check_number, check_skip, warn
from emccdproc.accumulate.runner import Progress, Runner, chunk_length
from emccdproc.bias.baseline import trail_filter
from emccdproc.calibration.sky import rough_noise
from emccdproc.camera.histogram_fit import BIAS, GAIN, RATE, READ_NOISE, SERIAL, HistogramFit
from emccdproc.camera.model import EMCCDModel, FitReport
from emccdproc.camera.noise import Noise
from emccdproc.darks.rounds import GAIN_OFF, DarkRounds
from emccdproc.darks.sums import DarkSums
from emccdproc.io.checks import check_countable, overscan_of
from emccdproc.io.dialects import lookup
from emccdproc.io.parser import open_stack
from emccdproc.io.parts import Part
from emccdproc.io.stack import Stack, head_length

CORRECTIONS = ("level", "bias_structure", "trail", "hot_pixels", "overscan")
_SAMPLES_IN_HEAD = 2**23
_MOST_ROUNDS = 6
# No usable camera has this much clock-induced charge per pixel.
_LIT_RATE = 0.1
_POOR_FIT = 0.004


def emccd_dark_fit(
    frames: Frames, *, electrons_per_adu: Any = None, dark_current: Any = None,
    lit: bool | None = None, n_stages: int = 536, overscan: Region = None,
    skip: str | Collection[str] = (), partial: bool = False, threads: int | None = None,
    progress: Progress | None = None, client: Any = None,
) -> EMCCDModel:  # fmt: skip
    """
    Measure a camera on its darks, or on the sky of faint frames.

    Bias, read noise, gain and clock-induced charge (CIC) are fitted to the histogram by
    Poisson likelihood, with no starting values. Bias structure, trail and hot pixels are
    measured too, and kept only where they are significant.

    Parameters
    ----------
    frames : frames
        Darks in adu, as anything that `read_frames` takes. Darks with two or more
        exposure times in their headers give the dark current too.
    electrons_per_adu : float, optional
        The conversion after the register. With it, ``em_gain`` and
        ``read_noise_electrons`` are measured; without it, ``em_gain`` is set to 1000,
        which does not affect counting.
    dark_current : float, optional
        Electrons per pixel and second, if you know it.
    lit : bool, optional
        Whether these are science frames. CIC then counts as sky, and ``p_parallel`` is
        zero. By default, frames with sources or over 0.1 electrons per pixel are taken
        as lit, with a warning.
    n_stages : int, optional
        Stages of the register. It only sets the scale of ``p_serial``.
    overscan : str or tuple of slices, optional
        Pixels outside the image area. Default: ``BIASSEC`` in the header.
    skip : str or list of str, optional
        What not to measure: "level", "bias_structure", "trail", "hot_pixels",
        "overscan" or "all".
    partial, threads, progress, client : optional
        As for `bayes_photon_count`.

    Returns
    -------
    model : `EMCCDModel`
        With ``errors``, ``covariance``, ``reduced_deviance`` and ``plot()``.

    Raises
    ------
    ValueError
        If EM gain seems to be off, or the frames have been processed.

    Examples
    --------
    >>> import numpy as np
    >>> from emccdproc import EMCCDModel, emccd_dark_fit, simulate_frames
    >>> camera = EMCCDModel(84.0, 3.9, 500, 3.9e-3, 4.1e-5)
    >>> model = emccd_dark_fit(simulate_frames(np.zeros((256, 256)), camera, 20, rng=1))
    >>> abs(model.adu_per_photon - 84) < 3 * model.errors["adu_per_photon"]
    True
    """
    skipped = check_skip(skip, CORRECTIONS)
    if electrons_per_adu is not None:
        electrons_per_adu = check_number(
            "electrons_per_adu", electrons_per_adu, unit=u.electron / u.adu, positive=True
        )
    if dark_current is not None:
        dark_current = check_number("dark_current", dark_current, unit=u.electron / u.s, least=0)
    runner = Runner(threads, progress, client)
    stack = open_stack(frames, partial=partial)
    blind = None if "overscan" in skipped else overscan_of(stack.first, overscan)
    rounds, sums = _fit_in_rounds(stack, blind, skipped, check_count("n_stages", n_stages), runner)
    if rounds.fit is None:
        raise ValueError(GAIN_OFF.format(name=stack.first.name))
    _warn_of_poor_fit(rounds.fit, stack.first)
    if lit is None:
        lit = _looks_lit(rounds, stack.first)
    return _model(rounds, sums, stack.first, electrons_per_adu, dark_current, lit)


def _fit_in_rounds(
    stack: Stack, overscan: Mask | None, skip: frozenset[str], n_stages: int, runner: Runner
) -> tuple[DarkRounds, DarkSums]:
    length = head_length(stack.shape, _SAMPLES_IN_HEAD)
    head = stack.head(length)
    samples = head.samples()
    check_countable(stack.first, head, samples)
    rough = rough_noise(samples)
    noise = Noise(rough.gain, rough.sigma, rough.rate, n_stages=n_stages)
    overscan = np.zeros(stack.shape, bool) if overscan is None else overscan
    rounds = DarkRounds(stack.first.name, noise, rough.centre, overscan, skip)
    for round_number in range(_MOST_ROUNDS):
        applied = rounds.next_pass(samples)
        sums = applied(head, None)
        if rounds.update(applied, sums, first_round=not round_number):
            break
    if len(head) == length and stack.n_frames != length:
        applied = rounds.next_pass(samples)
        sums = runner.total(stack, applied, chunk_length(stack.shape, applied.baseline.pool, 4))
        rounds.update(applied, sums)
    else:
        runner.report(len(head), len(head))
    return rounds, sums


def _warn_of_poor_fit(fit: HistogramFit, part: Part) -> None:
    if dict(part.info.settings).get("amplifier") == "conventional":
        warn(
            f"The header of {part.name} names the conventional amplifier, though the "
            "histogram has a tail. Check model.plot(): cosmic rays can imitate EM gain."
        )
    if (relative_error := fit.errors[GAIN] / fit.noise.gain) > 0.2:
        warn(
            f"{part.name} has so few events that the gain is known only to {relative_error:.0%}. "
            "Pass more frames."
        )
    if fit.misfit > _POOR_FIT:
        warn(
            f"The EMCCD model fits {part.name} poorly (reduced deviance "
            f"{fit.deviance / fit.degrees_of_freedom:.1f}). Look at model.plot(), and "
            "check that the frames are raw, faint and from one camera setting."
        )


def _looks_lit(rounds: DarkRounds, part: Part) -> bool:
    kind = str(lookup(part.header or {}, "IMAGETYP", "OBSTYPE")).lower()
    if len(rounds.exposures) > 1 or any(word in kind for word in ("dark", "bias", "zero")):
        return False
    if rounds.noise.parallel < _LIT_RATE and not rounds.has_sources:
        return False
    warn(
        f"{part.name} is lit ({rounds.noise.parallel:.3f} electrons per pixel where it is "
        "faintest), so the camera was calibrated on its sky, and clock-induced charge "
        "(CIC) will count as sky. Pass lit=True (--lit) to accept that, or lit=False "
        "(--no-lit) for darks."
    )
    return True


def _model(
    rounds: DarkRounds, sums: DarkSums, part: Part, electrons_per_adu: float | None,
    dark_current: float | None, lit: bool,
) -> EMCCDModel:  # fmt: skip
    fit, noise = rounds.fit, rounds.noise
    assert fit is not None
    em_gain = noise.em_gain if electrons_per_adu is None else noise.gain * electrons_per_adu
    if em_gain < 20:
        raise ValueError(
            f"electrons_per_adu = {electrons_per_adu:g} makes the EM gain {em_gain:.1f}, "
            "too low for the tail that was fitted. Give the conversion after the register."
        )
    # Undoing the trail raised the read noise; the model holds that of raw samples.
    amplified = math.sqrt(1 + float((trail_filter(rounds.trail) ** 2).sum()))
    terms = {
        "adu_per_photon": (GAIN, 1.0),
        "read_noise": (READ_NOISE, 1 / amplified),
        "bias": (BIAS, 1.0),
        "p_parallel": (RATE, 0.0 if lit else 1.0),
        "p_serial": (SERIAL, math.log(em_gain) / noise.n_stages),
    }
    if len(fit.values) > RATE + 1 and not lit:
        terms["dark_current"] = (RATE + 1, 1.0)
    if electrons_per_adu is not None:
        terms["em_gain"] = (GAIN, electrons_per_adu)
    index, scale = map(np.array, zip(*terms.values(), strict=True))
    values: dict[str, Any] = dict(zip(terms, fit.values[index] * scale, strict=True))
    values["bias"] = rounds.zero

    exposure = rounds.exposures[0] if len(rounds.exposures) == 1 else -1
    if dark_current is not None and not lit:
        if "dark_current" in values or exposure < 0:
            raise ValueError(
                "dark_current needs darks with one exposure time in their headers, to tell "
                "it from CIC. Leave it out, or set EXPTIME."
            )
        values["p_parallel"] = max(values["p_parallel"] - dark_current * exposure, 0.0)
        values["dark_current"] = dark_current

    n_frames, total, squares = sums.zero_sums
    covariance = fit.covariance[np.ix_(index, index)] * np.outer(scale, scale)
    histogram = fit.signal, fit.observed, fit.expected, fit.deviance, fit.degrees_of_freedom
    scatter = math.sqrt(max(0.0, round(squares / n_frames - (total / n_frames) ** 2, 8)))
    report = FitReport(
        tuple(terms), covariance, *histogram, int(n_frames), sky=noise.parallel if lit else None,
        level_scatter=scatter, structure_error=math.sqrt(rounds.structure_variance),
        code_scatter=fit.code_scatter, conversion_known=electrons_per_adu is not None,
    )  # fmt: skip
    return EMCCDModel(
        **values,
        n_stages=noise.n_stages,
        trail=rounds.trail,
        readout_direction=rounds.direction,
        exposure=None if exposure < 0 or lit else exposure,
        column_bias=rounds.columns if rounds.columns.any() else None,
        row_bias=rounds.rows if rounds.rows.any() else None,
        hot_pixels=rounds.hot if rounds.hot.any() else None,
        settings=part.info.settings,
        fit=report,
    )
