"""``emccdproc count``: from frames to an image."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import emccdproc
from emccdproc import bayes_photon_count
from emccdproc.cli.run import image_summary, started


def count(arguments: Namespace) -> None:
    """Run ``emccdproc count``."""
    with started(arguments) as run:
        flat, shared = run.flat(), {"model": run.model(), **run.corrections()}
        shared |= run.given("shifts")
        image = run.step(bayes_photon_count, "counting", flat=flat, **run.given("method"), **shared)
        results: dict[Path, Any] = {arguments.output: image}
        if arguments.diagnostics:
            # The page checks the model, so it draws the default method, which has no bias.
            page = run.step(emccdproc.plot_diagnostics, "checking", **shared)
            results[arguments.diagnostics] = page
    if arguments.plot:
        from emccdproc.plotting.images import images_figure

        results[arguments.plot] = images_figure({f"{image.meta['NCOMBINE']} frames": image})
    run.finish(results, image_summary(image))
