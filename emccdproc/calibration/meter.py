"""The meter: all that is needed to measure frames against a calibration."""

import functools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from emccdproc._utils import Array, Cube, PerFrame
from emccdproc.bias.baseline import Baseline
from emccdproc.bias.probe import Probe
from emccdproc.calibration.bad_frames import BlankTest, PlaneFit
from emccdproc.calibration.frame_zeros import RoughZeros
from emccdproc.calibration.gain_score import READ_VARIANCE_DRIFT
from emccdproc.calibration.levels import GAIN_STEP
from emccdproc.calibration.patches import LEAST_PIXELS, NEAR, Patches, patch_size, settled_flux
from emccdproc.camera.cumulants import ROUNDING_VARIANCE
from emccdproc.camera.histogram_fit import RATE, READ_NOISE
from emccdproc.camera.noise import Noise

#: No sky is taken to hold fewer electrons, so that every weight is finite.
LEAST_FLUX = 1e-3
#: Frames are judged in pieces of at least so many samples.
PIECE_SAMPLES = 4096
# The pull of light on a peak, in read noises at one electron per sample. It grows as the root of
# the flux. In simulated frames of any gain it was at most this.
_PULL = 0.003


class Anchor(NamedTuple):
    """What the calibration's own frames have shown of an error that all readings share."""

    #: The error of the estimate beyond what the calibration's errors give, as a share of the gain.
    doubt: float = 0.0
    #: How many times its expected size the shared error was found to be, and the error of that.
    found: float = 0.0
    left: float = 1.0
    #: What speckles were found to add, in units of the correction for stars, and how many times as
    #: doubtful as usual they make that correction.
    speckle: float = 0.0
    speckle_doubt: float = 1.0


class Usual(NamedTuple):
    """What the meter reads in the calibration's own frames."""

    flux: float
    #: The rough zero in faint light, and in bright light for each ADU of the sky.
    rough_zero: tuple[float, float] = (0.0, 0.0)
    #: The rise of the bias along y and x, and how far it scatters.
    tilt: Array = np.zeros(2)
    tilt_scatter: Array = np.zeros(2)
    #: How far their mean peak lies under their zero; the same if that is clear, or else 0.
    correction: float = 0.0
    pull: float = 0.0
    pull_doubt: float = _PULL
    #: For the gain and for the level.
    anchors: tuple[Anchor, ...] = (Anchor(), Anchor())


class Sky(NamedTuple):
    """The sky of some frames, read with a zero off and at a class of gain."""

    signal: Array
    patches: Patches
    #: By kind and frame, and the samples that they rest on.
    moments: Array
    samples: PerFrame
    #: From the variance, so free of the zero. It is the usual one unless it clearly differs.
    flux: PerFrame


@dataclass(frozen=True, eq=False)
class FrameMeter:
    """It pickles, and several threads may use it at once."""

    baseline: Baseline
    #: The camera, with the dark charge as ``parallel``.
    noise: Noise
    #: None for an ideal camera, whose frames may be constant by right.
    blank: BlankTest | None = None
    #: None if the sky has too few pixels. The baseline's probe is this one, or on the overscan.
    probe: Probe | None = None
    usual: Usual = Usual(LEAST_FLUX)  # noqa: RUF009 - it is immutable.
    #: The electrons per sample that no sky lacks while the gain is on.
    least_charge: float = 0.0
    covariance: Array = field(default_factory=lambda: np.zeros((RATE + 1, RATE + 1)))
    #: The variance of the zeros that the baseline does not follow, and the frames that share one.
    jitter: float = 0.0
    jitter_frames: float = 1.0
    follows_zero: bool = True
    follows_gain: bool = True
    #: Whether speckles fill the sky, so that its variance may be mostly the light's own.
    speckled: bool = False

    def gains(self, steps: Array) -> Array:
        """Return the gain of each class."""
        return self.noise.gain * np.exp(GAIN_STEP * steps)

    def sky(self, samples: Cube, jumps: PerFrame, steps: Array, overscan: bool = False) -> Sky:
        """Read the sky, or the ``overscan``, of frames whose zero has these ``jumps``."""
        probe = self.baseline.probe if overscan else self.probe
        assert probe is not None
        signal = self.baseline.probed(probe, samples, self.baseline.zero + jumps)
        patches = Patches.of(signal, self.gains(steps))
        moments, number = patches.per_frame()
        usual = self.noise.parallel if overscan else self.usual.flux
        return Sky(signal, patches, moments, number, self.settled(moments, number, steps, usual))

    def flux(self, moments: Array, steps: Array) -> PerFrame:
        """Return the flux that each frame's variance shows."""
        excess = moments[NEAR] - self.read_variances[0]
        return excess / (2 * self.gains(steps) ** 2) - self.noise.serial / 2

    def settled(self, moments: Array, samples: PerFrame, steps: Array, usual: float) -> PerFrame:
        """Return the same where it is clearly not the ``usual`` one, and else that."""
        assert self.probe is not None
        own, run = self.flux(moments, steps), math.ceil(PIECE_SAMPLES / self.probe.size)
        # A variance tells the flux less well than a mean does, and ever less in bright light.
        worth = samples / (3 + 1.5 * (np.maximum(own, usual) + self.dark))
        return np.maximum(settled_flux(own, worth, usual, self.dark, run), LEAST_FLUX)

    def rough_zeros(self, sky: Sky, steps: Array) -> RoughZeros:
        """Return a rough zero from each patch of a ``sky``."""
        variance = self.read_variances[0]
        return RoughZeros.of(sky.patches, self.noise, variance, steps, sky.flux, self.speckled)

    @property
    def dark(self) -> float:
        """The flux whose noise equals the read noise."""
        return (self.noise.sigma / self.noise.gain) ** 2 / 2

    @property
    def read_variance_error(self) -> float:
        """The error of the square of the read noise."""
        return 2 * self.noise.sigma * math.sqrt(self.covariance[READ_NOISE, READ_NOISE])

    @property
    def read_drift(self) -> float:
        """The share by which the read variance between neighbours may be off in any frames."""
        # Jitter that goes with the light is measured too large, by as much as it is itself.
        return max(READ_VARIANCE_DRIFT, self.jitter / (2 * self.noise.sigma**2))

    @property
    def trusts_peaks(self) -> bool:
        """Whether the jitter is too small to pass for light in a peak that pools some frames."""
        return self.jitter < 2 * LEAST_FLUX * self.noise.gain**2

    @property
    def uses_overscan(self) -> bool:
        """Whether the zero is measured beside the sky, not in it."""
        probe = self.baseline.probe
        return probe is not None and probe is not self.probe and probe.size >= LEAST_PIXELS

    @functools.cached_property
    def read_variances(self) -> Array:
        """What read noise gives to the probe's variances between one and two steps."""
        assert self.probe is not None
        trail, size = self.baseline.trail, patch_size(self.probe.size)
        filters = np.r_[1, -trail.taps]
        # Undoing a trail makes the noise of a line's pixels unlike each other.
        alike = np.r_[np.correlate(filters, filters, "full")[len(filters) - 1 :], 0]
        places = np.array([self.probe.rows, self.probe.columns])
        places = places[:, : self.probe.size // size * size].reshape(2, -1, size)
        shares = []
        for lag in (1, 2):
            apart = np.abs(places - np.roll(places, lag, axis=2))
            along = np.where(apart[1 - trail.axis], len(filters), apart[trail.axis])
            shares.append(1 - alike[np.minimum(along, len(filters))].mean() / alike[0])
        # The calibration's read noise holds the jitter, which neighbours share.
        variance = max(self.noise.sigma**2 - self.jitter, 0) + alike[0] * ROUNDING_VARIANCE
        return variance * np.array(shares)

    @functools.cached_property
    def plane(self) -> PlaneFit:
        """The fit of a ramp to the sky's patches."""
        assert self.probe is not None
        return PlaneFit.over(self.probe)
