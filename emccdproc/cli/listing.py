"""What ``emccdproc inspect`` prints about groups of files and about a frame log."""

import re
import shlex
from collections.abc import Iterator

import numpy as np
from astropy.table import Table

from emccdproc.calibration.bad_frames import FLAGS, describe, runs_of
from emccdproc.io.gaps import find_gaps
from emccdproc.io.groups import Inventory, selection_for
from emccdproc.io.instants import SECOND, to_text
from emccdproc.io.parts import Part
from emccdproc.io.placing import Placer, dither_of
from emccdproc.io.selection import Selection, card_of
from emccdproc.io.span import Span

_MOST_NAMED, _MOST_GROUPS = 4, 200
#: Double quotes work in every shell, those of Windows too, around text that has none of these.
_EXPANDED_IN_QUOTES = re.compile(r'[$`\\"!%]')
_MEASURED = {"zero": "ADU", "sky": "electrons per pixel", "gain": "ADU per photon"}


def counted(n: int, noun: str) -> str:
    return f"{n} {noun}{'s' * (n != 1)}"


def _some(texts: list[str]) -> str:
    return ", ".join(texts) if len(texts) <= _MOST_NAMED else f"{texts[0]} to {texts[-1]}"


def _quoted(text: str) -> str:
    text = "".join(c if c.isprintable() else "?" for c in text)
    quoted = shlex.quote(text)
    return quoted if quoted == text or _EXPANDED_IN_QUOTES.search(text) else f'"{text}"'


def options_for(selection: Selection) -> str:
    """Return a selection as it is typed."""
    pairs = (f"{key}={value}" for key, values in selection.cards.items() for value in values)
    options = [f"--select {_quoted(pair)}" for pair in pairs]
    if selection.channel is not None:
        options.append(f"--channel {_quoted(str(selection.channel))}")
    return " ".join(options)


def _duration(seconds: float) -> str:
    for unit, length in ("h", 3600), ("min", 60):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.4g} s"


def _time_span(group: list[Part]) -> str:
    timed = [part for part in group if part.times is not None]
    if not timed:
        starts = [part.clock.origin for part in group if part.clock and part.clock.origin]
        return f"from {to_text(min(starts), 3)}, at an unknown rate" if starts else "not recorded"
    times = np.concatenate([np.asarray(part.times) for part in timed])
    exposures = np.repeat([p.info.exposure or 0.0 for p in timed], [p.n_frames for p in timed])
    span = Span.of(times, exposures)
    assert span is not None
    (day, start), (last_day, end) = (to_text(t, 3).split("T") for t in (span.start, span.end))
    known = all(part.clock and part.clock.zone_known for part in timed)
    zone, length = "UTC" if known else "in an unknown zone", (span.end - span.start) / SECOND
    end = end if last_day == day else f"{last_day} {end}"
    text = f"{day} {start} to {end} {zone} ({_duration(length)})"
    untimed = len(group) - len(timed)
    return f"{text}; not recorded in {counted(untimed, 'file')}" if untimed else text


def _title(group: list[Part], n_files: int) -> str:
    labels, (height, width) = group[0].labels, group[0].shape
    by_name = labels.kind_card is not None and labels.kind_card.key == "FILE"
    title = [(labels.kind or "unknown type") + ", by its name" * by_name]
    if labels.target:
        title.append(_some(list({p.labels.target.value: 0 for p in group if p.labels.target})))
    title += [f"filter {label.value}" for label in labels.filters]
    title += [f"{name.lower()} {value}" for name, value in group[0].view.items()]
    frames = counted(sum(part.n_frames for part in group), "frame")
    return (
        f"{', '.join(title)}: {frames} of {width} x {height} pixels in {counted(n_files, 'file')}"
    )


def _details(group: list[Part], names: list[str]) -> Iterator[tuple[str, str]]:
    yield "files", _some(names)
    exposures = sorted({part.info.exposure for part in group if part.info.exposure is not None})
    yield "exposure", _some([f"{seconds:g} s" for seconds in exposures]) or "not recorded"
    info = group[0].info
    yield "settings", ", ".join(" ".join(setting) for setting in info.settings) or "not recorded"
    yield "time", _time_span(group)
    clocks = (part.clock for part in group if part.clock)
    if doubt := next(filter(None, (c.start_doubt or c.cycle_doubt for c in clocks)), None):
        yield "doubt", f"a file {doubt}"
    if off := max(map(dither_of, group)):
        yield "dithered", f"by up to {off:.3g} pixels; count with --shifts wcs"
    if info.processing:
        yield "spoilt", f"{info.processing}, so they cannot be counted"
    if cut := list({card_of(part, "FILE"): 0 for part in group if part.promised}):
        yield "cut short", f"{_some(cut)}; copy again, or pass --partial"


def inventory_lines(found: Inventory, given: Selection) -> Iterator[str]:
    """Yield the listing of the groups in one folder."""
    for number, group in enumerate(found.groups[:_MOST_GROUPS], 1):
        placer, names = Placer(), list({card_of(part, "FILE"): 0 for part in group})
        group[:] = [placer.place(part) if part.n_frames else part for part in group]
        yield f"{number}. {_title(group, len(names))}"
        for label, text in _details(group, names):
            yield f"   {label:10}{text}"
        if options := options_for(selection_for(group, found.groups, given)):
            yield f"   {'pick with':10}{options}"
    if more := len(found.groups[_MOST_GROUPS:]):
        yield f"There are {more} more groups. Narrow the list with --select."
    if names := [path.name for path in found.passed_over]:
        yield f"Passed over as results, tables or copies: {_some(names)}"
    yield from (f"Unreadable: {error}" for error in found.errors)
    if found.errors and found.groups:
        yield "Move unreadable files out of the folder, since other commands stop at them."


def log_lines(log: Table) -> Iterator[str]:
    """Yield the summary of a frame log."""
    for name, unit in _MEASURED.items():
        values = np.asarray(log[name])[np.isfinite(log[name])]
        if values.size:
            low, middle, high = np.percentile(values, [0, 50, 100])
            spread = (
                f", from {low:.4g} to {high:.4g}" if f"{low:.4g}" != f"{high:.4g}" else ", steady"
            )
            yield f"   {name:10}{middle:.4g} {unit}{spread}"
        else:
            yield f"   {name:10}could not be measured"
    if (time := log["time"][~log["time"].mask].tai).size > 1:
        order = np.argsort(seconds := np.asarray((time - time[0]).sec))
        steps, exposures = np.diff(seconds[order]), np.asarray(log["exposure"])[~log["time"].mask]
        usual, gaps = np.median(steps), steps[find_gaps(steps, exposures[order])]
        longest = f" of up to {_duration(gaps.max())}" if gaps.size else ""
        yield f"   {'cycle':10}{usual:.4g} s, with {counted(gaps.size, 'gap')}{longest}"
    flags = np.array([FLAGS.index(flag) for flag in log["flag"]])
    runs = runs_of(np.asarray(log["frame"]), flags)
    bad = f"{counted(int(np.count_nonzero(flags)), 'frame')}, counted from 0: {describe(runs)}"
    yield f"   {'flagged':10}{bad if len(runs) else 'none'}"
