"""An EMCCD and its faults. It shares no code with the package's simulator."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from tests.sweep.chance import log_uniform, series, short, sometimes, stream, uniform

N_STAGES, EM_GAIN, FULL_SCALE = 536, 1000.0, 65535
SAMPLES_AT_ONCE = 2**18


@dataclass(frozen=True)
class Trail:
    """Charge in the following pixels, as fractions of the charge that stays in its own."""

    first: float = 0.0
    second: float = 0.0
    #: The sum of an exponential tail, which falls by a factor e in ``length`` pixels.
    tail: float = 0.0
    length: float = 0.0
    axis: str = "x"
    direction: int = 1

    def _filter(self):
        """Return the numerator and the denominator of the trail as a linear filter."""
        near = np.array([1, self.first, self.second])
        if not self.tail:
            return near, [1, 0]
        decay = np.exp(-1 / self.length)
        numerator = np.convolve(near, [1, -decay])
        numerator[1] += self.tail * (1 - decay)
        return numerator, [1, -decay]

    def _run(self, numerator, denominator, charge):
        axis = {"x": -1, "y": -2}[self.axis]
        turned = (axis,) if self.direction < 0 else ()
        filtered = signal.lfilter(numerator, denominator, np.flip(charge, turned), axis)
        return np.flip(filtered, turned)

    def apply(self, charge):
        return self._run(*self._filter(), charge)

    def undo(self, charge):
        return self._run(*reversed(self._filter()), charge)


@dataclass(frozen=True)
class Structure:
    """Fixed offsets, in read noises: the height of each roll-off, and the rms of random ones."""

    column_roll_off: float = 0.0
    row_roll_off: float = 0.0
    column_scatter: float = 0.0
    row_scatter: float = 0.0
    seed: int = 0

    def image(self, shape):
        def profile(name, size, roll_off, scatter):
            smooth = roll_off * np.exp(-5 * np.arange(size) / size)
            return smooth + scatter * stream(self.seed, name).standard_normal(size)

        rows = profile("rows", shape[0], self.row_roll_off, self.row_scatter)
        columns = profile("columns", shape[1], self.column_roll_off, self.column_scatter)
        return rows[:, None] + columns


@dataclass(frozen=True)
class Wander:
    """A zero that moves by ``rms`` read noises, correlated over ``memory`` frames; 0 is white."""

    rms: float
    memory: float = 0.0


@dataclass(frozen=True)
class Camera:
    """
    An EMCCD in ADU. The defaults are the paper's.

    Each source of noise has its own random numbers, so switching one off changes no other.
    """

    gain: float = 84.03
    read_noise: float = 3.88
    p_parallel: float = 3.9e-3
    p_serial: float = 4.1e-5
    bias: float = 400.0
    trail: Trail | None = None
    structure: Structure | None = None
    wander: Wander | None = None
    #: The last row has this fraction more parallel CIC than the mean, and the first row less.
    cic_gradient: float = 0.0

    @property
    def stage_gains(self):
        """The mean signal of an electron that arises in each stage of the register."""
        return self.gain * EM_GAIN ** (-np.arange(1, N_STAGES + 1) / N_STAGES)

    @property
    def brightest(self):
        """The flux at which fewer than one sample in a billion saturates."""
        trail = self.trail or Trail()
        photon = self.gain * (1 + trail.first + trail.second + trail.tail)
        room = (FULL_SCALE - self.bias - 10 * self.read_noise) / photon
        # A flux f gives more than (sqrt(f) + a)**2 photons' worth with a chance below exp(-a**2).
        return (np.sqrt(room) - np.sqrt(np.log(1e9))) ** 2

    def cic(self, shape):
        """Return the parallel CIC of each pixel."""
        slope = self.cic_gradient * np.linspace(-1, 1, shape[0])[:, None]
        return self.p_parallel * (1 + slope) * np.ones(shape)

    def offsets(self, shape):
        """Return the bias structure, in ADU."""
        return self.read_noise * (self.structure or Structure()).image(shape)

    def zeros(self, n_frames, seed):
        """Return the zero of each frame, without the bias structure."""
        wander = self.wander or Wander(0)
        moves = series(stream(seed, "wander"), n_frames, wander.memory)
        return self.bias + wander.rms * self.read_noise * moves

    def expose(self, light, shape, seed, register=None, output=None):
        """
        Return raw frames of ``shape``, which is (frames, rows, columns).

        ``light`` takes a slice of the frames, and returns their one image or an image for each.
        ``register`` and ``output`` take an array in ADU and its slice, and may change it in place:
        the amplified charge before its trail, and the samples before they are digitised.
        """
        photons, parallel, serial, read = (
            stream(seed, name) for name in ("photons", "parallel", "serial", "read")
        )
        cic, offsets = self.cic(shape[1:]), self.offsets(shape[1:]).astype(np.float32)
        zeros = self.zeros(shape[0], seed).astype(np.float32)[:, None, None]
        frames, stage_gains = np.empty(shape, np.uint16), self.stage_gains
        step = max(1, SAMPLES_AT_ONCE // cic.size)
        for start in range(0, shape[0], step):
            part = slice(start, min(start + step, shape[0]))
            charge = np.zeros(frames[part].shape)
            _add_electrons(charge, light(part), self.gain, photons)
            _add_electrons(charge, cic, self.gain, parallel)
            n_serial = serial.poisson(self.p_serial * N_STAGES * charge.size)
            sizes = serial.exponential(serial.choice(stage_gains, n_serial))
            np.add.at(charge.reshape(-1), serial.integers(charge.size, size=n_serial), sizes)
            if register:
                register(charge, part)
            samples = read.standard_normal(charge.shape, np.float32)
            samples *= self.read_noise
            samples += self.trail.apply(charge) if self.trail else charge
            samples += offsets
            samples += zeros[part]
            if output:
                output(samples, part)
            frames[part] = np.rint(samples, out=samples).clip(0, FULL_SCALE, out=samples)
        return frames

    def plain_sum(self, frames, seed):
        """Return the photons by a plain sum that knows all about the camera and its zeros."""
        n_frames, shape = len(frames), frames.shape[1:]
        zero = self.zeros(n_frames, seed).sum() + n_frames * self.offsets(shape)
        charge = frames.sum(0, dtype=float) - zero
        charge = self.trail.undo(charge) if self.trail else charge
        serial = self.p_serial * self.stage_gains.sum()
        return (charge - n_frames * serial) / self.gain - n_frames * self.cic(shape)

    def variance(self, light):
        """Return the variance of a sample in ADU squared, were there no trail and no wander."""
        amplified = (light + self.cic(light.shape)) * self.gain**2
        serial = self.p_serial * (self.stage_gains**2).sum()
        return 2 * (amplified + serial) + self.read_noise**2 + 1 / 12


def _add_electrons(charge, rate, gain, rng):
    """Add a Poisson number of electrons to each sample, each with an exponential signal."""
    if rate.ndim == 3 or rate.mean() > 1:
        charge += gain * rng.standard_gamma(rng.poisson(rate, charge.shape))
        return
    # Where most samples are empty, it is faster to deal each pixel's electrons out to the frames.
    pixels = np.repeat(np.arange(rate.size), rng.poisson(len(charge) * rate).ravel())
    places = pixels + rate.size * rng.integers(len(charge), size=pixels.size)
    np.add.at(charge.reshape(-1), places, rng.exponential(gain, pixels.size))


def random_camera(seed):
    rng = stream(seed, "camera")
    read_noise = log_uniform(rng, 2, 40)
    return Camera(
        gain=short(read_noise * log_uniform(rng, 1.1, 30)),
        read_noise=read_noise,
        p_parallel=log_uniform(rng, 0.002, 0.05),
        p_serial=sometimes(rng, 0.5, log_uniform(rng, 2e-5, 8e-5), 0.0),
        bias=round(15 * read_noise + rng.uniform(50, 1000), 2),
        trail=sometimes(rng, 0.4, _random_trail(rng)),
        structure=sometimes(rng, 0.4, _random_structure(rng, seed)),
        wander=sometimes(rng, 0.4, _random_wander(rng)),
        cic_gradient=sometimes(rng, 0.25, uniform(rng, 0.2, 1), 0.0),
    )


def _random_trail(rng):
    way = {"axis": sometimes(rng, 0.5, "x", "y"), "direction": sometimes(rng, 0.5, 1, -1)}
    if rng.random() < 0.2:
        return Trail(tail=uniform(rng, 0.01, 0.04), length=uniform(rng, 8, 25), **way)
    first = uniform(rng, 0.05, 0.25)
    return Trail(first, sometimes(rng, 0.3, short(first * rng.uniform(0.1, 0.4)), 0.0), **way)


def _random_structure(rng, seed):
    roll_offs = [uniform(rng, -1, 1) for _ in range(2)]
    scatters = [log_uniform(rng, 0.03, 0.7) for _ in range(2)]
    return Structure(*roll_offs, *scatters, seed)


def _random_wander(rng):
    return Wander(uniform(rng, 0.05, 0.7), sometimes(rng, 0.5, log_uniform(rng, 5, 500), 0.0))
