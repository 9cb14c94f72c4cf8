"""Picking frames by their headers and by their channel."""

import fnmatch
import math
import numbers
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Self

from emccdproc.io.dialects import any_case, lookup, number
from emccdproc.io.labels import TYPE_KEYS
from emccdproc.io.parts import Part

#: The value that matches everything, and so says that frames may differ in it.
ANY = "*"
_MOST_LISTED = 8
_TRUTH = {True: ("t", "true"), False: ("f", "false")}


def card_of(part: Part, key: str) -> Any:
    """Return what `Selection` compares for an upper-case key, or None."""
    if key == "FILE":
        return os.path.basename(part.plain_name)
    if key in ("NAXIS1", "NAXIS2"):
        return part.shape[key == "NAXIS1"]
    return lookup(any_case(part.header), key)


def matches(value: Any, wanted: Any) -> bool:
    """Tell whether a card's value, or None for a missing card, is what a user has asked for."""
    text, pattern = ("" if v is None else str(v).strip().casefold() for v in (value, wanted))
    if text == pattern or (isinstance(value, bool) and pattern in _TRUTH[value]):
        return True
    ours, theirs = number(value), number(wanted)
    if ours is not None and theirs is not None:
        # Cameras keep their settings in single precision, and write 0.0199999996 for 0.02.
        return math.isclose(ours, theirs, rel_tol=0 if ours.is_integer() else 1e-6)
    return fnmatch.fnmatchcase(text, pattern)


@dataclass(frozen=True)
class Selection:
    """The values that each card may have, and the channel."""

    cards: dict[str, list[Any]]
    channel: int | str | None = None

    @classmethod
    def checked(cls, select: Any = None, channel: Any = None) -> Self:
        """Return the user's ``select`` and ``channel``."""
        if select is not None and not isinstance(select, Mapping):
            raise ValueError(
                f"select must be a dict such as {{'imagetyp': 'dark'}}, got {select!r}."
            )
        whole = isinstance(channel, numbers.Integral) and not isinstance(channel, bool)
        if whole or (isinstance(channel, str) and channel.strip().isdecimal()):
            channel = int(channel)
        elif channel is not None and not isinstance(channel, str):
            raise ValueError(f"channel must be a number from 0 or a name, got {channel!r}.")
        cards = {
            str(key).strip().upper(): list(v) if isinstance(v, list | tuple | set) else [v]
            for key, v in (select or {}).items()
        }
        return cls(cards, channel)

    def __bool__(self) -> bool:
        return bool(self.cards) or self.channel is not None

    @property
    def accepted(self) -> list[str]:
        """The keys in which the frames may differ, since any value was asked for."""
        values = {**self.cards, "channel": [self.channel]}
        return [key for key, wanted in values.items() if wanted == [ANY]]

    def has_cards(self, part: Part) -> bool:
        """Tell whether a part's header matches."""
        return all(
            any(matches(card_of(part, key), wanted) for wanted in values)
            for key, values in self.cards.items()
        )

    def has_name(self, name: str) -> bool:
        """Tell whether a file of this name may be picked."""
        return any(matches(name, wanted) for wanted in self.cards.get("FILE", [ANY]))

    def rejects_file(self, part: Part) -> bool:
        """Tell whether a part has the wrong name, type or target, which hold for its whole file."""
        keys = self.cards.keys() & {"FILE", "OBJECT", *TYPE_KEYS}
        return not Selection({key: self.cards[key] for key in keys}).has_cards(part)

    def _has_channel(self, part: Part) -> bool:
        if isinstance(self.channel, str):
            return matches(part.channel_name, self.channel)
        return self.channel in (None, part.channel)

    def picks(self, part: Part) -> bool:
        """Tell whether a part has both the cards and the channel."""
        return self.has_cards(part) and self._has_channel(part)

    def among(self, parts: Iterable[Part]) -> Iterator[Part]:
        """Yield the parts that are picked, and raise with what there is if none are."""
        seen: dict[str, dict[str, None]] = {key: {} for key in (*self.cards, "channel")}
        found = False
        for part in self._in_channel(self._with_cards(parts, seen), seen["channel"]):
            found = True
            yield part
        if not found and any(seen.values()):
            listed = [f"{key} is {_listed(values)}" for key, values in seen.items() if values]
            raise ValueError(
                f"No frames match the selection. In the others, {'; '.join(listed)}. "
                "'emccdproc inspect' gives the --select for each group in a folder."
            )

    def _with_cards(self, parts: Iterable[Part], seen: dict[str, Any]) -> Iterator[Part]:
        for part in parts:
            if part.described and self:
                raise ValueError(
                    "These frames are open already. Select among the files themselves."
                )
            if self.has_cards(part):
                yield part
                continue
            for key in (key for key in self.cards if len(seen[key]) <= _MOST_LISTED):
                value = card_of(part, key)
                seen[key]["missing" if value is None else repr(value)] = None

    def _in_channel(self, parts: Iterable[Part], seen: dict[str, None]) -> Iterator[Part]:
        if self.channel is None:
            yield from parts
            return
        for name, in_file in groupby(parts, lambda part: part.name):
            every = list(in_file)
            if picked := [part for part in every if self._has_channel(part)]:
                yield from picked
                continue
            held = {
                f"{p.channel}{f' ({p.channel_name})' * bool(p.channel_name)}": None for p in every
            }
            # Files of other channels are passed over. With any other, frames would be lost.
            if "channel" not in every[0].view:
                raise ValueError(
                    f"{name} has no frames in channel {self.channel!r}, only in {_listed(held)}. "
                    "Pick one of these, or leave the file out."
                )
            seen.update(held)


def _listed(values: Iterable[str]) -> str:
    values = list(values)
    return " or ".join(values[:_MOST_LISTED]) + " and more" * (len(values) > _MOST_LISTED)
