"""What is learnt from the first frames. Each later frame is measured against it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emccdproc._utils import Array, Cube, Image, Mask, PerFrame, warn
from emccdproc._utils.arrays import read_only
from emccdproc.bias.baseline import Baseline
from emccdproc.calibration.bad_frames import GOOD, RESOLVED_READ_NOISE, BlankTest, plainly_bad
from emccdproc.calibration.contrast import measure_contrast
from emccdproc.calibration.first_look import FirstLook
from emccdproc.calibration.frame_zeros import camera_at
from emccdproc.calibration.levels import Readings
from emccdproc.calibration.limits import cosmic_limits, lasting_light, mask_below, pile_up_level
from emccdproc.calibration.meter import FrameMeter
from emccdproc.calibration.mismatch import check_noise_floor
from emccdproc.calibration.options import CountOptions
from emccdproc.calibration.posterior import SkyCalibration
from emccdproc.calibration.reading import measure
from emccdproc.calibration.screening import first_frames
from emccdproc.calibration.survey import Survey, cleaned_head, zero_margin
from emccdproc.calibration.threshold import ThresholdGrid, threshold_grid
from emccdproc.calibration.transposed import as_the_frames_lie
from emccdproc.calibration.zero_level import ZeroLevel
from emccdproc.camera.histogram_fit import BIAS, GAIN
from emccdproc.camera.model import MAPS, EMCCDModel, bias_map, cic_map, maps_fit, noise_of
from emccdproc.camera.noise import Noise
from emccdproc.io.checks import check_countable, overscan_of
from emccdproc.io.chunks import Chunk
from emccdproc.io.dialects import differences, lookup, number
from emccdproc.io.parts import Part
from emccdproc.io.repeats import with_repeats
from emccdproc.io.stack import Stack, head_length

# Sums that are shaped for a read noise which is off by this share lose next to nothing.
_SAME_SHAPE = 0.05


@dataclass(frozen=True)
class Calibration:
    """All that the pass and the estimators need to know of a stack."""

    options: CountOptions
    zero: ZeroLevel
    on_sky: SkyCalibration
    #: The frames on which that was measured.
    n_frames: int
    grid: ThresholdGrid
    hot: Mask
    overscan: Mask
    #: Each pixel's typical signal, and that beyond which it is hit by a cosmic ray.
    robust_mean: Image
    cosmic_limits: Image
    #: In the frames' own values. No sample under the floor comes from the camera.
    floor: float
    saturation: float
    contrast: float | None
    exposure: float | None
    dark_current: float
    #: The clock-induced charge of each pixel beyond the mean, if it differs.
    cic_gradient: Image | None
    #: Error of each pixel's zero that is the same in all frames, in ADU.
    offset_error: Array | float
    uncertainty_treatment: str
    meter: FrameMeter
    #: The rms of the bias structure that comes off, in ADU.
    structure: float

    @property
    def baseline(self) -> Baseline:
        """What comes off each sample."""
        return self.zero.baseline

    def covariance(self, n_frames: int | None = None) -> Array:
        """Return the covariance of the calibration, for so many frames or for its own."""
        covariance = self.on_sky.covariance.copy()
        # The mean zero was fitted on the first frames, and what jitter is left moves the others'.
        jitter = self.on_sky.jitter * self.on_sky.jitter_frames
        covariance[BIAS, BIAS] += jitter * abs(1 / self.n_frames - 1 / (n_frames or self.n_frames))
        return covariance

    def samples(self, chunk: Chunk) -> Cube:
        """Return the frames as kernels take them, without what lies under the floor."""
        return mask_below(chunk.samples(), self.floor)

    def read(self, block: Chunk) -> Readings:
        """Measure the frames of a block."""
        return measure(self.meter, self.samples(block), block.index, block.repeated)

    def dropped(self, readings: Readings) -> Mask:
        """Return the frames that are left out."""
        return (readings.flags != GOOD) & ("bad_frames" not in self.options.skip)

    def grid_at(self, step: int) -> ThresholdGrid:
        """Return the grid on which the sums of a class of gain are read."""
        grid, noise = self.grid, self.grid.noise
        if not step:
            return grid
        return replace(
            grid, noise=camera_at(noise, step, noise.parallel), nominal=grid.nominal or noise
        )

    def counted(self, samples: Cube) -> Mask:
        """Return which samples the kernel adds; or which pixels, if no sample is missing."""
        if samples.dtype.kind == "u" or not np.isnan(samples.min()):
            return ~np.isnan(self.cosmic_limits)
        if self.baseline.trail.shares:
            samples = self.baseline.subtract(samples, np.zeros(len(samples)))
        return ~(np.isnan(samples) | np.isnan(self.cosmic_limits))

    def clean(self, samples: Cube, frame_zeros: PerFrame) -> Cube:
        """Return frames as the kernel sees them, with NaN for the pixels that it skips."""
        cleaned = self.baseline.subtract(samples, frame_zeros)
        cleaned[:, np.isnan(self.cosmic_limits)] = np.nan
        return cleaned


def calibrate_stack(
    stack: Stack, options: CountOptions, unsteady: bool = False, length: int | None = None
) -> Calibration:
    """Calibrate on the first frames of a stack: on so many, or else on `head_length`."""
    model, length = options.model, length or head_length(stack.shape)
    head = first_frames(stack, length, noise_of(model), model.bias)
    return calibrate(stack.first, head, options, unsteady)


def calibrate(
    part: Part, head: Chunk, options: CountOptions, unsteady: bool = False
) -> Calibration:
    """
    Learn from the first frames, and raise or warn if they cannot be counted.

    Light that is known to vary, as it does in lucky imaging, is ``unsteady``.
    """
    samples, skip, blank = head.samples(), options.skip, None
    if options.model.read_noise >= RESOLVED_READ_NOISE:
        blank = BlankTest.for_frames(samples, noise_of(options.model), options.model.bias)
        good = plainly_bad(blank, samples, with_repeats(head, None).repeated) == GOOD
        if good.any() and not good.all():
            head, samples = head[good], read_only(samples[good])
    check_countable(part, head, samples, noisy=options.model.read_noise > 0.5)
    model = _applicable_model(options.model, part, samples, skip)
    known = head.exposure[np.isfinite(head.exposure)]
    exposure = float(known[0]) if known.size else model.exposure
    if "dark_current" not in skip:
        _check_exposure(model, part, float(known[0]) if known.size else None)
    timed = model.exposure if "dark_current" in skip else exposure
    noise = noise_of(model, timed)
    check_noise_floor(part, samples, noise, model.errors.get("read_noise", 0.0))

    nothing = np.zeros(part.shape, bool)
    hot = nothing if model.hot_pixels is None else model.hot_pixels
    overscan = None if "overscan" in skip else overscan_of(part, options.overscan)
    overscan = nothing if overscan is None else overscan
    survey = Survey(part, samples, model, noise, timed, ~(hot | overscan), overscan & ~hot, skip)
    look = FirstLook.at(survey, head.data.dtype, options.raw)
    if blank is not None:
        look = look.screened(head.data.dtype, options.raw)
    survey, search, raw, floor = look.survey, look.search, look.raw, look.floor
    samples, offsets = survey.samples, bias_map(model, part.shape)
    if blank is not None:
        first, on_sky = survey.run(look.baseline, *look.sky, search.expected(raw), raw)
    else:
        first = cleaned_head(look.baseline.at(search.expected(raw)), samples)
        on_sky = survey.prior(look.baseline).unchecked("the camera is ideal")
    baseline, noise, robust_mean = first.baseline, on_sky.noise, first.robust_mean
    fitted = baseline.probe is not None or ("level" not in skip and BIAS in on_sky.freed)
    zero = ZeroLevel(raw, baseline, "fitted" if fitted else "model" if raw else "header")
    if not fitted:
        search.check_floor(baseline.zero)
    elif raw:
        search.warn_if_far(baseline.zero, zero_margin(on_sky))
    _warn_of_structure(part, zero, offsets, noise)

    flux = np.where(hot | overscan, np.nan, robust_mean) / noise.gain
    contrast = measure_contrast(first.cleaned, flux, noise)
    if contrast is None and unsteady:
        contrast = 0.0
    rejecting = len(head) >= 3 and "cosmic_rays" not in skip
    limits = cosmic_limits(robust_mean, noise, contrast is not None) if rejecting else np.inf
    offset_error, treatment = _offset_error(part, head, noise)
    if raw and "bias_structure" not in skip and model.fit is not None:
        offset_error = np.hypot(offset_error, model.fit.structure_error)
    # Sums that are shaped for the model add up, however their frames have refined it.
    alike = GAIN not in on_sky.freed and abs(noise.sigma / survey.noise.sigma - 1) < _SAME_SHAPE
    nominal, frame_zeros = survey.noise if alike else noise, first.frame_zeros
    grid = threshold_grid(noise, nominal, options.threshold, baseline, samples, frame_zeros)
    limits = np.where(hot | overscan, np.nan, limits).astype(np.float32, order="C")
    saturation = _saturation(part, head, samples, options, zero, noise)
    dark_current = 0.0 if "dark_current" in skip else model.dark_current or 0.0
    gradient, meter = cic_map(model, part.shape), FrameMeter(baseline, noise)
    if blank is not None:
        meter = look.meter(baseline, frame_zeros, on_sky, blank)
    light = lasting_light(first.cleaned, robust_mean, noise)
    return Calibration(
        options, zero, on_sky, len(samples), grid, hot, overscan, light, limits,
        floor, saturation, contrast, exposure, dark_current,
        gradient if gradient.any() else None, offset_error, treatment, meter,
        float(look.baseline.offsets.std()),
    )  # fmt: skip


def _applicable_model(
    model: EMCCDModel, part: Part, samples: Cube, skip: frozenset[str]
) -> EMCCDModel:
    """Return the model without what is switched off or belongs to other pixels."""
    changed = differences(part.info.settings, model.settings)
    moved = changed.pop("region", None)
    if changed:
        warn(
            f"{part.name} and the darks were taken with different settings "
            f"({', '.join(changed.values())}). Fit a model to darks with the same settings."
        )
    dropped: dict[str, Any] = {"trail": ()} if "trail" in skip else {}
    if "bias_structure" in skip:
        dropped.update(column_bias=None, row_bias=None)
    if "cic_gradient" in skip:
        dropped.update(column_cic=None, row_cic=None)
    if "hot_pixels" in skip:
        dropped.update(hot_pixels=None)
    model = as_the_frames_lie(model.replace(**dropped) if dropped else model, part, samples)
    bare = model.replace(**dict.fromkeys(MAPS))
    if model != bare and (moved or not maps_fit(model, part.shape)):
        warn(
            f"{part.name} covers another part of the detector than the darks, so the "
            "model's bias structure, gradient of CIC and hot pixels are not applied. Fit darks "
            "of the same region, or count before you trim."
        )
        return bare
    return model


def _check_exposure(model: EMCCDModel, part: Part, exposure: float | None) -> None:
    if model.dark_current and exposure is None and model.exposure is None:
        warn(f"{part.name} has no exposure time, so dark current stays in. Set EXPTIME.")
    if model.dark_current is not None or exposure is None or model.exposure is None:
        return
    if not math.isclose(exposure, model.exposure, rel_tol=0.05, abs_tol=1e-4):
        warn(
            f"The exposure of {part.name} is {exposure:g} s and that of the darks was "
            f"{model.exposure:g} s, so their dark current differs. Fit darks of two "
            "exposures, or give emccd_dark_fit the dark_current."
        )


def _warn_of_structure(part: Part, zero: ZeroLevel, offsets: Image, noise: Noise) -> None:
    if not zero.raw and "master" not in part.info.subtracted and part.info.subtracted:
        # A plane takes out tilts, and an overscan what varies by row.
        columns = offsets.mean(axis=0)
        if "plane" in part.info.subtracted and len(columns) > 2:
            x = np.arange(len(columns))
            columns = columns - np.polyval(np.polyfit(x, columns, 1), x)
            columns = np.concatenate([columns, np.diff(offsets[:, 0], 2) / math.sqrt(6)]) * 1.4
        if columns.std() > 0.01 * noise.gain:
            warn(
                f"The camera's bias has structure that is still in {part.name}, and the "
                "model's map of it applies only to raw frames. Pass the raw frames."
            )


def _saturation(
    part: Part, head: Chunk, samples: Cube, options: CountOptions, zero: ZeroLevel, noise: Noise
) -> float:
    if "saturation" in options.skip:
        return math.inf
    if options.saturation is not None:
        return options.saturation
    stated = number(lookup(part.header or {}, "SATURATE")) or options.model.saturation
    dtype = head.data.dtype
    if not stated or stated < options.model.bias + 5 * noise.gain:
        # Cameras store 16 bits in wider types too.
        wide = np.fmax.reduce(samples, axis=None) > 65535
        stated = math.inf if wide else 65535
    if not zero.raw:
        stated += zero.baseline.zero - options.model.bias - 8 * noise.sigma
    if dtype.kind in "ui":
        # Sixteen bits with a sign may hold unsigned samples.
        stated = min(stated, 65535 if dtype.itemsize == 2 else np.iinfo(dtype).max)
    piled = pile_up_level(samples, zero.baseline.zero, noise, zero.baseline.trail.spread)
    return min(stated, piled or math.inf)


def _offset_error(part: Part, head: Chunk, noise: Noise) -> tuple[Array | float, str]:
    """
    Split the input's uncertainty.

    Noise that is new in each frame is in the model already, and is not counted twice.
    A master's error is the same in every frame, and is propagated.
    """
    if head.sigma is None:
        return 0.0, "none"
    header, taken = part.header or {}, part.info.subtracted
    plane = number(lookup(header, "BKGERR")) or 0.0
    least = np.nan_to_num(np.fmin.reduce(head.sigma, axis=0), posinf=0) ** 2
    most = np.nan_to_num(np.fmax.reduce(head.sigma, axis=0), posinf=0) ** 2
    if "CREATVAR" in header or np.median(most - least) > 0.01 * np.median(least) + 4 * plane**2:
        if "master" in taken:
            warn(
                f"The uncertainty of {part.name} mixes each frame's noise with a master's "
                "error, so both were replaced by the model's noise. Leave out "
                "create_deviation to have the master's error propagated."
            )
        return 0.0, "replaced by the model's noise"
    variance = least - plane**2
    if np.median(variance) > 0.9 * noise.read_noise**2:
        if "master" not in taken:
            return 0.0, "replaced by the model's noise"
        variance = variance - min(noise.read_noise**2, float(np.median(variance))) * 0.999
    return np.sqrt(np.maximum(variance, 0)), "propagated as the same in all frames"
