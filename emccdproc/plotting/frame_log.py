"""The zero, the sky and the gain through a night."""

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes

_LABELS = {"zero": "zero\n(ADU)", "sky": "sky\n(photons)", "gain": "gain\n(ADU)"}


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
