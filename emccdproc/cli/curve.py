"""``emccdproc curve``: from frames to a light curve."""

from argparse import Namespace
from typing import Any

import erfa
import numpy as np

import emccdproc
from emccdproc._utils import Array, check_count, check_number, without_warnings
from emccdproc.camera.model import EMCCDModel
from emccdproc.cli.apertures import Apertures, checked_stars
from emccdproc.cli.curve_files import curve_files
from emccdproc.cli.curve_summary import curve_lines
from emccdproc.cli.first_image import first_image
from emccdproc.cli.listing import options_for
from emccdproc.cli.run import Run, selection_of, started
from emccdproc.cli.star_width import star_width
from emccdproc.io.instants import from_text, to_time
from emccdproc.io.provenance import result_cards
from emccdproc.io.selection import Selection
from emccdproc.io.stack import Stack
from emccdproc.io.time_order import in_time_order
from emccdproc.photometry.barycentre import Place, checked_place

_TRACK = {"auto": "auto", "yes": True, "no": False}
#: A shell may hand over thousands of names. Of more than so many, the first and last are recorded.
_MOST_NAMED = 4
#: A finder of so many frames shows a star of a tenth of a photon per frame.
_FINDER_FRAMES = 1000


def curve(arguments: Namespace) -> None:
    """Run ``emccdproc curve``."""
    check_count("--bin-frames", arguments.bin_frames)
    if arguments.cycle is not None:
        check_number("--cycle", arguments.cycle, positive=True)
    start = _start(arguments.start)
    with without_warnings():
        place = checked_place(arguments.coord, arguments.location)
    with started(arguments) as run:
        stars = checked_stars(arguments, run.stack.shape)
        flat, model = run.flat(), run.model()
        # Together, a start and a cycle put the frames on one clock in the order given.
        stack = run.stack if arguments.start and arguments.cycle else in_time_order(run.stack)

        def width() -> float | None:
            with without_warnings():
                return star_width(stack.shifted(arguments.shifts), model, stars)

        apertures = Apertures.sized(stars, arguments.radius, arguments.annulus, stack.shape, width)
        run.say(str(apertures))
        options = run.given(
            "bin_frames", "weights", "method", "shifts", "cycle", "coord", "location"
        )
        options |= run.corrections() | apertures.options()
        options.update(model=model, flat=flat, start=start, track=_TRACK[arguments.track])
        series = run.step(emccdproc.light_curve, "measuring", **options)
    series.meta = _header(run, series.meta | apertures.cards() | _place_cards(place))
    results = curve_files(series, arguments.output)
    if arguments.plot:
        results[arguments.plot] = _figure(series, stack, model, apertures)
    run.finish(results, "\n".join(curve_lines(series)))


def _start(text: str | None) -> Any:
    if text is None:
        return None
    if (instant := from_text(text)) is None:
        raise ValueError(
            f"--start must be a date and a time, such as 2024-05-01T22:30:00.5 in UTC or with a "
            f"zone such as +02:00; got {text!r}."
        )
    return to_time(np.array([instant]))[0]


def _place_cards(place: Place | None) -> dict[str, str]:
    if place is None:
        return {}
    ra, dec = np.degrees(erfa.c2s(place.direction))
    lon, lat, height = erfa.gc2gd(erfa.WGS84, place.site)
    site = f"{np.degrees(lon):.5f},{np.degrees(lat):.5f},{round(height)}"
    return {
        "EMCOORD": f"{ra % 360:.7f} {dec:+.7f}",
        "EMSITE": site if place.site.any() else "the Earth's centre",
    }


def _header(run: Run, cards: dict[str, Any]) -> dict[str, Any]:
    """Return the curve's cards, with those that say what it was made from."""
    arguments, target = run.arguments, run.stack.first.labels.target
    names = list(map(str, arguments.frames))
    inputs = {
        "EMINPUT": " ".join(names if len(names) <= _MOST_NAMED else [names[0], "...", names[-1]]),
        "EMNFILES": len({part.name for part in run.stack.parts}),
        "EMSELECT": options_for(Selection.checked(**selection_of(arguments))) or None,
        "EMMODEL": arguments.model or "none: calibrated on the frames' own sky",
        "EMFLATFN": arguments.flat,
        "EMBINLEN": arguments.bin_frames,
    }
    named = {"OBJECT": target.value} if target else {}
    return {"EMFILE": "curve", **named, **result_cards(cards | inputs)}


def _figure(series: Any, stack: Stack, model: EMCCDModel, apertures: Apertures) -> Any:
    from emccdproc.plotting.light_curve import Finder, curve_figure

    offsets = np.nan_to_num(np.column_stack([np.asarray(series[name]) for name in ("dx", "dy")]))
    n_bins = _still_bins(offsets, np.asarray(series["n_frames"]), apertures.radius)
    n_frames = max(int(np.sum(series["n_frames"][:n_bins])), 1)
    stars = apertures.stars + offsets[:n_bins].mean(axis=0)
    image = first_image(stack, model, n_frames)
    return curve_figure(series, Finder(image, n_frames, stars, apertures.radius, apertures.annulus))


def _still_bins(offsets: Array, n_frames: Array, radius: float) -> int:
    """Return how many first bins show the field in one place, to half an aperture's radius."""
    moved = np.hypot(*(offsets - offsets[0]).T) > radius / 2
    ended = moved | (np.cumsum(n_frames) - n_frames >= _FINDER_FRAMES)
    return int(np.append(ended, True).argmax())
