"""``emccdproc count``: from frames to an image."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import emccdproc
from emccdproc.cli.run import image_summary, started


def count(arguments: Namespace) -> None:
    """Run ``emccdproc count``."""
    with started(arguments) as run:
        flat, model = run.flat(), run.model()
        options = {"method": arguments.method, **run.corrections()}
        image = emccdproc.bayes_photon_count(
            run.stack, model, flat=flat, **options, **run.running("counting")
        )
        results: dict[Path, Any] = {arguments.output: image}
        if arguments.diagnostics:
            results[arguments.diagnostics] = emccdproc.plot_diagnostics(
                model, run.stack, **run.corrections(), **run.running("checking")
            )
    if arguments.plot:
        from emccdproc.plotting.images import images_figure

        results[arguments.plot] = images_figure({f"{image.meta['NCOMBINE']} frames": image})
    run.finish(results, image_summary(image))
