"""What the observer has called some frames: their type, their filter and their target."""

import re
from itertools import chain
from typing import NamedTuple

from emccdproc._utils import Header
from emccdproc.io.dialects import lookup
from emccdproc.io.fits_cards import from_cards

# INDI writes the type in FRAME, where Andor has a time.
TYPE_KEYS = ("IMAGETYP", "OBSTYPE", "FRAMETYP", "EXPTYPE", "FRAME")
FILTER_KEYS = ("FILTER", "FILTNAME", "FILTER1", "FILTER2")
UNLIT = ("dark", "bias")
# In this order, since a "dark flat" is a dark and a "twilight flat" no light frame.
KINDS = {
    "dark": re.compile("dark"),
    "bias": re.compile("bias|zero|offset"),
    "flat": re.compile("flat"),
    "light": re.compile("light|obj|sci|target|standard|std|sky"),
}
_NO_TYPE = ("none", "unknown", "undefined", "na", "n/a")
_TYPE_AS_TARGET = re.compile(r"(dark|bias|zero|(dome|sky)?[ _-]?flat)s?([_-].*| *\d.*)?")
_TYPE_IN_NAME = re.compile(r"(?<![a-z])(dark|bias|flat)(?:s|es)?(?![a-z])")
_NUMBERED = re.compile(r"(.+?)([_. #-]+)(\d+)")
#: The name of a catalogue, after which a number is the object's and no counter.
_CATALOGUE = re.compile(r"[a-z]{1,3}|.*dr\d")
#: A counter has at least so many digits, and moves by no more than this even if files are missing.
_COUNTER_DIGITS, _COUNTER_STEP = 3, 10


class Label(NamedTuple):
    """A card's key, and its value as text."""

    key: str
    value: str


class Labels(NamedTuple):
    """The labels of one header."""

    #: "dark", "bias", "flat", "light" or the header's own word, and the card that says so.
    kind: str | None = None
    kind_card: Label | None = None
    filters: tuple[Label, ...] = ()
    target: Label | None = None


_KEYS = (*TYPE_KEYS, *FILTER_KEYS, "OBJECT")


@from_cards(_KEYS)
def labels_of(header: Header) -> Labels:
    """Return what a header calls its frames."""
    values = ((key, lookup(header, key)) for key in _KEYS if header and key in header)
    cards = [Label(key, str(value).strip()) for key, value in values if value is not None]
    target = next((card for card in cards if card.key == "OBJECT"), None)
    typed = [card for card in cards if card.key in TYPE_KEYS]
    # Programs without a card for the type leave observers only the name of the target.
    if target and _TYPE_AS_TARGET.fullmatch(target.value.lower()):
        typed.append(target)
    kinds = ((kind, c) for c in typed for kind in KINDS if KINDS[kind].search(c.value.lower()))
    named = (c for c in typed if c.key != "FRAME" and c.value.lower() not in _NO_TYPE)
    kind, card = next(chain(kinds, ((c.value.lower(), c) for c in named)), (None, None))
    if kind is None and target and target.value.lower() not in _NO_TYPE:
        kind, card = "light", target
    # With the shutter closed, it does not matter what the telescope and the filters were doing.
    if kind in UNLIT:
        return Labels(kind, card)
    filters = tuple(card for card in cards if card.key in FILTER_KEYS)
    return Labels(kind, card, filters, None if kind == "flat" else target)


def with_kind_of_name(labels: Labels, name: str) -> Labels:
    """Take the type from a file's name. Many programs, Solis among them, have no card for it."""
    # The name of the last target often stays in the header of the darks.
    stated = labels.kind_card not in (None, labels.target)
    if stated or (word := _TYPE_IN_NAME.search(name.lower())) is None:
        return labels
    return labels._replace(kind=word[1], kind_card=Label("FILE", f"*{word[1]}*"))


def numbered_stem(first: str, second: str) -> str | None:
    """Return what two names share if they differ only in a counter, as M31_001 and M31_002 do."""
    ours, theirs = (_NUMBERED.fullmatch(name.casefold()) for name in (first, second))
    if not ours or not theirs or ours.group(1, 2) != theirs.group(1, 2):
        return None
    stem, separator, digits = ours.groups()
    numbered_already = any(map(str.isdigit, stem)) and " " not in separator
    padded = "0" in (digits[0], theirs[3][0]) or (
        numbered_already and len(digits) >= _COUNTER_DIGITS
    )
    counts = padded and abs(int(digits) - int(theirs[3])) <= _COUNTER_STEP
    counts |= numbered_already and separator == "_"
    return first[: ours.start(3)] if counts and not _CATALOGUE.fullmatch(stem) else None


def plain_target(name: str) -> str:
    """Return a target's name without the case and the spaces in which observers differ."""
    return re.sub(r"[\s_]", "", name.casefold())


def same_target(first: str, second: str) -> bool:
    """Tell whether two names are of one target, whatever their case, spaces and counters."""
    return plain_target(first) == plain_target(second) or numbered_stem(first, second) is not None
