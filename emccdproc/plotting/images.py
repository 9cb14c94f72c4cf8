"""Counted images, and lucky stacks beside the long exposure."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure


def escaped(text: object) -> str:
    """Keep matplotlib from reading a header's text as mathematics."""
    return str(text).replace("$", r"\$")


def draw_image(
    ax: Axes, image: Any, title: str, norm: AsinhNorm | None = None, frames: int = 1
) -> Any:
    values = np.ma.array(image.data / frames, mask=image.mask)
    picture = ax.imshow(values, origin="lower", cmap="magma", norm=norm or _stretch(values))
    ax.set(title=title, xlabel="x (pixel)", ylabel="y (pixel)", facecolor="tab:cyan")
    return picture


def draw_colorbar(
    figure: Any, picture: Any, axes: Any, label: str, location: str = "right"
) -> None:
    ticks = [float(f"{value:.2g}") for value in picture.norm.inverse(np.linspace(0.04, 0.96, 6))]
    figure.colorbar(
        picture, ax=axes, label=label, ticks=ticks, format="%g", location=location
    ).minorticks_off()


def _stretch(values: Any) -> AsinhNorm:
    """Return a scale that shows both the sky's noise and the brightest pixel."""
    shown = values.compressed()
    low, middle, top = np.quantile(shown, [0.01, 0.5, 1]) if shown.size else (0, 0, 1)
    top = max(top, low + 1e-9)
    return AsinhNorm(max(2 * (middle - low), (top - low) / 300), vmin=low, vmax=top)


def images_figure(images: Mapping[str, Any]) -> Figure:
    """Draw images side by side on one scale. Masked pixels are cyan."""
    figure = Figure(figsize=(1.2 + 5 * len(images), 5), layout="constrained")
    axes = figure.subplots(1, len(images), squeeze=False)[0]
    norm = None
    for ax, (title, image) in zip(axes, images.items(), strict=True):
        picture = draw_image(ax, image, title, norm)
        norm = picture.norm
    draw_colorbar(figure, picture, axes, escaped(image.unit))
    return figure


def lucky_figure(long: Any, lucky: Any, table: Any) -> Figure:
    """Draw the long exposure beside the lucky one, and the frames' quality and motion."""
    figure = Figure(figsize=(11, 9), layout="constrained")
    (left, right), (ranks, motion) = figure.subplots(2, 2, height_ratios=(3, 2))
    n_long, n_lucky = long.meta["NCOMBINE"], lucky.meta["NCOMBINE"]
    fine = lucky.meta["EMUPSAMP"]
    title = f"lucky: the best {n_lucky} frames"
    picture = draw_image(right, lucky, title, frames=n_lucky / fine**2)
    draw_image(left, long, f"long exposure: all {n_long} frames", picture.norm, n_long)
    label = f"{escaped(lucky.unit)} per detector pixel per frame"
    draw_colorbar(figure, picture, [left, right], label)
    kept = np.asarray(table["kept"], bool)
    for rows, name, colour in ((table[~kept], "left out", "0.7"), (table[kept], "kept", "tab:red")):
        ranks.plot(rows["frame"], rows["quality"], ".", color=colour, markersize=4, label=name)
        motion.plot(-rows["dx"], -rows["dy"], ".", color=colour, markersize=4)
    ranks.set(xlabel="frame", ylabel="quality")
    ranks.legend()
    motion.set(xlabel="motion in x (pixel)", ylabel="motion in y (pixel)")
    motion.set_aspect("equal", adjustable="datalim")
    return figure
