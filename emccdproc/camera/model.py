"""The camera as users see it."""

from __future__ import annotations

import dataclasses
import math
import os
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import astropy.units as u
import numpy as np

from emccdproc._utils import Array, Histogram, Image, Mask, Shape, check_count, check_number
from emccdproc.camera.model_file import read_model, write_model
from emccdproc.camera.noise import Noise, given_light

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The filter that undoes a larger trail would not die away.
LARGEST_TRAIL = 0.4


@dataclass(frozen=True, eq=False)
class FitReport:
    """What a fit measured besides the model's own parameters."""

    names: tuple[str, ...]
    covariance: Array
    signal: Array
    observed: Histogram
    expected: Histogram
    deviance: float
    degrees_of_freedom: int
    n_frames: int
    sky: float | None = None
    level_scatter: float = 0.0
    structure_error: float = 0.0
    code_scatter: float = 0.0
    conversion_known: bool = False
    n_dropped: int = 0


@dataclass(frozen=True, eq=False, repr=False)
class EMCCDModel:
    """
    An EMCCD at one set of settings. Immutable.

    Arguments may be Quantities; attributes are plain numbers in the units below.

    Parameters
    ----------
    adu_per_photon : float
        Mean signal of one photoelectron, in ADU.
    read_noise : float
        In ADU. A Quantity in electrons means electrons after the EM register.
    bias : float, optional
        Centre of the Gaussian read noise in raw frames, in ADU.
    p_parallel : float, optional
        Clock-induced charge ahead of the register, per pixel and frame. It includes
        dark current unless ``dark_current`` is known.
    p_serial : float, optional
        Clock-induced charge per stage of the register.
    em_gain : float, optional
        Mean gain of the register. It only shapes the serial charge.
    n_stages : int, optional
        Stages of the register.
    trail : float or tuple of float, optional
        Fractions of an event that appear in the pixels that are read after it.
    readout_direction : {1, -1}, optional
        1 if those pixels are at higher x, or at higher y for a trail along the columns.
    trail_axis : {1, 0}, optional
        The axis of an image along which the trail runs: 1 along the rows, 0 along the columns.
    dark_current : float, optional
        Electrons per pixel and second.
    exposure : float, optional
        Exposure time of one dark, in seconds.
    saturation : float, optional
        Raw signal at which the camera saturates, in ADU.
    column_bias, row_bias : array, optional
        Offsets from ``bias`` of each column and row, in ADU.
    column_cic, row_cic : array, optional
        What each column and row has beyond ``p_parallel``, in electrons per pixel and frame.
    hot_pixels : array of bool, optional
        Image that is true at pixels to be masked.
    settings : dict, optional
        Camera settings from the darks' header, to compare with the frames'.
    fit : optional
        Set by `emccd_dark_fit`; read it through `errors`, `covariance`,
        `reduced_deviance` and `plot`.
    maybe_transposed : bool, optional
        True in a model that the first release stored, since that release read Solis text
        transposed. Counting then finds out which way round the maps and the trail are.

    Examples
    --------
    >>> import astropy.units as u
    >>> from emccdproc import EMCCDModel
    >>> model = EMCCDModel(84.03, 46.2 * u.electron, 500, 3.9e-3, 4.1e-5)
    >>> round(model.read_noise, 2), round(model.dark_mean, 3)
    (3.88, 0.593)
    """

    adu_per_photon: float
    read_noise: float
    bias: float = 0.0
    p_parallel: float = 0.0
    p_serial: float = 0.0
    em_gain: float = 1000.0
    n_stages: int = 536
    _: KW_ONLY
    trail: tuple[float, ...] = ()
    readout_direction: int = 1
    trail_axis: int = 1
    dark_current: float | None = None
    exposure: float | None = None
    saturation: float | None = None
    column_bias: Array | None = None
    row_bias: Array | None = None
    column_cic: Array | None = None
    row_cic: Array | None = None
    hot_pixels: Mask | None = None
    settings: Any = field(default=())
    fit: FitReport | None = None
    maybe_transposed: bool = False

    def __post_init__(self) -> None:
        values = {**_checked_noise(self), **_checked_defects(self)}
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first release's models had no trail_axis.
        self.__dict__.update({"maybe_transposed": "trail_axis" not in state, **state})

    def __repr__(self) -> str:
        shown = [f.name for f in dataclasses.fields(self)][:7]
        parts = [f"{name}={getattr(self, name):.6g}" for name in shown]
        return f"EMCCDModel({', '.join(parts)})"

    def _arguments(self) -> dict[str, Any]:
        # A model that an earlier release pickled has the later fields only as defaults.
        return {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}

    def _key(self) -> tuple[Any, ...]:
        history = "fit", "maybe_transposed"
        values = (value for name, value in self._arguments().items() if name not in history)
        return tuple((v.shape, v.tobytes()) if isinstance(v, np.ndarray) else v for v in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EMCCDModel) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def replace(self, **changes: Any) -> EMCCDModel:
        """Return a copy with some arguments changed."""
        for name in changes.keys() - self._arguments().keys():
            raise TypeError(f"EMCCDModel.replace() got an unexpected keyword argument {name!r}")
        return dataclasses.replace(self, **changes)

    def transposed(self) -> EMCCDModel:
        """
        Return the model for the same frames with rows and columns exchanged.

        This mends a model that the first release fitted on Solis text.
        """
        return self.replace(
            row_bias=self.column_bias, column_bias=self.row_bias, row_cic=self.column_cic,
            column_cic=self.row_cic, trail_axis=1 - self.trail_axis if self.trail else 1,
            hot_pixels=None if self.hot_pixels is None else self.hot_pixels.T.copy(),
            maybe_transposed=False,
        )  # fmt: skip

    @property
    def dark_mean(self) -> float:
        """Mean of a dark pixel above the bias, in ADU."""
        return noise_of(self, self.exposure).dark_mean

    @property
    def dark_variance(self) -> float:
        """Variance of a dark pixel, in ADU squared."""
        return noise_of(self, self.exposure).dark_variance

    @property
    def electrons_per_adu(self) -> float:
        """Conversion after the register. It is as good as ``em_gain``."""
        return self.em_gain / self.adu_per_photon

    @property
    def read_noise_electrons(self) -> float:
        """Read noise in electrons after the register. It is as good as ``em_gain``."""
        return self.read_noise * self.electrons_per_adu

    @property
    def errors(self) -> dict[str, float]:
        """Standard errors of the fitted parameters, by name. Empty if not fitted."""
        if self.fit is None:
            return {}
        errors = np.sqrt(np.diag(self.fit.covariance)).tolist()
        return dict(zip(self.fit.names, errors, strict=True))

    @property
    def covariance(self) -> Array | None:
        """Covariance of the fitted parameters, in the order of `errors`."""
        return None if self.fit is None else self.fit.covariance.copy()

    @property
    def reduced_deviance(self) -> float | None:
        """Goodness of fit: Poisson deviance per degree of freedom, near 1 if good."""
        if self.fit is None:
            return None
        return self.fit.deviance / self.fit.degrees_of_freedom

    def summary(self) -> str:
        """Return the parameters and their errors as text, a line each."""
        names = ["adu_per_photon", "read_noise", "bias", "p_parallel", "p_serial"]
        names += ["dark_current"] * (self.dark_current is not None)
        names += ["em_gain"] * ("em_gain" in self.errors)
        lines = [
            f"{name:15}{getattr(self, name):{'.3f' if name == 'bias' else '#.4g'}}"
            + (f" +- {self.errors[name]:.2g}" if self.errors.get(name) else "")
            for name in names
        ]
        if "em_gain" in self.errors:
            lines.append(f"{'read_noise':15}{self.read_noise_electrons:.4g} electrons")
        trail = ", ".join(f"{share:.1%}" for share in self.trail)
        if len(self.trail) > 2:
            trail = f"{sum(self.trail):.1%} over {len(self.trail)} pixels"
        side = f"{'higher' if self.readout_direction == 1 else 'lower'} {'yx'[self.trail_axis]}"
        lines.append(f"{'trail':15}{f'{trail} towards {side}' if trail else 'none'}")
        if spans := [np.ptp(cic) for cic in (self.row_cic, self.column_cic) if cic is not None]:
            lines.append(f"{'CIC gradient':15}{sum(spans):.2g} across the frame")
        lines.append(f"{'hot pixels':15}{0 if self.hot_pixels is None else self.hot_pixels.sum()}")
        if self.fit is not None:
            lines.append(f"{'level wander':15}{self.fit.level_scatter:.2f} ADU")
            lines.append(f"{'deviance':15}{self.reduced_deviance:.2f} per degree of freedom")
            if self.fit.sky is not None:
                lines.append(f"{'sky and CIC':15}{self.fit.sky:.3g} per pixel per frame")
        return "\n".join(lines)

    def pmf(self, signal: Any, *, photons: int = 0, flux: float = 0.0) -> Array:
        """
        Return the probability that a pixel reads ``signal`` above the bias.

        Read noise, clock-induced charge and rounding to whole ADU are included.

        Parameters
        ----------
        signal : array
            In ADU above the bias.
        photons : int, optional
            An exact number of photons in the pixel.
        flux : float, optional
            Mean of a Poisson number of photons in the pixel.

        Examples
        --------
        >>> import numpy as np
        >>> from emccdproc import EMCCDModel
        >>> model = EMCCDModel(84.03, 3.88, 0, 3.9e-3, 4.1e-5)
        >>> round(float(model.pmf(np.arange(-40, 12), photons=1).sum()), 4)
        0.1256
        """
        if photons != 0:
            photons = check_count("photons", photons)
        flux = check_number("flux", flux, least=0)
        signal = u.Quantity(signal, u.adu).value
        noise, through = (
            noise_of(self, self.exposure),
            float(signal.flat[0] % 1) if signal.size else 0,
        )
        x, probability = given_light(noise, photons=photons, flux=flux, through=through)
        return np.interp(signal, x, probability, left=0, right=0)

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """
        Draw the fitted histogram, like fig. A1 of Lantz et al. (2008).

        No window opens: save the returned figure, or pass axes of your own.
        """
        from emccdproc.plotting.dark_fit import fit_figure

        if self.fit is None:
            raise ValueError(
                "This model was not fitted, so it has no histogram to plot. "
                "Use emccd_dark_fit, or plot model.pmf."
            )
        return fit_figure(self, ax)

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model to a FITS file, whole or not at all."""
        write_model(self._arguments(), path, overwrite)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> EMCCDModel:
        """Read a model that `write` has stored."""
        return read_model(path, EMCCDModel, FitReport)


#: A model, or the path of its file.
ModelOrPath: TypeAlias = EMCCDModel | str | os.PathLike[str]


def check_model(model: object) -> EMCCDModel:
    """Return ``model`` if it is one, or the model in the file that it names."""
    if isinstance(model, str | os.PathLike):
        return EMCCDModel.read(os.path.expanduser(model))
    if not isinstance(model, EMCCDModel):
        raise ValueError(
            f"model must be an EMCCDModel, got {type(model).__name__}. Make one with "
            "emccd_dark_fit (on the science frames, if you have no darks), or give the path of "
            "a model's file."
        )
    return model


def noise_of(model: EMCCDModel, exposure: float | None = None) -> Noise:
    """Return the model's distribution, with the dark current of ``exposure``."""
    parallel = model.p_parallel + (model.dark_current or 0.0) * (exposure or 0.0)
    serial = model.n_stages * model.p_serial / math.log(model.em_gain)
    register = model.em_gain, model.n_stages
    return Noise(model.adu_per_photon, model.read_noise, parallel, serial, *register)


#: The arguments that belong to one part of the detector, and the axes of a frame that they span.
MAPS = {
    "row_bias": (0,), "column_bias": (1,), "row_cic": (0,), "column_cic": (1,),
    "hot_pixels": (0, 1),
}  # fmt: skip


def _from_lines(rows: Array | None, columns: Array | None, shape: Shape) -> Image:
    image = np.zeros(shape, np.float32)
    if columns is not None:
        image += columns
    if rows is not None:
        image += rows[:, None]
    return image


def bias_map(model: EMCCDModel, shape: Shape) -> Image:
    """Return the offset of each pixel from the bias."""
    return _from_lines(model.row_bias, model.column_bias, shape)


def cic_map(model: EMCCDModel, shape: Shape) -> Image:
    """Return the clock-induced charge of each pixel beyond ``p_parallel``."""
    return _from_lines(model.row_cic, model.column_cic, shape)


def maps_fit(model: EMCCDModel, shape: Shape) -> bool:
    """Tell whether the model's maps, if any, have the frames' shape."""
    maps = ((getattr(model, name), tuple(shape[n] for n in axes)) for name, axes in MAPS.items())
    return all(array is None or array.shape == size for array, size in maps)


def _checked_noise(model: EMCCDModel) -> dict[str, Any]:
    gain: Any = model.adu_per_photon
    for unit in (u.adu / u.photon, u.adu / u.electron):
        if isinstance(gain, u.Quantity) and gain.unit.is_equivalent(unit):
            gain = gain.to_value(unit)
    gain = check_number("adu_per_photon", gain, unit=u.adu, positive=True)
    em_gain = check_number("em_gain", model.em_gain, least=2)

    def in_adu(name: str, least: float) -> float:
        value = getattr(model, name)
        if isinstance(value, u.Quantity) and value.unit.is_equivalent(u.electron):
            value = value.to_value(u.electron) * gain / em_gain
        return check_number(name, value, unit=u.adu, least=least)

    values = {"read_noise": in_adu("read_noise", 0), "bias": in_adu("bias", -math.inf)}
    values["n_stages"] = check_count("n_stages", model.n_stages)
    for name in ("p_parallel", "p_serial"):
        # Charge per pixel may come in electrons, or with no unit.
        unit = u.electron if getattr(getattr(model, name), "unit", None) == u.electron else None
        values[name] = check_number(name, getattr(model, name), unit=unit, least=0)
    return {"adu_per_photon": gain, "em_gain": em_gain, **values}


def _checked_defects(model: EMCCDModel) -> dict[str, Any]:
    trail = np.trim_zeros(np.atleast_1d(np.asarray(model.trail, float)), "b")
    if trail.ndim > 1 or not np.abs(trail).sum() < LARGEST_TRAIL:
        raise ValueError(f"trail must be fractions that add to under {LARGEST_TRAIL}, got {trail}.")
    if model.trail_axis not in (1, 0):
        raise ValueError(f"trail_axis must be 1 or 0, got {model.trail_axis}.")
    if model.readout_direction not in (1, -1):
        raise ValueError(f"readout_direction must be 1 or -1, got {model.readout_direction}.")
    settings = tuple(sorted(dict(model.settings).items()))
    values: dict[str, Any] = {"trail": tuple(trail.tolist()), "settings": settings}
    values.update(trail_axis=int(model.trail_axis), maybe_transposed=bool(model.maybe_transposed))
    units = {"dark_current": u.electron / u.s, "exposure": u.s, "saturation": u.adu}
    for name, unit in units.items():
        if (value := getattr(model, name)) is not None:
            values[name] = check_number(name, value, unit=unit, least=0)
    for name, axes in MAPS.items():
        if (value := getattr(model, name)) is None:
            continue
        ndim, unit = len(axes), u.electron if name.endswith("cic") else u.adu
        array = np.array(value, bool) if ndim == 2 else u.Quantity(value, unit, float).value
        if array.ndim != ndim or not np.isfinite(array).all():
            raise ValueError(f"{name} must be a finite array of {ndim} dimensions.")
        array.flags.writeable = False
        values[name] = array
    return values
