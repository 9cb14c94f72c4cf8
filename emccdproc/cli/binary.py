"""``emccdproc binary``: from frames to a double star's separation, angle and contrast."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from emccdproc import BinaryFit, EMCCDModel, fit_binary
from emccdproc.cli.lucky import parsed_guide
from emccdproc.cli.run import started

#: The summary quotes the limit at so many separations.
_QUOTED = 4


def binary(arguments: Namespace) -> None:
    """Run ``emccdproc binary``."""
    guide = parsed_guide(arguments.guide)
    with started(arguments) as run:
        # The fringes need no gain, so frames without a model are not calibrated on their sky.
        model = None if arguments.model is None else EMCCDModel.read(arguments.model)
        options = run.given("pixel_scale", "max_separation") | run.corrections()
        fit = run.step(fit_binary, "measuring", model=model, guide=guide, **options)
    results: dict[Path, Any] = {}
    if arguments.output:
        results[arguments.output] = fit.to_table()
    if arguments.contrast:
        results[arguments.contrast] = fit.contrast_curve()
    if arguments.plot:
        results[arguments.plot] = fit.plot()
    run.finish(results, f"{fit}\n{_limits(fit)}")


def _limits(fit: BinaryFit) -> str:
    curve = fit.contrast_curve()
    rows = curve[[(n + 1) * (len(curve) - 1) // (_QUOTED + 1) for n in range(_QUOTED)]]
    quoted = ", ".join(f"{row['delta_mag']:.1f} mag at {row['separation']:.3g}" for row in rows)
    which = "a further companion" if fit.detected else "a companion"
    return f"Limits at 5 sigma on {which}: {quoted} {curve['separation'].unit}."
