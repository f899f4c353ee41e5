"""Laboratory units: from an experiment to β, and from results back to µm, Hz and nK."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ..runtime.errors import InputError, as_list, brief, finite_number, positive_number
from .components import MAX_COMPONENTS, Component

# CODATA 2022, in SI units. Importing scipy.constants for them would slow every start.
PLANCK = 6.62607015e-34
BOLTZMANN = 1.380649e-23
ATOMIC_MASS = 1.66053906892e-27
BOHR_RADIUS = 5.29177210544e-11

_LENGTH_UNITS = {"scattering_length_a0": BOHR_RADIUS, "scattering_length_nm": 1e-9}


@dataclass(frozen=True, kw_only=True)
class Units:
    """An experiment. Energies are then in units of h·f, and lengths of √(ħ / (m·2πf)).

    Frequencies are ordinary ones, not angular. Give the scattering length in Bohr radii or in nm.
    A 2D problem needs one tight frequency, and a 1D problem two. For a mixture, `atoms` is a list,
    the scattering length a matrix, and `mass_amu` a list if they differ; m is the first mass.
    For spin 1 the scattering length is the list [a₀, a₂]. `lhy` adds the Lee-Huang-Yang term.
    """

    mass_amu: Any
    atoms: Any
    trap_frequency_hz: float
    scattering_length_a0: Any = None
    scattering_length_nm: Any = None
    tight_frequencies_hz: Sequence[float] = ()
    dipolar_length_a0: float | None = None
    lhy: bool | None = None

    def __post_init__(self) -> None:
        given = [name for name in _LENGTH_UNITS if getattr(self, name) is not None]
        if len(given) != 1:
            raise InputError("units need one of scattering_length_a0 and scattering_length_nm")
        tight = self.tight_frequencies_hz
        checked: dict[str, Any] = {
            "trap_frequency_hz": positive_number("trap_frequency_hz", self.trap_frequency_hz),
            "mass_amu": _nested(positive_number, "mass_amu", self.mass_amu, 1),
            "atoms": _nested(positive_number, "atoms", self.atoms, 1),
            given[0]: _nested(finite_number, given[0], getattr(self, given[0]), 2),
            "tight_frequencies_hz": tuple(
                np.ravel(_nested(positive_number, "tight_frequencies_hz", tight, 1)).tolist()
            ),
        }
        if self.dipolar_length_a0 is not None:
            checked["dipolar_length_a0"] = finite_number(
                "dipolar_length_a0", self.dipolar_length_a0
            )
        if not isinstance(self.lhy, bool | None):
            raise InputError(f"lhy is true or false, not {brief(self.lhy)}")
        count, lengths = np.size(checked["atoms"]), checked[given[0]]
        if not 1 <= count <= MAX_COMPONENTS or np.size(checked["mass_amu"]) not in (1, count):
            raise InputError(f"atoms must list 1 to {MAX_COMPONENTS} species, and mass_amu as many")
        rows = lengths if isinstance(lengths, tuple) else ((lengths,),)
        is_spinor = count == 1 and [np.shape(row) for row in rows] == [(), ()]
        if not is_spinor and [np.shape(row) for row in rows] != [(count,)] * count:
            raise InputError(f"{given[0]} must be a {count} × {count} matrix for {count} species")
        if not np.allclose(rows, np.transpose(rows), rtol=1e-13, atol=0):
            raise InputError(f"the matrix {given[0]} must be symmetric")
        if np.min(checked["mass_amu"]) < 1e-10 or 0 < np.abs(rows).max() < 1e-6:
            raise InputError(f"mass_amu or {given[0]} is implausibly small; is it in SI units?")
        for name, value in checked.items():
            object.__setattr__(self, name, value)


def _nested(check: Callable[[str, Any], float], name: str, value: Any, depth: int) -> Any:
    if depth and (isinstance(value, list | tuple) or getattr(value, "ndim", 0)):
        return tuple(_nested(check, name, item, depth - 1) for item in as_list(name, value))
    return check(name, value)


def _oscillator_length(mass_amu: Any, frequency: float) -> Any:
    return np.sqrt(PLANCK / mass_amu / ATOMIC_MASS / frequency) / (2 * math.pi)


def length_unit_um(units: Units) -> float:
    return 1e6 * float(_oscillator_length(np.ravel(units.mass_amu)[0], units.trap_frequency_hz))


def with_units(
    units: Units, beta: Any, components: list[Component] | None, dim: int
) -> tuple[Any, list[Component] | None]:
    """β, and the components with their shares and masses.

    β_jk = 2πN a_jk (1/m_j + 1/m_k) / ℓ, times the overlap of the two species' ground states in
    each frozen direction.
    """
    if not isinstance(units, Units):
        raise InputError(f"units must be a gpe_dolfinx.Units, not {brief(units)}")
    if beta is not None:
        raise InputError("give beta or units, not both: the units determine beta")
    if len(units.tight_frequencies_hz) != 3 - dim:
        raise InputError(
            f"a {dim}D problem needs {3 - dim} value(s) in tight_frequencies_hz, "
            f"not {len(units.tight_frequencies_hz)}"
        )
    atoms = np.ravel(units.atoms)
    amu, length = np.broadcast_to(units.mass_amu, atoms.shape), 1e-6 * length_unit_um(units)
    a = sum(np.asarray(getattr(units, name) or 0) * unit for name, unit in _LENGTH_UNITS.items())
    if np.ndim(a) == 1:
        raise InputError("a list of two scattering lengths, [a₀, a₂], needs spin = 1")
    beta = 2 * math.pi * atoms.sum() * a / length * np.add.outer(amu[0] / amu, amu[0] / amu)
    for frequency in units.tight_frequencies_hz:
        squares = _oscillator_length(amu, frequency) ** 2
        beta *= length / np.sqrt(math.pi * np.add.outer(squares, squares))
    if len(atoms) == 1 and components is None:
        return beta.item(), None
    components = components or [Component()] * len(atoms)
    if len(components) != len(atoms):
        raise InputError(f"there are {len(components)} components, but {len(atoms)} in atoms")
    if any(c.share is not None or c.mass is not None for c in components):
        raise InputError("the units determine the components' shares and masses; leave them out")
    return beta.tolist(), [
        replace(component, share=count / atoms.sum(), mass=mass / amu[0])
        for component, count, mass in zip(components, atoms, amu, strict=True)
    ]


def spin_couplings(units: Units, beta: Any, beta_spin: Any, dim: int) -> tuple[float, float]:
    """β and β_s of a gas of spin 1, from those of its two channels."""
    name = next((name for name in _LENGTH_UNITS if getattr(units, name, None) is not None), "")
    if np.shape(lengths := getattr(units, name, ())) != (2,):
        raise InputError("with spin = 1, the units' scattering length is the list [a₀, a₂]")
    if beta_spin is not None:
        raise InputError("give beta_spin or units, not both: the units determine beta_spin")
    channels: Any = ({name: a} for a in np.ravel(lengths).tolist())
    zero, two = (with_units(replace(units, **a), beta, None, dim)[0] for a in channels)
    return (zero + 2 * two) / 3, (two - zero) / 3


def dipolar_strength(units: Units, given: float | None) -> float | None:
    """4πN a_dd/ℓ."""
    if units.dipolar_length_a0 is None:
        return given
    if given is not None:
        raise InputError("give dipolar or dipolar_length_a0, not both")
    length = 1e6 * BOHR_RADIUS * units.dipolar_length_a0 / length_unit_um(units)
    return 4 * math.pi * float(np.sum(units.atoms)) * length


def lee_huang_yang(units: Units, beta: Any, dipolar: float | None, dim: int) -> str | None:
    """Its density, as an expression: 8/(15π²N) times the sum of the branches' stiffnesses^(5/2).

    Where a mixture's soft branch is unstable, as in a droplet, that counts as zero, after Petrov.
    """
    if not units.lhy:
        return None
    beta, factor = np.array(beta), 8 / (15 * math.pi**2 * float(np.sum(units.atoms)))
    if dim != 3 or len(beta) > 2 or np.ptp(units.mass_amu) or (beta.diagonal() <= 0).any():
        raise InputError(
            "lhy needs a 3D gas of one species, or of two of equal mass, each with a positive "
            "scattering length; otherwise write the term as an interaction"
        )
    if len(beta) == 1:
        return f"{float(factor * beta.item() ** 2.5 * _q5((dipolar or 0) / beta.item()))!r} * n^2.5"
    (first, between), (_, second) = beta.tolist()
    if not between:
        return f"{factor!r} * (({first!r} * n1)^2.5 + ({second!r} * n2)^2.5)"
    total = f"({first!r} * n1 + {second!r} * n2)"
    if (determinant := first * second - between**2) <= 0:
        return f"{factor!r} * {total}^2.5"
    product = f"{determinant!r} * (n1 / {total}) * (n2 / {total})"
    stiff = f"(0.5 + sqrt(0.25 - {product}))"
    return f"{factor!r} * {total}^2.5 * ({stiff}^2.5 + ({product} / {stiff})^2.5)"


def _q5(ratio: float) -> float:
    """Re ∫₀¹ (1 − ε + 3εt²)^(5/2) dt."""
    from scipy.integrate import quad

    return quad(lambda t: max(1 - ratio + 3 * ratio * t * t, 0) ** 2.5, 0, 1, epsrel=1e-12)[0]


def describe_units(units: Units) -> dict[str, Any]:
    stated = asdict(units).items()
    return {name: np.array(value).tolist() for name, value in stated if value is not None}


def reduction_warning(units: Units, height: float) -> list[str]:
    """`height` is μ less the bottom of the potential."""
    hertz = height * units.trap_frequency_hz
    if hertz < min(units.tight_frequencies_hz, default=math.inf):
        return []
    return [
        f"μ is h × {hertz:.3g} Hz above the trap's bottom, more than a tight frequency, so the gas "
        "is not frozen in that direction; solve in 3D"
    ]


def in_laboratory_units(units: Units, dim: int, record: Mapping[str, Any]) -> dict[str, float]:
    """Of a record, or of one of its components."""
    micrometres, atoms = length_unit_um(units), float(np.sum(units.atoms))
    results = {
        "length_unit_um": micrometres,
        "rms_radius_um": micrometres * record["rms_radius"],
        "peak_density_per_um": atoms * record["peak_density"] / micrometres**dim,
    }
    for name in ("energy", "chemical_potential", "error_estimate"):
        if name in record:
            hertz = units.trap_frequency_hz * record[name]
            results |= {f"{name}_hz": hertz, f"{name}_nk": 1e9 * hertz * PLANCK / BOLTZMANN}
    return results


def frequencies_in_hertz(units: Units, record: Mapping[str, Any]) -> dict[str, list[float]]:
    """Of a record of modes. An amplitude grows by the factor e in 1 / rate seconds."""
    hertz = units.trap_frequency_hz
    return {
        "frequencies_hz": [hertz * omega for omega in record["frequencies"]],
        "error_estimates_hz": [hertz * error for error in record["error_estimates"]],
        "growth_rates_per_s": [2 * math.pi * hertz * rate for rate in record["growth_rates"]],
    }
