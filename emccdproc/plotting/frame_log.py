"""The zero, the sky and the gain through a night."""

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from emccdproc._utils import PerFrame

_LABELS = {"zero": "zero\n(ADU)", "sky": "sky\n(photons)", "gain": "gain\n(ADU)"}
_FULL_LABELS = {
    "zero": "zero (ADU)", "sky": "sky (electrons per pixel)", "gain": "gain (ADU per photon)",
}  # fmt: skip
_FLAG_COLOURS = ("C3", "C1", "C4", "C5")
#: The unit of the time axis is the longest of which the frames span at least three.
_UNITS, _LEAST_UNITS = {"hours": 3600, "minutes": 60, "seconds": 1}, 3


def draw_log(ax: Axes, log: Table) -> None:
    """Fill the place of ``ax`` with a strip for each measurement. Bad frames are red lines."""
    ax.set_axis_off()
    ax.set_title("Frame log")
    bad, height = np.asarray(log["frame"][log["flag"] != ""]), 1 / len(_LABELS)
    for row, (name, label) in enumerate(_LABELS.items(), 1):
        strip = ax.inset_axes((0, 1 - row * height, 1, 0.9 * height))
        strip.plot(log["frame"], log[name], linewidth=0.8)
        strip.vlines(bad, 0, 1, "C3", linewidth=0.8, transform=strip.get_xaxis_transform())
        strip.set(ylabel=label, xlim=(-0.5, len(log) - 0.5))
        strip.ticklabel_format(axis="y", useOffset=False)
        strip.tick_params(labelbottom=row == len(_LABELS))
    strip.set_xlabel("frame")


def time_unit(seconds: float) -> tuple[str, int]:
    """Return the name and the seconds of the unit for a time axis that spans so many."""
    unit = next((u for u in _UNITS if seconds >= _LEAST_UNITS * _UNITS[u]), "seconds")
    return unit, _UNITS[unit]


def _time_axis(log: Table) -> tuple[PerFrame, str]:
    """Return where each frame lies along the axis, and the axis's label."""
    if np.any(log["time"].mask):
        return np.asarray(log["frame"]), "frame (the times are not recorded)"
    first = log["time"][log["time"].argmin()]
    seconds = (log["time"].tai - first.tai).sec
    unit, length = time_unit(seconds.max())
    zone = "(unknown zone)" if "unknown zone" in log.meta["EMTIMSRC"] else "UTC"
    return seconds / length, f"{unit} after {first.iso[:23]} {zone}"


def log_figure(log: Table) -> Figure:
    """Draw the log against time, with a line of its flag's colour at each bad frame."""
    figure = Figure(figsize=(9, 7), layout="constrained")
    axes, (place, label) = figure.subplots(len(_FULL_LABELS), sharex=True), _time_axis(log)
    flags = sorted(set(log["flag"]) - {""})
    for ax, name in zip(axes, _FULL_LABELS, strict=True):
        # Points, since a line would bridge the gaps.
        ax.plot(place, log[name], ".", markersize=3, rasterized=True)
        ax.set_ylabel(_FULL_LABELS[name])
        ax.ticklabel_format(useOffset=False)
        if not np.isfinite(log[name]).any():
            ax.text(0.5, 0.5, "could not be measured", ha="center", transform=ax.transAxes)
            ax.set_yticks([])
        for flag, colour in zip(flags, _FLAG_COLOURS, strict=False):
            bad = place[log["flag"] == flag]
            style = {"linewidth": 0.8, "label": f"{flag} ({len(bad)})"}
            ax.vlines(bad, 0, 1, colour, transform=ax.get_xaxis_transform(), **style)
    ends = place.min(), place.max()
    ax.update_datalim([(end, 0) for end in ends], updatey=False)
    ax.set_xlabel(label)
    n_bad = np.count_nonzero(log["flag"])
    figure.suptitle(f"Frame log: {len(log)} frames, {n_bad or 'none'} flagged")
    if flags:
        figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=len(flags))
    return figure
