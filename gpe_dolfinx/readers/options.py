"""The solver's options as users write them. docs/command-line.md says what each one means."""

from typing import Any

from ..runtime.errors import (
    InputError,
    brief,
    check_names,
    finite_number,
    positive_number,
    whole_number,
)

OPTION_NAMES = (
    *("method", "degree", "tol", "theta", "gamma", "max_dofs", "max_seconds", "indicator"),
    *("refinement", "petsc", "seed", "starts", "symmetry", "certify", "excited", "near"),
)
MAX_LEVEL = 200
CHOICES = {
    "indicator": ("batched", "submesh"),
    "refinement": ("adaptive", "uniform"),
    "symmetry": ("auto", "none", "axial"),
}


def checked_option(name: str, value: Any) -> Any:
    if name in CHOICES:
        check_names(name, [value], CHOICES[name])
        return value
    if name == "method":  # solver/methods.py lists them
        return str(value).strip().lower()
    if name == "certify":
        if not isinstance(value, bool):
            raise InputError(f"certify is true or false, not {brief(value)}")
        return value
    if name == "near":
        parts = list(value) if isinstance(value, list | tuple) else [value]
        parts = [str(part) if type(part) in (int, float) else part for part in parts]
        if len(parts) not in (1, 2) or not all(isinstance(part, str) for part in parts):
            raise InputError(
                "near is an expression, or a list of two for the real and the imaginary part, not "
                + brief(value)
            )
        return parts
    if name == "excited" and whole_number(name, value, least=0) > MAX_LEVEL:
        raise InputError(f"excited must be at most {MAX_LEVEL}, not {value:g}")
    if name == "petsc":
        if not isinstance(value, str):
            raise InputError(f"petsc must be text such as '-pc_type gamg', not {brief(value)}")
        return value
    if name in ("tol", "theta", "gamma"):
        if not 0 < finite_number(name, value) < 1:
            raise InputError(f"{name} must lie strictly between 0 and 1, not {value:g}")
        return float(value)
    if name == "max_seconds":
        return positive_number(name, value)
    return whole_number(name, value, least=0 if name in ("seed", "excited") else 1)
