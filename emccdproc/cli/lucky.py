"""``emccdproc lucky``: from frames to a lucky stack."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from emccdproc import lucky_stack, select_frames
from emccdproc.cli.run import image_summary, started
from emccdproc.lucky.table import check_keep, checked_table


def parsed_guide(text: str | None) -> Any:
    """Return ``--guide`` as the steps take it."""
    if text is None or "[" in text:
        return text
    try:
        x, y = map(float, text.split(","))
    except ValueError:
        raise ValueError(
            f"--guide must be X,Y or a section like [1:64,1:64], got {text!r}."
        ) from None
    return x, y


def lucky(arguments: Namespace) -> None:
    """Run ``emccdproc lucky``."""
    guide = parsed_guide(arguments.guide)
    keep = None if arguments.keep is None else check_keep(arguments.keep)
    with started(arguments) as run:
        plain = arguments.model is None and arguments.method == "proportional"
        flat, options = run.flat(), {"model": None if plain else run.model(), **run.corrections()}
        if arguments.table is None:
            guiding = run.given("keep", "align", "quality", "core_fwhm") | {"guide": guide}
            table = run.step(select_frames, "measuring", **guiding, **options)
        else:
            table = checked_table(arguments.table, run.stack, keep)
        options.update(method=arguments.method, flat=flat)
        image = run.step(lucky_stack, "stacking", table=table, **run.given("upsample"), **options)
        results: dict[Path, Any] = {arguments.output: image}
        if arguments.plot:
            from emccdproc.plotting.images import lucky_figure

            still = table.copy()
            still["dy"], still["dx"], still["kept"] = 0.0, 0.0, True
            long = run.step(lucky_stack, "long exposure", table=still, **options)
            results[arguments.plot] = lucky_figure(long, image, table)
    if arguments.save_table:
        results[arguments.save_table] = table
    guided = f"Guided by: {kind}. " if (kind := image.meta.get("EMALIGN")) else ""
    run.finish(results, guided + image_summary(image))
