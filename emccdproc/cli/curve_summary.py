"""What ``emccdproc curve`` prints about a light curve."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from emccdproc.cli.listing import counted


def _scatter(curve: Any) -> str:
    name = "relative_flux" if "relative_flux" in curve.colnames else "flux"
    flux, error = (np.asarray(curve[column], float) for column in (name, f"{name}_err"))
    known = np.isfinite(flux) & (error > 0)
    if not known.any():
        return "No point has a flux."
    # Flagged points count only where there are hardly any others.
    clean = known & (np.asarray(curve["flag"]) == "")
    used = clean if clean.sum() > 1 else known
    flux, error = flux[used], error[used]
    unit = " electrons per point" if name == "flux" else ""
    text = f"Mean {name.replace('_', ' ')} {flux.mean():.5g}{unit}"
    text += ", without the flagged points" * bool(used.sum() < known.sum())
    stated = np.sqrt(np.mean(error**2))
    if len(flux) < 2:
        return f"{text}, with an error of {stated:.3g}."
    # The steps between neighbours show the noise even if the star varies.
    steps = np.sqrt(np.mean(np.diff(flux) ** 2) / 2)
    return (
        f"{text}. Scatter {flux.std(ddof=1):.3g} in all, and {steps:.3g} from point to point, "
        f"which is {steps / stated:.2f} times the stated errors."
    )


def _motion(curve: Any) -> str:
    x, y = (np.asarray(curve[name], float) for name in ("dx", "dy"))
    x, y = (np.fmax.reduce(each) - np.fmin.reduce(each) for each in (x, y))
    far = f"over {x:.1f} pixels in x and {y:.1f} in y"
    if curve.meta["EMTRACK"] == "followed":
        return f"The field was followed {far}."
    if x or y:
        return f"The apertures moved only with the WCS, {far}."
    if curve.meta["EMTRACK"] == "off":
        return "The field was not followed."
    return "No given star was clearly seen to move, so the field was not followed."


def _flags(curve: Any) -> str:
    flags = np.asarray(curve["flag"])
    kinds: Counter[str] = Counter()
    for flag, n in zip(*np.unique(flags[flags != ""], return_counts=True), strict=True):
        kinds.update(dict.fromkeys(str(flag).split("+"), int(n)))
    if not kinds:
        return "No point is flagged."
    listed = ", ".join(f"{kind} {n}" for kind, n in kinds.most_common())
    return f"{counted(int(np.count_nonzero(flags)), 'point')} flagged: {listed}."


def curve_lines(curve: Any) -> Iterator[str]:
    """Yield the summary of a light curve."""
    frames = counted(int(np.sum(curve["n_frames"])), "frame")
    yield f"{counted(len(curve), 'point')} from {frames}. {_flags(curve)}"
    yield _scatter(curve)
    yield _motion(curve)
