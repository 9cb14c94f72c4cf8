"""A one-page check of a model against a night's frames."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from emccdproc._utils import Array, Frames, Header, Region
from emccdproc.accumulate.runner import Progress, Runner
from emccdproc.calibration.options import count_options
from emccdproc.camera.model import EMCCDModel, ModelOrPath, check_model
from emccdproc.camera.planning import plan_exposure
from emccdproc.estimators.estimate import Estimate
from emccdproc.plotting.dark_fit import draw_histogram, draw_residuals
from emccdproc.plotting.frame_log import draw_log
from emccdproc.plotting.images import draw_colorbar, draw_image
from emccdproc.products.frame_log import log_of
from emccdproc.products.job import open_job


def plot_diagnostics(
    model: ModelOrPath, frames: Frames = None, *, method: str = "unbiased", threshold: Any = None,
    shifts: Any = None, raw: bool | None = None, saturation: Any = None, overscan: Region = None,
    skip: str | Collection[str] = (), partial: bool = False, threads: int | None = None,
    progress: Progress | None = None, client: Any = None,
) -> Figure:  # fmt: skip
    """
    Draw one page that shows whether a model fits its darks, and a night's frames.

    No window opens: save the figure with its ``savefig``.

    Parameters
    ----------
    model : `EMCCDModel` or path
        The camera.
    frames : frames, optional
        Science frames, which are counted for this.
    method, threshold, shifts, raw, saturation, overscan, skip, partial, threads, progress, client
        As for `bayes_photon_count`.

    Returns
    -------
    figure : `~matplotlib.figure.Figure`
    """
    model = check_model(model)
    best = plan_exposure(model).threshold
    if frames is None:
        figure, axes = _model_row(model, best, n_rows=1)
        _note(axes[0, 2], model.summary())
        return figure
    options = count_options(model, threshold, raw, saturation, overscan, skip)
    runner = Runner(threads, progress, client)
    with open_job(frames, options, runner, method, partial, shifts, reread=True) as job:
        counting, (classes, summary) = job.counting, job.sums()
        log = log_of(job.stack, counting.accumulator.calibration, replace(runner, progress=None))
    estimates = counting.estimates(classes)
    result = counting.finish(estimates, summary)
    image = result.ccd(job.stack.first, "diagnostics", True)
    figure, axes = _model_row(model, best, n_rows=3)
    _note(axes[0, 2], f"MODEL\n{model.summary()}\n\nNIGHT\n{_frames_summary(image.meta)}")
    if (sky_fit := counting.accumulator.calibration.on_sky.sky_fit) is None:
        _note(axes[1, 0], "The sky is too bright or too small to fit.")
        axes[1, 1].set_axis_off()
    else:
        draw_histogram(axes[1, 0], sky_fit, best, "Sky")
        draw_residuals(axes[1, 1], sky_fit)
        axes[1, 1].set_title("Sky: residuals")
    assert result.night is not None
    (departure,) = result.night.departures(np.array([0, np.inf]))
    step = max(classes, key=lambda step: classes[step].frames.n)
    found = estimates.bins[0][step].corrected(counting.estimator_at(step), departure)
    found = found.at(np.divmod(np.flatnonzero(~image.mask), image.shape[1]))
    counted = image.data[~image.mask] * found.count[0] / found.frames.n
    _agreement(axes[1, 2], found, counted if len(classes) == 1 else found.photons[0])
    draw_log(axes[2, 0], log)
    draw_colorbar(figure, draw_image(axes[2, 1], image, "Counted image"), axes[2, 1], "electron")
    axes[2, 2].hist(found.local_flux[0].clip(1e-3), np.geomspace(1e-3, 100, 51), log=True)
    axes[2, 2].set(title="Light level", xlabel="photons per pixel per frame", ylabel="pixels")
    axes[2, 2].set_xscale("log")
    return figure


def _model_row(model: EMCCDModel, threshold: int, n_rows: int) -> tuple[Figure, Any]:
    """Return the page and its axes, with the model against its darks in the first row."""
    figure = Figure(figsize=(14, 4.2 if n_rows == 1 else 11.5), layout="constrained")
    axes = figure.subplots(n_rows, 3, squeeze=False)
    if model.fit is None:
        _note(axes[0, 0], "The model was not fitted.")
    else:
        draw_histogram(axes[0, 0], model.fit, threshold, "Calibration frames")
    _structure(axes[0, 1], model)
    return figure, axes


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


def _agreement(ax: Axes, found: Estimate, counted: Array) -> None:
    """Counting and the plain sum agree at every flux if the model is right."""
    order, proportional = np.argsort(found.local_flux[0]), found.proportional[0]
    shares = np.array([0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.97, 0.99, 0.997])
    groups = np.split(order, np.unique((shares * order.size).astype(int))[1:])
    for group in (g for g in groups if g.size > 2 and proportional[g].sum() > 100):
        plain = proportional[group]
        excess = 100 * (counted[group] - plain) / plain.mean()
        flux = plain.mean() / found.frames.n
        ax.errorbar(flux, excess.mean(), excess.std() / np.sqrt(group.size), fmt="o", color="C0")
    ax.axhspan(-2, 2, color="0.9")
    ax.set_title("Count against plain sum")
    ax.set(xlabel="photons per pixel per frame", ylabel="excess (%)")
    if ax.containers:
        ax.set_xscale("log")
        low, high = ax.get_xlim()
        ax.set_xlim(low / 3, high * 3)


def _frames_summary(header: Header) -> str:
    rows = {
        "frames": f"{header['NCOMBINE']} counted, {header['EMNDROP']} left out",
        "gain used": f"{header['EMADUPH']:.4g} (from the {header['EMADUSRC']})",
        "read noise": f"{header['EMRDNOIS']:.3g} ADU, as counted",
        "zero": f"{header['EMZERO']:.5g} ADU ({header['EMZERSRC']})",
        "cosmic rays": f"{header['EMCOSMIC']} samples dropped",
        "saturated": f"{header['EMSATPIX']} pixels",
        "light": f"contrast {header['EMCONTRA']:.2f}" if header["EMFLICKR"] else "steady",
    }
    return "\n".join(f"{name:15}{value}" for name, value in rows.items())
