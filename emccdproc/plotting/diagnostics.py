"""A one-page check of a model against a night's frames."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from emccdproc._utils.types import Array
from emccdproc.accumulate.runner import chunk_length
from emccdproc.accumulate.sums import Sums
from emccdproc.camera.histogram_fit import HistogramFit
from emccdproc.camera.model import EMCCDModel
from emccdproc.camera.planning import plan_exposure
from emccdproc.estimators.estimate import estimate
from emccdproc.plotting.dark_fit import draw_histogram, draw_residuals
from emccdproc.plotting.images import draw_colorbar, draw_image
from emccdproc.products.job import open_job
from emccdproc.products.result import Output, counted_image

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_diagnostics(model: EMCCDModel, frames: Any = None, **options: Any) -> Figure:
    """
    Draw one page that shows whether a model fits its darks, and a night's frames.

    No window opens: save the figure with its ``savefig``.

    Parameters
    ----------
    model : `EMCCDModel`
        The camera.
    frames : frames, optional
        Science frames, which are counted for this.
    **options
        As for `count_in_bins`.

    Returns
    -------
    figure : `~matplotlib.figure.Figure`
    """
    threshold = plan_exposure(model).threshold
    if frames is None:
        return diagnostic_figure(model, threshold, None)
    with open_job(frames, model, spool=False, **options) as job:
        baseline, frame_zeros = job.calibration.baseline, []
        sums: Sums | None = None
        chunks = job.stack.chunks(chunk_length(job.stack.shape, baseline.pool))
        for chunk in job.runner.reported(chunks, job.stack.n_frames):
            frame_zeros.append(baseline.frame_zeros(chunk.samples()))
            sums = job.counting(chunk, sums, frame_zeros[-1])
    assert sums is not None
    image = counted_image(sums, job.counting, job.method, Output(job.stack.first, "diagnostics"))
    found, _ = estimate(job.counting.reject_cosmic_rays(sums), job.method, job.calibration)
    usable = ~image.mask
    night = _FrameChecks(
        image,
        job.calibration.sky_calibration.sky_fit,
        np.concatenate(frame_zeros),
        found.level[0][usable],
        (image.data * found.count[0] / sums.n_frames)[usable],
        found.proportional[0][usable],
    )
    return diagnostic_figure(model, threshold, night)


@dataclass(frozen=True)
class _FrameChecks:
    """What the diagnostic page shows of some science frames."""

    image: Any
    sky_fit: HistogramFit | None
    frame_zeros: Array
    #: For each usable pixel: the flux around it, and its photons by two methods.
    local_flux: Array
    counted: Array
    proportional: Array


def _note(ax: Axes, text: str) -> None:
    ax.set_axis_off()
    ax.text(0, 1, text, va="top", family="monospace", fontsize=9, transform=ax.transAxes)


def _structure(ax: Axes, model: EMCCDModel) -> None:
    profiles = {"columns": model.column_bias, "rows": model.row_bias}
    if all(profile is None for profile in profiles.values()):
        _note(ax, "No bias structure.")
        return
    for name, profile in profiles.items():
        if profile is not None:
            ax.plot(profile, linewidth=0.8, label=name)
    ax.set(title="Bias structure", xlabel="column or row", ylabel="ADU")
    ax.legend()


def _agreement(ax: Axes, night: _FrameChecks) -> None:
    """Counting and the plain sum agree at every flux if the model is right."""
    order = np.argsort(night.local_flux)
    shares = np.array([0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.97, 0.99, 0.997])
    groups = np.split(order, np.unique((shares * order.size).astype(int))[1:])
    for group in (g for g in groups if g.size > 2 and night.proportional[g].sum() > 100):
        plain = night.proportional[group]
        excess = 100 * (night.counted[group] - plain) / plain.mean()
        flux = plain.mean() / night.image.meta["NCOMBINE"]
        ax.errorbar(flux, excess.mean(), excess.std() / np.sqrt(group.size), fmt="o", color="C0")
    ax.axhspan(-2, 2, color="0.9")
    ax.set(
        title="Count against plain sum", xlabel="photons per pixel per frame", ylabel="excess (%)"
    )
    if ax.containers:
        ax.set_xscale("log")
        low, high = ax.get_xlim()
        ax.set_xlim(low / 3, high * 3)


def _frames_summary(header: Any) -> str:
    rows = {
        "frames": header["NCOMBINE"],
        "gain used": f"{header['EMADUPH']:.4g} (from the {header['EMADUSRC']})",
        "read noise": f"{header['EMRDNOIS']:.3g} ADU, as counted",
        "zero": f"{header['EMZERO']:.5g} ADU ({header['EMZERSRC']})",
        "cosmic rays": f"{header['EMCOSMIC']} samples dropped",
        "saturated": f"{header['EMSATPIX']} pixels",
        "light": f"contrast {header['EMCONTRA']:.2f}" if header["EMFLICKR"] else "steady",
    }
    return "\n".join(f"{name:15}{value}" for name, value in rows.items())


def diagnostic_figure(model: EMCCDModel, threshold: int, night: _FrameChecks | None) -> Figure:
    """Draw the model against its darks, and against a night's frames."""
    figure = Figure(figsize=(14, 4.2 if night is None else 11.5), layout="constrained")
    axes = figure.subplots(1 if night is None else 3, 3, squeeze=False)
    if model.fit is None:
        _note(axes[0, 0], "The model was not fitted.")
    else:
        draw_histogram(axes[0, 0], model.fit, threshold, "Calibration frames")
    _structure(axes[0, 1], model)
    if night is None:
        _note(axes[0, 2], model.summary())
        return figure
    _note(axes[0, 2], f"MODEL\n{model.summary()}\n\nNIGHT\n{_frames_summary(night.image.meta)}")
    if night.sky_fit is None:
        _note(axes[1, 0], "The sky is too bright or too small to fit.")
        axes[1, 1].set_axis_off()
    else:
        draw_histogram(axes[1, 0], night.sky_fit, threshold, "Sky")
        draw_residuals(axes[1, 1], night.sky_fit)
        axes[1, 1].set_title("Sky: residuals")
    _agreement(axes[1, 2], night)
    axes[2, 0].plot(night.frame_zeros, linewidth=0.8)
    axes[2, 0].set(title="Zero level", xlabel="frame", ylabel="ADU")
    draw_colorbar(
        figure, draw_image(axes[2, 1], night.image, "Counted image"), axes[2, 1], "electron"
    )
    axes[2, 2].hist(night.local_flux.clip(1e-3), np.geomspace(1e-3, 100, 51), log=True)
    axes[2, 2].set(title="Light level", xlabel="photons per pixel per frame", ylabel="pixels")
    axes[2, 2].set_xscale("log")
    return figure
