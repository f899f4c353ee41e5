"""Spin: a gas of spin 1, and spin-orbit coupling for that or for two components."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..expressions.parser import AXES
from ..runtime.errors import InputError, brief, check_names, finite_number
from . import terms
from .constraints import Constraints, total_norm

_RAISING = {2: np.diag([2.0], 1), 3: np.diag([2**0.5] * 2, 1)}
_ALONG_Z = {2: np.diag([1.0, -1]), 3: np.diag([1.0, 0, -1])}
SPIN_1_NUMBERS = ("beta_spin", "linear_zeeman", "quadratic_zeeman", "magnetisation")


@dataclass(frozen=True)
class Spin:
    """The problem's keys of these names, for `count` components."""

    count: int
    beta_spin: float = 0.0
    linear_zeeman: float = 0.0
    quadratic_zeeman: float = 0.0
    magnetisation: float | None = None
    spin_orbit: Mapping[str, float] = field(default_factory=dict)
    rabi: float = 0.0

    @property
    def matrices(self) -> np.ndarray:
        """s_x, s_y and s_z: Pauli's for two components."""
        up = _RAISING[self.count]
        return np.array([(up + up.T) / 2, (up - up.T) / 2j, _ALONG_Z[self.count]])

    @property
    def zeeman_shifts(self) -> np.ndarray:
        m = _ALONG_Z[self.count].diagonal()
        return self.quadratic_zeeman * m**2 - self.linear_zeeman * m

    def terms(self) -> list[tuple[str, terms.Term]]:
        couplings = [
            (AXES.index(key[0]), AXES.index(key[1]), c) for key, c in self.spin_orbit.items()
        ]
        stated = [
            ("spin", terms.spin_exchange(self.beta_spin, self.matrices), self.beta_spin),
            ("zeeman", terms.offsets(self.zeeman_shifts), self.zeeman_shifts.any()),
            ("spin_orbit", terms.spin_orbit(couplings, self.matrices), couplings),
        ]
        return [(name, term) for name, term, is_present in stated if is_present]

    def constraints(self) -> Constraints:
        if self.magnetisation is None:
            return total_norm(self.count)
        weights = [np.ones(3), _ALONG_Z[3].diagonal() - self.magnetisation]
        return Constraints(np.array(weights), np.array([1.0, 0.0]))

    def dispersion(self, k: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """One free atom's Hamiltonian, for rows of wave vectors."""
        s = self.matrices
        kinetic = np.multiply.outer((k**2).sum(axis=1) / 2, np.diag(1 / masses))
        return (kinetic + np.diag(self.zeeman_shifts) - self.rabi / 2 * s[0]) + sum(
            c * np.multiply.outer(k[:, AXES.index(a)], s[AXES.index(b)])
            for (a, b), c in ((tuple(key), c) for key, c in self.spin_orbit.items())
        )

    def describe(self) -> dict[str, Any]:
        stated = {name: getattr(self, name) for name in SPIN_1_NUMBERS if getattr(self, name)}
        stated |= {"magnetisation": 0.0} if self.magnetisation == 0 else {}
        stated |= {"spin_orbit": dict(self.spin_orbit)} if self.spin_orbit else {}
        return stated | ({"spin": 1} if self.count == 3 else {})


def checked_spin(
    is_spin_1: bool, species: int, dim: int, rabi: float, spin_orbit: Any, **numbers: Any
) -> Spin | None:
    """`numbers` are those of `SPIN_1_NUMBERS`, or None."""
    given: dict[str, Any] = {
        k: finite_number(k, value) for k, value in numbers.items() if value is not None
    }
    if given and not is_spin_1:
        raise InputError(f"{next(iter(given))} needs spin = 1")
    if spin_orbit is None and not is_spin_1:
        return None
    if not isinstance(spin_orbit := {} if spin_orbit is None else spin_orbit, Mapping):
        raise InputError(
            f"spin_orbit must be a table such as {{ xz = 1.5 }}, not {brief(spin_orbit)}"
        )
    if not (is_spin_1 or species == 2):
        raise InputError(f"spin_orbit needs spin = 1 or two components, not {species}")
    check_names(
        f"coupling of spin_orbit in {dim}D", spin_orbit, [a + b for a in AXES[:dim] for b in AXES]
    )
    couplings = {key: finite_number(f"spin_orbit's {key}", c) for key, c in spin_orbit.items()}
    couplings = {key: c for key, c in sorted(couplings.items()) if c}
    if abs(given.get("magnetisation", 0)) > 1:
        raise InputError(
            f"magnetisation must lie from −1 to 1, since it is the mean of m over the atoms; not "
            f"{given['magnetisation']:g}"
        )
    for key in (key for key in couplings if key[1] != "z" and "magnetisation" in given):
        raise InputError(
            f"spin_orbit's {key} turns the spins away from z, so it does not conserve the "
            "magnetisation; leave magnetisation out"
        )
    return Spin(species, **given, spin_orbit=couplings, rabi=rabi)
