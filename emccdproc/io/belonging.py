"""Which frames may be in one stack, and which only with a warning."""

from collections.abc import Collection

import astropy.units as u

from emccdproc._utils import warn
from emccdproc.io.dialects import differences, means_adu
from emccdproc.io.labels import KINDS, UNLIT, same_target
from emccdproc.io.parts import Part

_SEE_GROUPS = "'emccdproc inspect' lists the groups in a folder."


class WrongUnitError(u.UnitsError, ValueError):  # type: ignore[misc]
    """Astropy's error is not a ValueError in all its versions."""


def unit_of(part: Part) -> u.UnitBase:
    """Return the frames' unit, with the many names of the camera's counts as adu."""
    if means_adu(part.unit):
        return u.adu
    aliases = {"e-": "electron", "electrons": "electron", "photons": "photon"}
    if isinstance(part.unit, str):
        return u.Unit(aliases.get(part.unit.strip().lower(), part.unit), parse_strict="silent")
    return part.unit


def check_alike(first: Part, part: Part) -> None:
    """Raise if two parts cannot be in one stack."""
    if part.shape != first.shape:
        raise ValueError(
            f"{part.name} has frames of shape {part.shape}, but {first.name} has "
            f"{first.shape}. Pass frames of one shape at a time. {_SEE_GROUPS}"
        )
    if part.unit is not first.unit and unit_of(part) != unit_of(first):
        raise WrongUnitError(
            f"{part.name} is in '{unit_of(part)}', but {first.name} is in "
            f"'{unit_of(first)}'. Pass frames in one unit."
        )
    ours, theirs = part.info, first.info
    if (ours.processing, ours.subtracted) != (theirs.processing, theirs.subtracted):
        raise ValueError(
            f"{part.name} and {first.name} have been processed differently, their headers "
            f"say ({ours.processing or theirs.processing or 'a bias is off only one'}). Leave out "
            "the odd file: it may be a master or an earlier result."
        )


def _selecting(key: str, value: object) -> str:
    return f"open_frames(..., select={{{key!r}: {value!r}}}) or --select '{key}={value}'"


class Company:
    """
    What the parts of a stack have been so far. Each new one is compared with all of it.

    The user has asked for any value of the ``accepted`` keys, so these may differ.
    """

    def __init__(self, accepted: Collection[str] = ()) -> None:
        self._accepted, self._warned = {key.upper() for key in accepted}, set[str]()
        self._first: Part | None = None
        self._last: tuple[object, ...] = ()
        #: The first part of each kind, the first with each view and setting, and the last with each
        #: label, since a counter in a name moves on.
        self._kinds: dict[str | None, Part] = {}
        self._views: dict[str, Part] = {}
        self._settings: dict[str, tuple[str, Part]] = {}
        self._labels: dict[str, tuple[str, Part]] = {}

    def admit(self, part: Part) -> None:
        """Raise if a part does not belong with those before it, and warn if it may not."""
        self._first = self._first or part
        if news := (state := (part.view, part.labels, part.info.settings)) != self._last:
            self._check_view(part)
            self.check_labels(part)
        check_alike(self._first, part)
        if news:
            self._check_settings(part)
        self._last = state

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned | self._accepted:
            self._warned.add(topic)
            warn(message)

    def _check_view(self, part: Part) -> None:
        for name, value in part.view.items():
            other = self._views.setdefault(name, part)
            if value == (known := other.view[name]) or name.upper() in self._accepted:
                continue
            where = f"{part.name} holds"
            if other.name != part.name:
                where = f"{other.name} and {part.name} hold"
            if name != "channel":
                raise ValueError(
                    f"{where} more than one {name.lower()} ({known} and {value}), which would be "
                    f"added as if they were one series. Pick one, with {_selecting(name, known)}."
                )
            picks = [_channel(each) for each in (other, part)]
            raise ValueError(
                f"{where} more than one channel or amplifier ({' and '.join(map(repr, picks))}), "
                "which would be added as if they were one series. Pick one, with "
                f"open_frames(..., channel={picks[0]!r}) or --channel {picks[0]}. If they are "
                "one series after all, give '*'."
            )

    def check_labels(self, part: Part) -> None:
        """Raise if a part is of another type than those before it, and warn of other labels."""
        # Bias frames are darks of no exposure.
        kind = "dark" if part.labels.kind in UNLIT else part.labels.kind
        for other_kind, other in self._kinds.items():
            if other_kind != kind:
                self._check_kinds(other, part)
        self._kinds.setdefault(kind, part)
        for key, value in (*part.labels.filters, *filter(None, [part.labels.target])):
            known, other = self._labels.get(key, (value, part))
            self._labels[key] = value, part
            # The case matters in a filter: r is not R.
            if known != value and not (key == "OBJECT" and same_target(known, value)):
                card = ("FILE", "...") if known.casefold() == value.casefold() else (key, known)
                self._warn_once(
                    key,
                    f"{other.name} has {key} = {known!r}, but {part.name} has {value!r}, and they "
                    f"are taken together. Pick one, with {_selecting(*card)}. {_SEE_GROUPS}",
                )

    def _check_kinds(self, other: Part, part: Part) -> None:
        kinds = {other.labels.kind, part.labels.kind}
        lights_first = sorted((other.labels, part.labels), key=lambda each: each.kind != "light")
        cards = [labels.kind_card for labels in lights_first if labels.kind_card]
        if any(card.key in self._accepted for card in cards):
            return
        # Frames that say nothing are most likely lights.
        if None in kinds and not kinds & {*UNLIT, "flat"}:
            return
        message = (
            f"{other.name} {_type_of(other)}, but {part.name} {_type_of(part)}. Pick frames of one "
            f"type, with {_selecting(*cards[0])}. {_SEE_GROUPS}"
        )
        # A file's name is only a hint, and a word that we do not know may mean the same type.
        if kinds <= KINDS.keys() and all(card.key != "FILE" for card in cards):
            raise ValueError(message)
        self._warn_once("type", message)

    def _check_settings(self, part: Part) -> None:
        for name, value in part.info.settings:
            self._settings.setdefault(name, (value, part))
        known = {name: value for name, (value, _) in self._settings.items()}
        if changed := differences(part.info.settings, known):
            other = self._settings[next(iter(changed))][1]
            self._warn_once(
                "settings",
                f"{part.name} and {other.name} were taken with different settings "
                f"({', '.join(changed.values())}). Process each set on its own. {_SEE_GROUPS}",
            )


def _type_of(part: Part) -> str:
    if (card := part.labels.kind_card) is None:
        return "does not say what it is"
    return (
        f"is named as a {part.labels.kind}"
        if card.key == "FILE"
        else f"has {card.key} = {card.value!r}"
    )


def _channel(part: Part) -> int | str:
    """Return what picks a part's channel: its name if that is what sets it apart."""
    name = part.channel_name
    return name if name and name == part.view.get("channel") else part.channel
