"""Which frames may be in one stack, and which only with a warning."""

from collections.abc import Collection

import astropy.units as u

from emccdproc._utils import warn
from emccdproc.io.dialects import differences, means_adu
from emccdproc.io.labels import KINDS, UNLIT, Label, same_target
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
        #: By the name of a view, setting or label: its value, and the first part that had it.
        self._known: dict[str, tuple[object, Part]] = {}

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

    def _earlier(self, name: str, value: object, part: Part) -> tuple[object, Part]:
        return self._known.setdefault(name, (value, part))

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned | self._accepted:
            self._warned.add(topic)
            warn(message)

    def _check_view(self, part: Part) -> None:
        for name, value in part.view.items():
            known, other = self._earlier(f"view {name}", value, part)
            if value == known or name.upper() in self._accepted:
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
        self._check_kind(part)
        for label in (*part.labels.filters, *filter(None, [part.labels.target])):
            known, other = self._earlier(f"label {label.key}", label.value, part)
            # The case matters in a filter: r is not R.
            if known != label.value and not (
                label.key == "OBJECT" and same_target(str(known), label.value)
            ):
                self._warn_once(
                    label.key,
                    f"{other.name} has {label.key} = {known!r}, but {part.name} has "
                    f"{label.value!r}, and they are taken together. Pick one, with "
                    f"{_selecting(label.key, known)}. {_SEE_GROUPS}",
                )

    def _check_kind(self, part: Part) -> None:
        # Bias frames are darks of no exposure.
        kind = "dark" if part.labels.kind in UNLIT else part.labels.kind
        if kind is not None:
            known, other = self._earlier("kind", kind, part)
            ours, theirs = part.labels.kind_card, other.labels.kind_card
            if ours and theirs and known != kind and ours.key not in self._accepted:
                message = (
                    f"{other.name} has {_card(theirs)}, but {part.name} has {_card(ours)}. Pick "
                    f"frames of one type, with {_selecting(*ours)}. {_SEE_GROUPS}"
                )
                # A word that we do not know may be another name for the same type.
                if known in KINDS and kind in KINDS:
                    raise ValueError(message)
                self._warn_once(ours.key, message)
        _, untyped = self._known.get("no kind", (None, None))
        if kind is None and untyped is None:
            _, untyped = self._earlier("no kind", None, part)
        known, typed = self._known.get("kind", (None, None))
        if untyped and typed and known in ("dark", "flat") and (card := typed.labels.kind_card):
            self._warn_once(
                card.key,
                f"{typed.name} has {_card(card)}, but {untyped.name} does not say what it is, and "
                f"they are taken together. Pick one kind, with {_selecting(*card)}. {_SEE_GROUPS}",
            )

    def _check_settings(self, part: Part) -> None:
        earlier = {name: self._earlier(name, value, part) for name, value in part.info.settings}
        if changed := differences(part.info.settings, {n: e[0] for n, e in earlier.items()}):
            other = earlier[next(iter(changed))][1]
            self._warn_once(
                "settings",
                f"{part.name} and {other.name} were taken with different settings "
                f"({', '.join(changed.values())}). Process each set on its own. {_SEE_GROUPS}",
            )


def _card(label: Label) -> str:
    return f"{label.key} = {label.value!r}"


def _channel(part: Part) -> int | str:
    """Return what picks a part's channel: its name if that is what sets it apart."""
    name = part.channel_name
    return name if name and name == part.view.get("channel") else part.channel
