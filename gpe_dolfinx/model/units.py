"""Laboratory units: from an experiment to β, and from results back to µm, Hz and nK."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from ..runtime.errors import InputError, as_list, finite_number, positive_number

# CODATA 2022, in SI units. Importing scipy.constants for them would slow every start.
PLANCK = 6.62607015e-34
BOLTZMANN = 1.380649e-23
ATOMIC_MASS = 1.66053906892e-27
BOHR_RADIUS = 5.29177210544e-11


@dataclass(frozen=True, kw_only=True)
class Units:
    """An experiment. Energies are then in units of h·f, and lengths of √(ħ / (m·2πf)).

    Frequencies are ordinary ones, not angular. Give the scattering length in Bohr radii or in nm.
    A 2D problem needs one tight frequency, and a 1D problem two.
    """

    mass_amu: float
    atoms: float
    trap_frequency_hz: float
    scattering_length_a0: float | None = None
    scattering_length_nm: float | None = None
    tight_frequencies_hz: Sequence[float] = ()

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            name: positive_number(name, getattr(self, name))
            for name in ("mass_amu", "atoms", "trap_frequency_hz")
        }
        lengths = ("scattering_length_a0", "scattering_length_nm")
        given = [name for name in lengths if getattr(self, name) is not None]
        if len(given) != 1:
            raise InputError("units need one of scattering_length_a0 and scattering_length_nm")
        checked[given[0]] = finite_number(given[0], getattr(self, given[0]))
        if checked["mass_amu"] < 1e-10 or 0 < abs(checked[given[0]]) < 1e-6:
            raise InputError(f"mass_amu or {given[0]} is implausibly small; is it in SI units?")
        name, tight = "tight_frequencies_hz", self.tight_frequencies_hz
        tight = [tight] if isinstance(tight, int | float) else as_list(name, tight)
        checked[name] = tuple(positive_number(name, frequency) for frequency in tight)
        for name, value in checked.items():
            object.__setattr__(self, name, value)


def _oscillator_length(units: Units, frequency: float) -> float:
    return math.sqrt(PLANCK / units.mass_amu / ATOMIC_MASS / frequency) / (2 * math.pi)


def interaction_strength(units: Units, dim: int) -> float:
    """β = 4πNa/ℓ, divided by √(2π)·ℓ⊥/ℓ for each direction that is frozen in its ground state."""
    if len(units.tight_frequencies_hz) != 3 - dim:
        raise InputError(
            f"a {dim}D problem needs {3 - dim} value(s) in tight_frequencies_hz, "
            f"not {len(units.tight_frequencies_hz)}"
        )
    scattering_length = (units.scattering_length_a0 or 0) * BOHR_RADIUS
    scattering_length += (units.scattering_length_nm or 0) * 1e-9
    length = _oscillator_length(units, units.trap_frequency_hz)
    beta = 4 * math.pi * units.atoms * scattering_length / length
    for frequency in units.tight_frequencies_hz:
        beta *= length / (math.sqrt(2 * math.pi) * _oscillator_length(units, frequency))
    return beta


def describe_units(units: Units) -> dict[str, Any]:
    stated = asdict(units) | {"tight_frequencies_hz": list(units.tight_frequencies_hz)}
    return {name: value for name, value in stated.items() if value is not None}


def reduction_warning(units: Units, chemical_potential: float, lowest: float) -> list[str]:
    """`lowest` is the bottom of the potential."""
    hertz = (chemical_potential - lowest) * units.trap_frequency_hz
    if hertz < min(units.tight_frequencies_hz, default=math.inf):
        return []
    return [
        f"μ is h × {hertz:.3g} Hz above the trap's bottom, more than a tight frequency, so the gas "
        "is not frozen in that direction; solve in 3D"
    ]


def in_laboratory_units(units: Units, dim: int, record: dict[str, Any]) -> dict[str, float]:
    micrometres = 1e6 * _oscillator_length(units, units.trap_frequency_hz)
    results = {
        "length_unit_um": micrometres,
        "rms_radius_um": micrometres * record["rms_radius"],
        "peak_density_per_um": units.atoms * record["peak_density"] / micrometres**dim,
    }
    for name in ("energy", "chemical_potential", "error_estimate"):
        hertz = units.trap_frequency_hz * record[name]
        results |= {f"{name}_hz": hertz, f"{name}_nk": 1e9 * hertz * PLANCK / BOLTZMANN}
    return results
