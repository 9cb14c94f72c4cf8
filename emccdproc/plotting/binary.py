"""A double star's fringes, their fit, its image and the contrast curve."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from scipy import fft, ndimage

from emccdproc._utils import Array, Image
from emccdproc.lucky.band import Band
from emccdproc.lucky.binary_fit import BinaryFit, Evidence, with_error
from emccdproc.lucky.detection import DETECTION_SIGMAS
from emccdproc.lucky.fringes import Fringes
from emccdproc.plotting.images import draw_colorbar, draw_image, escaped

# The measured fringes are smoothed over this share of their period.
_SMOOTHING = 0.1
# An image shows so many speckles on each side of the star, or so many times the separation.
_LEAST_SPECKLES, _SEPARATIONS = 6, 1.5
_PHASE_BINS = 24


def binary_figure(fit: BinaryFit, evidence: Evidence, image: Any) -> Figure:
    """Draw the result of `fit_binary`, with a lucky stack if there is one."""
    figure = Figure(figsize=(14, 9), layout="constrained")
    (measured, fitted, cut), (picture, left, limits) = figure.subplots(2, 3)
    model = evidence.detection.model
    _draw_fringes(measured, fitted, model)
    (_draw_folded if fit.detected else _draw_rings)(cut, model)
    if image is None:
        _draw_rebuilt(picture, fit, evidence)
    else:
        shown = draw_image(picture, image, "lucky stack")
        draw_colorbar(figure, shown, picture, escaped(image.unit))
    _draw_remainder(left, fit, evidence)
    _draw_limits(limits, fit)
    figure.suptitle(f"{escaped(evidence.name)}\n{_headline(fit)}")
    return figure


def _headline(fit: BinaryFit) -> str:
    if not fit.detected:
        return str(fit)
    values = ", ".join(with_error(fit, name) for name in ("separation", "position_angle"))
    notes = [] if fit.north_from_wcs else ["north taken as +y, east as -x"]
    notes += [] if fit.quadrant_settled else ["QUADRANT NOT SETTLED: it may lie opposite"]
    text = f"{values}, {with_error(fit, 'delta_mag')} mag, {fit.significance:.0f} sigma"
    return "; ".join([text.replace("+/-", "±"), *notes])


def _plane(band: Band, values: Array) -> Image:
    """Return values at the band's frequencies as a whole spectrum, with zero at its centre."""
    plane = np.zeros(band.shape)
    rows, columns = np.nonzero(band.chosen)
    plane[rows, columns] = plane[-rows, -columns] = values
    return fft.fftshift(plane)


def _faint(weights: Array) -> float:
    """Return a third of the typical weight of the speckles, below which a picture fades."""
    ordered = np.sort(weights)
    total = np.cumsum(np.sqrt(ordered))
    return float(ordered[np.searchsorted(total, total[-1] / 2)]) / 3


def _draw_fringes(measured: Axes, fitted: Axes, model: Fringes) -> None:
    band = model.band
    weights = np.maximum(model.transfer, 0) / model.sigma**2
    separation = math.hypot(*model.pair[:2]) if model.pair.size else min(band.shape) / 8
    width = _SMOOTHING / separation * np.array(band.shape)

    def smooth(values: Array) -> Image:
        return ndimage.gaussian_filter(_plane(band, weights * values), np.maximum(width, 0.6))

    # Where the speckles are weak the picture fades to 1, and does not drown in noise.
    below = smooth(model.transfer) + _faint(weights * model.transfer)
    maps = [
        1 + smooth(power - model.floor - model.transfer) / below
        for power in (band.power, model.power)
    ]
    span = float(np.quantile(np.abs(maps[0] - 1)[below > below.min()], 0.995))
    ky, kx = (fft.fftshift(fft.fftfreq(size)) for size in band.shape)
    for ax, values, title in zip((measured, fitted), maps, ("measured", "fitted"), strict=True):
        shown = ax.pcolormesh(kx, ky, values, cmap="gray", vmin=1 - span, vmax=1 + span)
        ax.set(xlim=(-band.cutoff, band.cutoff), ylim=(-band.cutoff, band.cutoff), aspect="equal")
        ax.set(title=f"{title} fringes", xlabel="kx (cycles/pixel)", ylabel="ky (cycles/pixel)")
    fitted.figure.colorbar(shown, ax=fitted, label="power over one star's, smoothed", shrink=0.8)


def _binned(bins: Array, weights: Array, rows: Array) -> Array:
    held = np.bincount(bins, weights) > 0
    return np.array([np.bincount(bins, weights * row)[held] for row in rows])


def _draw_folded(ax: Axes, model: Fringes) -> None:
    band = model.band
    phases = band.phases(model.pair[:2]) / (2 * np.pi)
    # Half of the spectrum is held, so a fringe's two flanks are folded on to each other.
    phases = np.abs(phases - np.rint(phases))
    bins, transfer = (phases * _PHASE_BINS).astype(np.intp), np.maximum(model.transfer, 0)
    rows = np.vstack([transfer, phases * transfer, band.power - model.floor, band.deviations])
    sums = _binned(bins, transfer / model.sigma**2, rows)
    phase, power, *deviations = sums[1:] / sums[0]
    ax.errorbar(phase, power, np.linalg.norm(deviations, axis=0), fmt="o", label="measured")
    fine = np.linspace(0, 0.5)
    ax.plot(fine, 1 + model.pair[2] * np.cos(2 * np.pi * fine), color="tab:red", label="fit")
    ax.set(title="all fringes, folded", ylabel="power over one star's")
    ax.set(xlabel="distance from a bright fringe (periods)")
    ax.legend()


def _draw_rings(ax: Axes, model: Fringes) -> None:
    band = model.band
    k = np.hypot(band.ky, band.kx)
    rows = np.array([np.ones_like(k), k, band.power / model.floor, model.power / model.floor])
    sums = _binned(np.rint(k * min(band.shape)).astype(np.intp), rows[0], rows)
    radii, power, fitted = sums[1:] / sums[0]
    ax.plot(radii, power, ".", label="measured")
    ax.plot(radii, fitted, color="tab:red", label="fit")
    ax.set(title="power in rings", xlabel="k (cycles/pixel)", ylabel="power over the noise's")
    ax.legend()


def _draw_map(ax: Axes, band: Band, values: Image, **style: Any) -> Any:
    dy, dx = (
        fft.fftshift(fft.fftfreq(n)) * size
        for n, size in zip(values.shape, band.shape, strict=True)
    )
    ax.set(xlabel="dx (pixel)", ylabel="dy (pixel)", aspect="equal")
    return ax.pcolormesh(dx, dy, fft.fftshift(values), rasterized=True, **style)


def _draw_rebuilt(ax: Axes, fit: BinaryFit, evidence: Evidence) -> None:
    model = evidence.detection.model
    band, shape = model.band, model.band.lag_shape
    ky = fft.fftfreq(shape[0], band.shape[0] / shape[0])[:, None]
    kx = np.arange(shape[1] // 2 + 1) / band.shape[1]
    stars, ratio = np.ones((len(ky), len(kx)), complex), 0.0
    if fit.detected:
        ratio = fit.flux_ratio
        stars += ratio * np.exp(-2j * np.pi * (ky * fit.dy + kx * fit.dx))
    # The measured power departs from the fit by this share, where the speckles are strong.
    weights = (model.transfer / model.sigma) ** 2
    trust = weights + _faint(weights)
    left = (band.power - model.power) * model.transfer / model.sigma**2 / trust
    power = np.abs(stars) ** 2
    rows, columns = (
        np.rint(k * n).astype(np.intp) for k, n in zip((band.ky, band.kx), band.shape, strict=True)
    )
    within = weights > 0
    power[rows[within], columns[within]] += (1 + ratio**2) * left[within]
    taper = np.cos(np.pi / 2 * np.minimum(np.hypot(ky, kx) / band.cutoff, 1)) ** 2
    image = fft.irfft2(taper * np.sqrt(np.maximum(power, 0)) * np.exp(1j * np.angle(stars)), shape)
    shown = _draw_map(ax, band, image / image.max(), cmap="magma", norm=PowerNorm(0.5, 0, 1))
    ax.figure.colorbar(shown, ax=ax, label="brightness over the peak's", shrink=0.8)
    reach = np.fmax(_LEAST_SPECKLES / band.cutoff, _SEPARATIONS * math.hypot(fit.dx, fit.dy))
    reach = min(reach, min(band.shape) / 2)
    ax.set(title="image: measured power, fitted phases", xlim=(-reach, reach), ylim=(-reach, reach))
    origin = np.array([0.8, 0.2])
    for name, (dy, dx) in zip("NE", np.linalg.inv(evidence.orientation.matrix), strict=True):
        tip = origin + 0.13 * np.array([dx, dy]) / math.hypot(dx, dy)
        arrow = {"arrowstyle": "<-", "color": "white"}
        ax.annotate(name, tuple(origin), tuple(tip), "axes fraction", arrowprops=arrow,
                    color="white", ha="center", va="center")  # fmt: skip


def _draw_remainder(ax: Axes, fit: BinaryFit, evidence: Evidence) -> None:
    search = evidence.detection.remainder
    span = {"vmin": -DETECTION_SIGMAS, "vmax": DETECTION_SIGMAS}
    shown = _draw_map(
        ax, search.model.band, search.visibility / search.error, cmap="RdBu_r", **span
    )
    ax.figure.colorbar(shown, ax=ax, label="sigma", shrink=0.8)
    ax.set(title="search for a further companion" if fit.detected else "search for a companion")


def _draw_limits(ax: Axes, fit: BinaryFit) -> None:
    curve = fit.contrast_curve()
    ax.plot(curve["separation"], curve["delta_mag"], label="5 sigma limit")
    if fit.detected:
        error = fit.errors["delta_mag"]
        ax.errorbar(fit.separation.value, fit.delta_mag, error, fmt="*", ms=12, label="companion")
    ax.set(title="contrast curve", xlabel=f"separation ({curve['separation'].unit})", xlim=0)
    ax.set(ylabel="magnitude difference", ylim=(1.1 * max(ax.get_ylim()[1], 1), -0.2))
    ax.legend()
