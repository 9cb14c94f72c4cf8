"""The checks of arguments that several steps share."""

import math
import numbers
from collections.abc import Collection
from typing import Any


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        valid = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {valid}, got {value!r}.")


def check_count(name: str, value: Any) -> int:
    """Return ``value`` as an int, if it is a whole number from 1 up."""
    usable = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (usable and math.isfinite(value) and value == int(value) and value >= 1):
        raise ValueError(f"{name} must be a whole number from 1 up, got {value!r}.")
    return int(value)


def check_number(
    name: str, value: Any, *, unit: Any = None, least: float = -math.inf, positive: bool = False
) -> float:
    """Return a finite number, or a Quantity's value in ``unit``, as a float."""
    if hasattr(value, "to_value"):
        if not value.unit.is_equivalent(unit or ""):
            raise ValueError(
                f"{name} must be a plain number{f' or in {unit}' if unit else ''}, "
                f"got '{value}'. Convert it first."
            )
        value = value.to_value(unit or "")
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be one number, got {value!r}.") from None
    if not math.isfinite(number) or number < least or (positive and number <= 0):
        rule = " and above 0" if positive else ""
        rule += f" and at least {least:g}" if math.isfinite(least) else ""
        raise ValueError(f"{name} must be finite{rule}, got {number:g}.")
    return number


def check_skip(skip: str | Collection[str], known: Collection[str]) -> frozenset[str]:
    """Return the names of the corrections that the user has switched off."""
    names = [skip] if isinstance(skip, str) else list(skip)
    for name in names:
        check_choice("Each name in skip", name, [*known, "all"])
    return frozenset(known if "all" in names else names)
