"""``emccdproc dark-fit``: from darks to a model file."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import emccdproc
from emccdproc.cli.run import started


def dark_fit(arguments: Namespace) -> None:
    """Run ``emccdproc dark-fit``."""
    with started(arguments) as run:
        options = run.given("electrons_per_adu", "dark_current", "lit", "overscan", "skip")
        model = run.step(emccdproc.emccd_dark_fit, "fitting", **options)
    results: dict[Path, Any] = {arguments.output: model}
    if arguments.plot:
        results[arguments.plot] = model.plot()
    run.finish(results, model.summary())
