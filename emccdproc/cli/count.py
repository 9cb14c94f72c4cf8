"""``emccdproc count``: from frames to an image."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import emccdproc
from emccdproc.cli.run import image_summary, started


def count(arguments: Namespace) -> None:
    """Run ``emccdproc count``."""
    with started(arguments) as run:
        flat, options = run.flat(), {"model": run.model(), "method": arguments.method}
        options.update(run.corrections())
        image = run.step(emccdproc.bayes_photon_count, "counting", flat=flat, **options)
        results: dict[Path, Any] = {arguments.output: image}
        if arguments.diagnostics:
            page = run.step(emccdproc.plot_diagnostics, "checking", **options)
            results[arguments.diagnostics] = page
    if arguments.plot:
        from emccdproc.plotting.images import images_figure

        results[arguments.plot] = images_figure({f"{image.meta['NCOMBINE']} frames": image})
    run.finish(results, image_summary(image))
