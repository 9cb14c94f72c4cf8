"""The dark fit: Appendix A of Lantz et al. (2008)."""

import math
from collections.abc import Collection
from typing import Any

import astropy.units as u
import numpy as np

from emccdproc._utils import (
    Frames,
    Region,
    check_count,
    check_number,
    check_skip,
    warn,
)
from emccdproc._utils.significance import critical_sigmas
from emccdproc.accumulate.runner import Progress, Runner
from emccdproc.bias.peak import can_locate
from emccdproc.calibration.bad_frames import RESOLVED_READ_NOISE
from emccdproc.calibration.mismatch import POOR_FIT
from emccdproc.calibration.screening import first_frames
from emccdproc.calibration.sky_fit import FURTHER_RATE
from emccdproc.camera.cumulants import BRIGHTEST_SKY
from emccdproc.camera.histogram_fit import BIAS, GAIN, RATE, READ_NOISE, SERIAL
from emccdproc.camera.model import EMCCDModel, FitReport
from emccdproc.camera.noise import Noise
from emccdproc.darks import profiles
from emccdproc.darks.interference import Interference
from emccdproc.darks.passes import Fitted, Settings, fit_all, fit_head, looks_lit
from emccdproc.darks.rounds import LIT_RATE, DarkRounds
from emccdproc.darks.sums import DarkSums
from emccdproc.io.checks import overscan_of
from emccdproc.io.parser import open_stack
from emccdproc.io.parts import Part
from emccdproc.io.stack import Stack, head_length

CORRECTIONS = (
    "level",
    "bias_structure",
    "trail",
    "hot_pixels",
    "overscan",
    "cic_gradient",
    "bad_frames",
)
# Counting wins nothing where a photon is a smaller share of the read noise, and the EM gain is
# then too low for an amplified electron to be exponential.
_LEAST_PHOTON = 0.5
# A real movie of unknown gain fitted 0.6, and no camera that is known to count has under 1.1.
_LEAST_PHOTON_UNDER_LIGHT = 0.8
# So many amplified electrons fix the gain to 10%.
_ENOUGH_EVENTS = 100
# Deviance per sample at which darks have another shape: half of what two read noises a fifth apart
# give. Enough samples show a smaller misfit in any camera, and that only widens the errors.
_POOR_DARK_FIT = 2e-4


def emccd_dark_fit(
    frames: Frames, *, electrons_per_adu: Any = None, dark_current: Any = None,
    lit: bool | None = None, n_stages: int = 536, overscan: Region = None,
    skip: str | Collection[str] = (), partial: bool = False, threads: int | None = None,
    progress: Progress | None = None, client: Any = None,
) -> EMCCDModel:  # fmt: skip
    """
    Measure a camera on its darks, or on the sky of science frames.

    Bias, read noise, gain and clock-induced charge (CIC) are fitted to the histogram by
    Poisson likelihood, with no starting values. Bias structure, a trail, a gradient of CIC and
    hot pixels are measured too, and kept only where they are significant.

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
        "overscan", "cic_gradient", "bad_frames" or "all".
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

    Warns
    -----
    EMCCDWarning
        If the model does not describe the frames, as with noise that a row shares, pick-up or
        two amplifiers. Its errors are then widened. Also if frames are left out as bad: those that
        `frame_log` would flag, and darks that are lit.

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
    n_stages, part = check_count("n_stages", n_stages), stack.first
    fitted = fit_all(stack, Settings(blind, skipped, n_stages, lit), runner)
    rounds, sums, found = fitted.rounds, fitted.sums, fitted.found
    fitted.log.warn(stack.name)
    _check_gain(rounds, found, part)
    _warn_of_poor_fit(rounds, found, part)
    if lit is None and (lit := looks_lit(rounds, part)):
        warn(
            f"{part.name} is lit ({rounds.noise.parallel:.3f} electrons per pixel where it is "
            "faintest), so the camera was calibrated on its sky, and clock-induced charge "
            "(CIC) will count as sky. Pass lit=True (--lit) to accept that, or lit=False "
            "(--no-lit) for darks."
        )
    model = _model(fitted, part, electrons_per_adu, dark_current, bool(lit))
    # A gradient of the bias that is still in the darks would pass for one of charge.
    if lit or skipped & {"cic_gradient", "bias_structure"}:
        return model
    return model.replace(**_charge_gradient(rounds, sums))


def fit_first_frames(stack: Stack, overscan: Region) -> EMCCDModel:
    """Return the camera as the sky of the first frames shows it."""
    blind, part = overscan_of(stack.first, overscan), stack.first
    head = first_frames(stack, head_length(stack.shape), Noise(1, RESOLVED_READ_NOISE), math.inf)
    fitted, _ = fit_head(part, head, Settings(blind, frozenset(), Noise.n_stages, lit=True))
    _check_gain(fitted.rounds, fitted.found, part)
    return _model(fitted, part, None, None, lit=True)


def _check_gain(rounds: DarkRounds, found: Interference, part: Part) -> None:
    remedy = "Use the EM amplifier at a gain of some hundreds"
    if (fit := rounds.fit) is not None:
        # Few darks get the benefit of the doubt. Light does not, since shot noise is skewed too.
        least = _LEAST_PHOTON * rounds.noise.sigma - critical_sigmas() * fit.solution.errors[GAIN]
        least = least if fit.noise.parallel < 1 else _LEAST_PHOTON_UNDER_LIGHT * fit.noise.sigma
        if fit.noise.parallel < BRIGHTEST_SKY and fit.noise.gain > least:
            return
        if found.shared_noise and fit.histogram.excess:
            raise ValueError(
                f"The amplified electrons of {part.name} are too weak to be fitted, since "
                f"{found.shared_noise[0]}. {remedy}, and leave out any spoilt frames."
            )
    raise ValueError(
        f"EM gain seems to be off, or too low to fit: the histogram of {part.name} has no tail of "
        f"amplified electrons beyond its read noise. {remedy}; if it was on, pass more frames, "
        "or fainter ones."
    )


def _warn_of_poor_fit(rounds: DarkRounds, found: Interference, part: Part) -> None:
    fit = rounds.fit
    assert fit is not None
    if dict(part.info.settings).get("amplifier") == "conventional":
        warn(
            f"The header of {part.name} names the conventional amplifier, though the "
            "histogram has a tail. Check model.plot(): cosmic rays can imitate EM gain."
        )
    histogram, relative_error = fit.histogram, fit.solution.errors[GAIN] / fit.noise.gain
    if (fit.noise.parallel + fit.noise.serial) * histogram.observed.sum() < _ENOUGH_EVENTS:
        warn(
            f"{part.name} has so few events that the gain is known only to {relative_error:.0%}. "
            "Pass more frames."
        )
    # An overscan that comes off row by row leaves its own noise in each row, as users know.
    findings = ([] if "overscan" in part.info.subtracted else found.shared_noise) + found.findings
    # Light changes the shape a little, and so does the noise of whatever was subtracted.
    pure = fit.noise.parallel < LIT_RATE and not part.info.subtracted
    least = (_POOR_DARK_FIT if pure else POOR_FIT) * histogram.observed.sum()
    if histogram.excess > least and not fit.by_cumulants:
        reduced = histogram.deviance / histogram.degrees_of_freedom
        findings.append(f"the histogram has another shape (reduced deviance {reduced:.1f})")
    if findings:
        warn(
            f"The EMCCD model fits {part.name} poorly: {'; '.join(findings)}. The model's errors "
            "are widened for it. Look at model.plot(), and check that the frames are raw and from "
            "one camera setting, and that the camera is shielded and earthed."
        )


def _charge_gradient(rounds: DarkRounds, sums: DarkSums) -> dict[str, Any]:
    """Return the model's arguments for clock-induced charge that changes across the chip."""
    noise, found = rounds.noise, {}
    number = sums.clean_pixels[0] * rounds.faint
    for name, axis in (("row_cic", 1), ("column_cic", 0)):
        means = profiles.line_means(rounds.signal / noise.gain, number > 0, axis)[0]
        variances = np.array([noise.dark_variance, rounds.structure_variance]) / noise.gain**2
        profile = profiles.charge_profile(means, number.sum(axis=axis), *variances)
        # The model's own charge is that of the pixels that it was fitted on.
        profile -= np.average(profile, weights=rounds.sky.sum(axis=axis) + 1e-9)
        found[name] = profile if profile.any() else None
    return found


def _model(
    fitted: Fitted, part: Part, electrons_per_adu: float | None, dark_current: float | None,
    lit: bool,
) -> EMCCDModel:  # fmt: skip
    rounds, sums, found, log = fitted
    fit, noise = rounds.fit, rounds.noise
    assert fit is not None
    em_gain = noise.em_gain if electrons_per_adu is None else noise.gain * electrons_per_adu
    if em_gain < 20:
        raise ValueError(
            f"electrons_per_adu = {electrons_per_adu:g} makes the EM gain {em_gain:.1f}, "
            "too low for the tail that was fitted. Give the conversion after the register."
        )
    # Undoing the trail raised the read noise; the model holds that of raw samples.
    sigma = fit.noise.sigma / math.sqrt(rounds.trail.variance_factor(part.shape))
    terms = {
        "adu_per_photon": (GAIN, 1.0),
        "read_noise": (READ_NOISE, sigma / fit.noise.sigma**2 / 2),
        "bias": (BIAS, 1 / rounds.trail.offset_factor(part.shape)),
        "p_parallel": (RATE, 0.0 if lit else 1.0),
        "p_serial": (SERIAL, math.log(em_gain) / noise.n_stages),
    }
    if fit.free[FURTHER_RATE] and not lit:
        terms["dark_current"] = (FURTHER_RATE, 1.0)
    if electrons_per_adu is not None:
        terms["em_gain"] = (GAIN, electrons_per_adu)
    index, scale = map(np.array, zip(*terms.values(), strict=True))
    values: dict[str, Any] = dict(zip(terms, fit.solution.values[index] * scale, strict=True))
    values.update(bias=rounds.zero, read_noise=sigma)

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
    covariance, shown = fit.solution.covariance.copy(), fit.histogram
    covariance[[BIAS, GAIN], [BIAS, GAIN]] += found.bias_variance, found.gain_variance
    if not can_locate(noise):
        # A zero that was not followed blurs the peak in a shape that the fit does not know.
        covariance[READ_NOISE, READ_NOISE] += (fit.unevenness[0].offsets / 2) ** 2
    covariance = covariance[np.ix_(index, index)] * np.outer(scale, scale)
    histogram = (
        shown.signal,
        shown.observed,
        shown.expected,
        shown.deviance,
        shown.degrees_of_freedom,
    )
    followed = max(0.0, round(squares / n_frames - (total / n_frames) ** 2, 8))
    scatter = math.sqrt(followed + fit.unevenness[0].offsets)
    report = FitReport(
        tuple(terms), covariance, *histogram, int(n_frames), sky=noise.parallel if lit else None,
        level_scatter=scatter, structure_error=math.sqrt(rounds.structure_variance),
        code_scatter=shown.code_scatter, conversion_known=electrons_per_adu is not None,
        n_dropped=log.n_dropped,
    )  # fmt: skip
    return EMCCDModel(
        **values,
        n_stages=noise.n_stages,
        trail=rounds.trail.shares,
        readout_direction=rounds.trail.direction,
        trail_axis=rounds.trail.axis,
        exposure=None if exposure < 0 or lit else exposure,
        column_bias=rounds.columns if rounds.columns.any() else None,
        row_bias=rounds.rows if rounds.rows.any() else None,
        hot_pixels=rounds.hot if rounds.hot.any() else None,
        settings=part.info.settings,
        fit=report,
    )
