"""The expected errors, which are raised on every rank at once, and checks that raise them."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any


class GPEError(Exception):
    """Base of the errors that every rank raises together."""


class InputError(GPEError, ValueError):
    """The problem, an option or a file cannot be used as given."""


class SolverError(GPEError, RuntimeError):
    """The computation failed, so there is no result."""


class StoppedShort(SolverError):
    """A limit or an interruption has ended the work before there was a result."""


class StorageError(GPEError, OSError):
    """A file could not be written. What was stored before is untouched."""


def brief(value: object) -> str:
    """Quote a user's value, cut to fit in a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    if name in ("beta", "omega", "--beta", "--omega") and kind == "option":
        plain = str(name).lstrip("-")
        return InputError(
            f"{plain} belongs to the problem: use --set {plain}=VALUE, or Problem({plain}=…)"
        )
    by_lower_case = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    if nearest:
        hint = f"did you mean '{by_lower_case[nearest[0]]}'?"
    else:
        hint = "choose from " + ", ".join(by_lower_case.values())
    return InputError(f"unknown {kind} {brief(name)}; {hint}")


def check_names(kind: str, names: Iterable[object], known: Iterable[str]) -> None:
    known = list(known)
    for name in names:
        if name not in known:
            raise unknown(kind, name, known)


def finite_number(name: str, value: Any) -> float:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            if math.isfinite(value):
                return float(value)
        except OverflowError:
            pass
    raise InputError(f"{name} must be a finite number, not {brief(value)}")


def positive_number(name: str, value: Any) -> float:
    number = finite_number(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {number:g}")
    return number


def whole_number(name: str, value: Any, least: int) -> int:
    number = finite_number(name, value)
    if number != int(number) or number < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {number:g}")
    return int(value)


def as_list(name: str, value: Any, example: str = "") -> list[Any]:
    if getattr(value, "ndim", 0) == 0 and not isinstance(value, list | tuple):
        raise InputError(f"{name} must be a list{example}, not {brief(value)}")
    return list(value)
