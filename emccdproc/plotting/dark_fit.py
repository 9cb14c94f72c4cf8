"""The camera's histogram, with the model that was fitted to it."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from emccdproc.camera.histogram_fit import HistogramFit
from emccdproc.camera.model import EMCCDModel, FitReport
from emccdproc.camera.planning import plan_exposure


def draw_histogram(ax: Axes, fit: FitReport | HistogramFit, threshold: int, title: str) -> None:
    # Bins widen along the tail, where single ones hold too little to judge.
    wanted = np.minimum(fit.expected, 30).cumsum() // 30
    starts = np.unique(wanted, return_index=True)[1]
    sizes = np.diff(starts, append=len(wanted))
    signal, observed, expected = (
        np.add.reduceat(values, starts) / sizes
        for values in (fit.signal, fit.observed, fit.expected)
    )
    ax.semilogy(signal, observed, ".", markersize=3, label="measured")
    ax.semilogy(signal, expected, linewidth=1, label="model")
    ax.axvline(threshold + 0.5, color="grey", linestyle=":", label="threshold")
    ax.set(xlabel="signal above the bias (ADU)", ylabel="samples per bin")
    ax.set_title(f"{title}: reduced deviance {fit.deviance / fit.degrees_of_freedom:.2f}")
    ax.legend(loc="lower center")


def draw_residuals(ax: Axes, fit: FitReport | HistogramFit) -> None:
    shown = fit.expected > 10
    pulls = (fit.observed - fit.expected)[shown] / np.sqrt(fit.expected[shown])
    ax.axhspan(-3, 3, color="0.9")
    ax.plot(fit.signal[shown], pulls, ".", markersize=3)
    ax.set(xlabel="signal above the bias (ADU)", ylabel="residual (sigma)")


def fit_figure(model: EMCCDModel, ax: Axes | None) -> Figure:
    """Draw the fitted histogram, and its residuals if there is room."""
    assert model.fit is not None
    if ax is None:
        figure = Figure(figsize=(7, 6), layout="constrained")
        ax, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
        assert ax is not None
        draw_residuals(below, model.fit)
    draw_histogram(ax, model.fit, plan_exposure(model).threshold, f"{model.fit.n_frames} frames")
    summary = model.summary()
    ax.text(0.97, 0.97, summary, va="top", ha="right", ma="left", family="monospace",
            fontsize=8, transform=ax.transAxes)  # fmt: skip
    root: Any = ax.figure
    return root.figure
