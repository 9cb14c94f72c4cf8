"""Sorting files into groups that belong together, and finding what selects each."""

import glob
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise, takewhile
from pathlib import Path
from typing import Any

from emccdproc.io.belonging import unit_of
from emccdproc.io.dialects import SETTING_KEYS, any_case, lookup
from emccdproc.io.extensions import DETECTOR_KEYS
from emccdproc.io.folders import is_ours, without_copies
from emccdproc.io.labels import FILTER_KEYS, TYPE_KEYS, numbered_stem, plain_target, same_target
from emccdproc.io.parts import NoFramesError, Part
from emccdproc.io.selection import Selection, card_of
from emccdproc.io.sources import Source, describe

#: The cards that may tell groups apart, with those first that say most to an observer.
_LABELS = (*TYPE_KEYS, "OBJECT", *FILTER_KEYS, "POSITION", "SLICE", *DETECTOR_KEYS)
_KEYS = (*_LABELS, *map(str.upper, SETTING_KEYS), "NAXIS1", "NAXIS2")
#: A card with more values than this in one group is a counter or a time, and no label.
_MOST_ALTERNATIVES = 3


@dataclass
class Inventory:
    """What some files hold."""

    groups: list[list[Part]] = field(default_factory=list)
    #: The files that hold no frames of their own, and the errors of those that cannot be read.
    passed_over: list[Path] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)


def inventory(files: Iterable[Path], selection: Selection, frame_rows: int | None) -> Inventory:
    """Read the headers of some files, and group those parts that the user's selection picks."""
    found, picked = Inventory(), set[str]()
    source = Source(frame_rows, enough=lambda part: not _may_be_amplifier(part))

    def parts() -> Iterator[Part]:
        for path in files:
            try:
                held = source.in_file(path)
            except (ValueError, OSError) as error:
                found.errors.append(str(error))
                continue
            frames = [p for p in held if not isinstance(p, NoFramesError) and not is_ours(p)]
            if not frames or any(map(selection.picks, frames)):
                picked.add(str(path))
            yield from filter(selection.picks, frames)

    # By all that a group's parts share, with their target's name; and the last group without it.
    by_name: dict[Any, list[Part]] = {}
    latest: dict[Any, list[Part]] = {}
    for part in without_copies(parts()):
        traits, target = _traits(describe(part)), part.labels.target
        group = by_name.get(name := (traits, target and plain_target(target.value)))
        if group is None and traits in latest and _same_target(latest[traits][-1], part):
            group = latest[traits]
        if group is None:
            found.groups.append(group := [])
        by_name[name] = latest[traits] = group
        group.append(_with_few_cards(part, selection))
    grouped = {part.plain_name for group in found.groups for part in group}
    found.passed_over = sorted(map(Path, picked - grouped))
    return found


def _may_be_amplifier(part: Part) -> bool:
    return any(key in part.header for key in ("EXTNAME", *DETECTOR_KEYS))


def _traits(part: Part) -> tuple[Any, ...]:
    """Return all that the parts of a group share exactly. Their exposures may differ."""
    labels, info, view = part.labels, part.info, tuple(sorted(part.view.items()))
    camera = part.shape, unit_of(part), info.settings, info.processing, info.subtracted
    return labels.kind, labels.filters, labels.target is None, view, *camera


def _same_target(first: Part, second: Part) -> bool:
    ours, theirs = first.labels.target, second.labels.target
    return ours is None or theirs is None or same_target(ours.value, theirs.value)


def _with_few_cards(part: Part, selection: Selection) -> Part:
    header = any_case(part.header)
    part.header = {key: lookup(header, key) for key in (*_KEYS, *selection.cards) if key in header}
    return part


def _values(group: list[Part], key: str) -> list[str] | None:
    """Return the values or the pattern that a card has in a group."""
    cards = dict.fromkeys(card_of(part, key) for part in group)
    values = list(dict.fromkeys("" if card is None else str(card).strip() for card in cards))
    if key == "FRAME" and group[0].labels.kind_card != (key, values[0]):
        return None
    if key == "OBJECT" and len(values) > 1:
        stems = {numbered_stem(*pair) for pair in pairwise(values)}
        if len(stems) == 1 and (stem := stems.pop()):
            return [glob.escape(stem) + "*"]
    return values if len(values) <= _MOST_ALTERNATIVES else None


def _shared_start(names: list[str]) -> str:
    pairs = zip(min(names), max(names), strict=False)
    return "".join(first for first, _ in takewhile(lambda pair: pair[0] == pair[1], pairs))


def _names(group: list[Part], others: list[Part]) -> list[str]:
    """Return a pattern that matches only a group's files, or else their names."""
    names = list(dict.fromkeys(card_of(part, "FILE") for part in group))
    start = _shared_start(names).rstrip("0123456789")
    end = _shared_start([name[len(start) :][::-1] for name in names])[::-1].lstrip("0123456789")
    pattern = [f"{glob.escape(start)}*{glob.escape(end)}"]
    if len(names) > 1 and not any(map(Selection({"FILE": pattern}).has_cards, others)):
        return pattern
    return names


def selection_for(group: list[Part], groups: list[list[Part]], given: Selection) -> Selection:
    """Return a selection that picks one of the groups, which the ``given`` one has picked."""
    others = [part for each in groups if each is not group for part in each]
    cards, channel, kind = dict(given.cards), given.channel, group[0].labels.kind_card
    if "channel" in group[0].view:
        numbers, names = ({getattr(p, key) for p in group} for key in ("channel", "channel_name"))
        if len(numbers) == 1 or (len(names) == 1 and None not in names):
            channel = (numbers if len(numbers) == 1 else names).pop()
    # Files with other channels can stay. One without channels must not be asked for this one.
    picking = Selection({}, channel)
    others = [part for part in others if picking.picks(part) or "channel" not in part.view]
    if kind is not None and kind.key == "FILE" and "FILE" not in cards:
        by_name = Selection({"FILE": [kind.value]})
        if len(left := list(filter(by_name.has_cards, others))) < len(others):
            cards["FILE"], others = [kind.value], left
    present = {key for part in group for key in part.header}
    # One file is more simply named than described.
    keys = _KEYS if group[0].name != group[-1].name else (*_LABELS, "FILE", *_KEYS)
    for key in sorted(keys, key=lambda key: key not in {*present, "NAXIS1", "NAXIS2", "FILE"}):
        # The type is named even where it is not needed, since more files may come.
        wanted = kind is not None and key == kind.key != "FILE" and len(groups) > 1
        if (others or wanted) and (values := _values(group, key)):
            left = list(filter(Selection({key: values}).has_cards, others))
            if wanted or len(left) < len(others):
                cards[key], others = values, left
    if others:
        cards["FILE"] = _names(group, others)
    return Selection(cards, channel)
