"""A light curve, with the drift, the width and the sky beneath, and a finder image beside."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.nddata import NDData
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke

from emccdproc._utils import Array, Image, Mask
from emccdproc._utils.runs import edges_of
from emccdproc.plotting.frame_log import time_unit
from emccdproc.plotting.images import draw_colorbar, draw_image, escaped

#: A panel is some 900 pixels wide. The first number of points can be told apart with their error
#: bars, and the second as dots. More are drawn as the range that they cover.
_MOST_BARS, _MOST_DOTS = 300, 5000
#: Slices of the time axis: for the means of crowded points, and for their range.
_MEANS, _SLICES = 100, 900
#: Each kind of flag has its own marker, and a comparison star's is the same in another colour.
_MARKERS = {
    "edge": "s", "masked": "D", "saturated": "^", "cosmic_ray": "*", "lost": "X", "bad_frames": "v",
}  # fmt: skip
#: The finder reaches so many of the largest radii beyond the outermost stars.
_MARGIN = 3
#: A label takes the rest of the finder's height, so above this share it goes inside its circle.
_HEADROOM = 0.95
#: The share of a panel that stays free above and below its points.
_ROOM = 0.07
_OUTLINE = [withStroke(linewidth=2, foreground="black")]


@dataclass(frozen=True)
class Finder:
    """An image of the first frames, and where the apertures lay in them."""

    #: Photons per frame, and NaN where there are none.
    image: Image
    n_frames: int
    #: Rows of (x, y), with the target first.
    stars: Array
    radius: float
    #: The inner and the outer radius, or nothing.
    annulus: tuple[float, ...]


def curve_figure(curve: Any, finder: Finder) -> Figure:
    """Draw the light curve of one target."""
    figure = Figure(figsize=(14, 8.5), layout="constrained")
    grid = figure.add_gridspec(1, 2, width_ratios=(2, 1))
    left, right = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    fluxes = {"flux": "flux\n(electrons per point)"}
    if "relative_flux" in curve.colnames:
        fluxes = {
            "relative_flux": "relative flux\n(target / comparison)",
            "comparison_flux": "comparison\n(electrons)",
        }
    others = {
        "drift": "drift\n(pixel)",
        "fwhm": "FWHM\n(pixel)",
        "sky": "sky (electrons\nper pixel\nper frame)",
    }
    labels = fluxes | others
    axes = left.subplots(len(labels), sharex=True, height_ratios=[3] + [1] * (len(labels) - 1))
    place, time_label = _time_axis(curve)
    for ax, (name, label) in zip(axes, labels.items(), strict=True):
        ax.set_ylabel(label)
        ax.ticklabel_format(useOffset=False)
        if name == "drift":
            _draw_drift(ax, place, curve)
        else:
            _draw_series(ax, place, curve, name, "C0")
    axes[-1].set_xlabel(time_label)
    _mark_flags(axes[0], place, np.asarray(curve[next(iter(fluxes))]), np.asarray(curve["flag"]))
    _keep_flagged_points_from_the_scale(axes[0], curve, next(iter(fluxes)))
    if (entries := axes[0].get_legend_handles_labels())[0]:
        left.legend(*entries, loc="outside lower center", ncols=4, fontsize="small")
    left.align_ylabels()
    _draw_finder(right.add_subplot(right.add_gridspec(3, 1, height_ratios=(1, 5, 1))[1]), finder)
    name = f"{escaped(curve.meta['OBJECT'])}: " if "OBJECT" in curve.meta else ""
    n_flagged = np.count_nonzero(np.asarray(curve["flag"]))
    figure.suptitle(f"{name}{len(curve):,} point{'s' * (len(curve) > 1)}, {n_flagged:,} flagged")
    return figure


def _time_axis(curve: Any) -> tuple[Array, str]:
    """Return where each point lies along the axis, and the axis's label."""
    # A change of scale may send astropy to the network, and a leap second is nothing to the eye.
    time = curve["time"]
    seconds = ((time.jd1 - time.jd1[0]) + (time.jd2 - time.jd2[0])) * 86400
    unit, length = time_unit(np.ptp(seconds))
    first, unknown = time[seconds.argmin()], "unknown zone" in curve.meta.get("EMTIMSRC", "")
    zone = "(unknown zone)" if unknown else time.scale.upper()
    return (seconds - seconds.min()) / length, f"{unit} after {first.iso[:23]} {zone}"


def _slices(place: Array, n_slices: int) -> Array:
    """Return the number of the slice of the axis that each point lies in."""
    return ((place - place.min()) / (np.ptp(place) or 1) * (n_slices - 0.5)).astype(int)


def _draw_series(ax: Axes, place: Array, curve: Any, name: str, colour: str) -> None:
    """Draw points, since a line would bridge the gaps. Crowded ones lie behind their means."""
    values = np.asarray(curve[name], float)
    errors = np.asarray(curve[f"{name}_err"]) if f"{name}_err" in curve.colnames else None
    if not (known := np.isfinite(values)).any():
        ax.text(0.5, 0.5, "not measured", ha="center", va="center", transform=ax.transAxes)
        ax.set_yticks([])
        return
    place, values, errors = place[known], values[known], None if errors is None else errors[known]
    style: dict[str, Any] = {"fmt": "o", "markersize": 3, "elinewidth": 0.7, "color": colour}
    if len(values) <= _MOST_BARS:
        ax.errorbar(place, values, errors, **style)
        return
    if len(values) <= _MOST_DOTS:
        ax.plot(place, values, ".", markersize=3.5, color=colour, alpha=0.45, rasterized=True)
    else:
        # The range keeps a flare of one frame in sight, as a choice of points would not.
        starts = edges_of(_slices(place, _SLICES))[:-1]
        low, high = (reduce.reduceat(values, starts) for reduce in (np.minimum, np.maximum))
        ax.vlines(place[starts], low, high, colour, linewidth=0.8, alpha=0.3, capstyle="projecting")
    edges = edges_of(_slices(place, _MEANS))

    def mean(each: Array) -> Array:
        return np.add.reduceat(each, edges[:-1]) / np.diff(edges)

    if errors is None:
        ax.errorbar(mean(place), mean(values), **style)
        return
    label = f"means of about {np.median(np.diff(edges)):,.0f} points, with their errors"
    bars = np.sqrt(mean(errors**2) / np.diff(edges))
    style.update(color="navy", label=label)
    ax.errorbar(mean(place), mean(values), bars, **style)
    ax.set_title(f"The median error of one point is {np.median(errors):.3g}", loc="right", size=9)


def _keep_flagged_points_from_the_scale(ax: Axes, curve: Any, name: str) -> None:
    """A point under thick cloud may lie anywhere, and would squeeze all others into a line."""
    values, errors = (np.asarray(curve[column], float) for column in (name, f"{name}_err"))
    known = np.isfinite(values + errors)
    if not (good := known & (np.asarray(curve["flag"]) == "")).any():
        return
    # A flagged point counts if it is as sharp as the others, like those of an occultation.
    shown = known & (errors <= np.where(good, np.inf, errors[good].max()))
    reach = np.median(errors[good])
    low, high = values[shown].min() - reach, values[shown].max() + reach
    ax.set_ylim(low - _ROOM * (high - low), high + _ROOM * (high - low))


def _draw_drift(ax: Axes, place: Array, curve: Any) -> None:
    for name, colour in ("dx", "C1"), ("dy", "C2"):
        _draw_series(ax, place, curve, name, colour)
        ax.plot([], [], "o", markersize=3, color=colour, label=name)
    if curve.meta.get("EMTRACK") != "followed" and not np.any([curve["dx"], curve["dy"]]):
        ax.text(0.5, 0.8, "the field was not followed", ha="center", transform=ax.transAxes)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small", handlelength=0.5)


def _mark_flags(ax: Axes, place: Array, flux: Array, flags: Array) -> None:
    """Ring the flagged points. Those without a flux are marked along the foot of the panel."""
    slices, flagged = _slices(place, _MEANS if len(place) > _MOST_DOTS else _SLICES), flags != ""
    texts, which = np.unique(flags[flagged], return_inverse=True)
    for kind in sorted({kind for text in texts for kind in text.split("+")}):
        chosen: Mask = flagged.copy()
        chosen[flagged] = np.array([kind in text.split("+") for text in texts])[which]
        own = kind.removeprefix("comparison_")
        style: dict[str, Any] = {
            "marker": _MARKERS.get(own, "o"), "color": "C3" if own == kind else "C4",
            "linestyle": "", "fillstyle": "none", "markersize": 7, "markeredgewidth": 0.8,
        }  # fmt: skip
        seen, unseen = (np.flatnonzero(chosen & (np.isfinite(flux) == has)) for has in (1, 0))
        if chosen.sum() > _MOST_BARS:
            # One mark in each slice shows where they lie, and more would hide the curve.
            seen, unseen = (n[np.unique(slices[n], return_index=True)[1]] for n in (seen, unseen))
        ax.plot(place[seen], flux[seen], label=f"{kind} ({chosen.sum():,})", **style)
        ax.plot(place[unseen], 0.02 + 0 * unseen, transform=ax.get_xaxis_transform(), **style)


def _draw_finder(ax: Axes, finder: Finder) -> None:
    image = NDData(finder.image, mask=~np.isfinite(finder.image))
    title = "the first frame" if finder.n_frames == 1 else f"the first {finder.n_frames} frames"
    picture = draw_image(ax, image, title)
    outer = max((finder.radius, *finder.annulus))
    for n, (x, y) in enumerate(finder.stars):
        colour = "white" if n else "lime"
        for radius, line in (finder.radius, "-"), *((each, "--") for each in finder.annulus):
            ax.add_patch(Circle((x, y), radius, fill=False, color=colour, linestyle=line, lw=0.9))
        top = min(y + outer, len(finder.image) - 0.5)
        lift = 2 if top < _HEADROOM * len(finder.image) - 0.5 else -12
        ax.annotate(
            f"C{n}" if n else "target", (x, top), (0, lift),
            textcoords="offset points", ha="center", color=colour, path_effects=_OUTLINE,
            annotation_clip=False,
        )  # fmt: skip
    # A square round the stars, since small apertures would be lost in a large frame.
    low, high = finder.stars.min(axis=0), finder.stars.max(axis=0)
    size = np.array(finder.image.shape[::-1])
    side = np.minimum((high - low).max() + 2 * _MARGIN * outer, size)
    x, y = np.clip((low + high - side) / 2, -0.5, size - 0.5 - side)
    ax.set(xlim=(x, x + side[0]), ylim=(y, y + side[1]))
    label = "photons per frame above the median"
    draw_colorbar(ax.figure, picture, ax, label, location="bottom")
