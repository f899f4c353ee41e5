"""The problem: a domain, and the energy to minimise on it. terms.py states that energy."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial, wraps
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from ..expressions.parser import AXES, check_parameter_name
from ..geometry.domains import Domain, FreeSpace
from ..geometry.symmetry import Symmetry
from ..geometry.user_mesh import UserMesh
from ..runtime.errors import InputError, as_list, brief, check_names, finite_number, whole_number
from . import terms as standard
from .components import Component, checked_components, interaction_matrix, resolve_species
from .constraints import Constraints, each_norm, free_norm, total_norm
from .forces import checked_forces
from .functional import Functional, tells_conjugates_apart
from .interaction import as_interaction
from .potentials import as_potential
from .spin import checked_spin
from .units import Units, dipolar_strength, lee_huang_yang, spin_couplings, with_units

MAX_WINDING = 1000


class Problem:
    """A Gross-Pitaevskii problem with u = 0 on the boundary.

    Args:
        domain: From `box`, `free_space`, `disc` and their kin, or a DOLFINx mesh.
        potential: A number, an expression, a `Grid`, a function of UFL's coordinate, or a NumPy
            function of points of shape (dim, n).
        beta: The strength of the contact interaction, 0 unless `units` gives it. It may vary in
            space as the potential does. For a mixture it is a symmetric matrix.
        omega: The angular velocity about the z axis.
        interaction: A further density F: an expression in n, or a function of UFL's n and x.
        components: The species of a mixture.
        rabi: The rate at which two components exchange atoms.
        winding: Seek the lowest state of the form f(ρ, z)·exp(i·winding·θ).
        odd: Seek the lowest state that is odd in these coordinates.
        quasimomentum: The k of a Bloch state exp(ik·x)·u, where u is periodic.
        spin: 1 for a gas with the three components m = 1, 0 and −1.
        beta_spin, linear_zeeman, quadratic_zeeman: Its coefficients.
        magnetisation: Its ∫F_z, if that is held.
        spin_orbit: The factors of momentum times spin, as in {"xz": 1.5}.
        chemical_potential: Hold μ at this value, and not the norm at 1.
        dipolar, polarisation: The strength of the dipoles, and their direction.
        self_gravity: The strength of the gas's own gravity.
        terms: Further parts of the energy by name, each a function from the gas to UFL.
        parameters: Numbers that expressions may use by name.
        units: The experiment that the problem stands for.
        comm: The ranks that solve it: by default the mesh's, or all.
    """

    def __init__(
        self,
        domain: Domain | dolfinx.mesh.Mesh,
        potential: Any = 0.0,
        beta: Any = None,
        omega: float = 0.0,
        *,
        interaction: Any = None,
        components: Sequence[Component] | None = None,
        rabi: float = 0.0,
        winding: int | None = None,
        odd: Sequence[str] = (),
        quasimomentum: Sequence[float] | float | None = None,
        spin: int = 0,
        beta_spin: float | None = None,
        linear_zeeman: float | None = None,
        quadratic_zeeman: float | None = None,
        magnetisation: float | None = None,
        spin_orbit: Mapping[str, float] | None = None,
        chemical_potential: float | None = None,
        dipolar: float | None = None,
        polarisation: Sequence[float] | None = None,
        self_gravity: float = 0.0,
        terms: Mapping[str, standard.Term] | None = None,
        parameters: Mapping[str, float] | None = None,
        units: Units | None = None,
        comm: MPI.Comm | None = None,
    ) -> None:
        self.domain, self.comm = _placed(domain, comm)
        dim = self.domain.dim
        self.parameters = {}
        for name, value in (parameters or {}).items():
            check_parameter_name(name)
            self.parameters[name] = finite_number(f"the parameter {name}", value)
        function = partial(
            as_potential,
            bounds=self.domain.typical_bounds,
            parameters=self.parameters,
            periodic=self.domain.periodic,
        )
        self.potential = function(potential)
        components = None if components is None else checked_components(components)
        self.units = units
        if spin not in (0, 1) or (spin and components):
            raise InputError("spin can be 0 or 1, and with 1 it lists the three components itself")
        if units is not None and spin:
            beta, beta_spin = spin_couplings(units, beta, beta_spin, dim)
        elif units is not None:
            beta, components = with_units(units, beta, components, dim)
        if spin and (isinstance(beta, list | tuple) or getattr(beta, "ndim", 0)):
            raise InputError("with spin = 1, beta is one value for all components, not a matrix")
        components = [Component()] * 3 if spin else components
        self.is_mixture = components is not None
        self.species = resolve_species(components or [Component()], self.potential, function)
        count = len(self.species)
        self.couplings = interaction_matrix(0.0 if beta is None else beta, count, function)
        stated = [[getattr(b, "description", b) for b in row] for row in self.couplings]
        self.beta: Any = stated if count > 1 and not spin else stated[0][0]
        self.interaction = None
        if interaction is not None:
            self.interaction = as_interaction(interaction, dim, count, self.parameters)
        self.omega, self.rabi = finite_number("omega", omega), finite_number("rabi", rabi)
        if self.omega and dim == 1:
            raise InputError("omega needs a 2D or 3D domain: nothing can rotate in 1D")
        if self.rabi and count != 2:
            raise InputError(f"rabi needs two components, not {count}")
        self.quasimomentum = _bloch_vector(quasimomentum, self.domain)
        self.spin = checked_spin(
            bool(spin),
            count,
            dim,
            self.rabi,
            spin_orbit,
            beta_spin=beta_spin,
            linear_zeeman=linear_zeeman,
            quadratic_zeeman=quadratic_zeeman,
            magnetisation=magnetisation,
        )
        self.chemical_potential = self._checked_level(chemical_potential)
        self.lhy = None
        if units is not None:
            dipolar = dipolar_strength(units, dipolar)
            text = lee_huang_yang(units, self.couplings, dipolar, dim)
            self.lhy = as_interaction(text, dim, count, {}) if text else None
        self.dipolar, self.self_gravity = dipolar or 0.0, self_gravity
        self.forces = checked_forces(self.domain, count, self.dipolar, polarisation, self_gravity)
        self.own_terms = _checked_terms(terms or {})
        self.nodes = _nodes(dim, winding, odd)
        self._functionals: dict[tuple[Symmetry, bool | None], Functional] = {}
        _check(self.functional(Symmetry(dim)), self.domain)

    def functional(self, symmetry: Symmetry, is_complex: bool | None = None) -> Functional:
        """The energy of states with this symmetry, which are complex only if they must be."""
        if (key := (symmetry, is_complex)) not in self._functionals:
            terms, count = self._terms(), len(self.species)
            if is_complex is None:
                is_complex = bool(terms[3:]) and tells_conjugates_apart(terms, symmetry, count)
            self._functionals[key] = Functional(
                terms,
                symmetry,
                count,
                is_complex,
                self._constraints(),
                self.domain,
                self.spin,
                self.forces,
            )
        return self._functionals[key]

    def thin_gas(self) -> "Problem":
        """The linear problem: without the interactions, and with the norm 1."""
        thin = copy.copy(self)
        thin.couplings = [[0.0] * len(self.species)] * len(self.species)
        thin.interaction, thin.chemical_potential, thin._functionals = None, None, {}
        thin.lhy, thin.forces = None, []
        thin.spin = self.spin and replace(self.spin, beta_spin=0.0)
        return thin

    def _checked_level(self, mu: Any) -> float | None:
        if mu is None:
            return None
        if self.units:
            raise InputError("chemical_potential leaves the number of atoms free, but units fix it")
        if len(self.species) > 1 and not (self.rabi or self.spin):
            raise InputError("chemical_potential is one number, but each component has its own μ")
        if self.spin and self.spin.magnetisation is not None:
            raise InputError("with chemical_potential, give linear_zeeman and not magnetisation")
        return finite_number("chemical_potential", mu)

    def _constraints(self) -> Constraints:
        if self.chemical_potential is not None:
            return free_norm(len(self.species), self.chemical_potential)
        if self.spin:
            return self.spin.constraints()
        if self.rabi:
            return total_norm(len(self.species))
        return each_norm([s.share for s in self.species])

    def _terms(self) -> list[tuple[str, standard.Term]]:
        terms = [
            ("kinetic", standard.kinetic([s.mass for s in self.species])),
            ("potential", standard.external([s.potential for s in self.species])),
            ("interaction", standard.contact(self.couplings)),
        ]
        for further in filter(None, (self.interaction, self.lhy)):
            terms.append(("interaction", standard.further(further.formula)))
        terms += [term for force in self.forces for term in force.gas_terms()]
        if any(self.quasimomentum):
            masses = [s.mass for s in self.species]
            terms.append(("kinetic", standard.bloch(masses, self.quasimomentum)))
        if self.omega:
            terms.append(("rotation", standard.rotation(self.omega)))
        if self.rabi:
            terms.append(("rabi", standard.exchange(self.rabi)))
        return terms + (self.spin.terms() if self.spin else []) + list(self.own_terms.items())


def congruent(a: MPI.Comm, b: MPI.Comm) -> bool:
    return a.Compare(b) in (MPI.IDENT, MPI.CONGRUENT)


def _placed(domain: Any, comm: MPI.Comm | None) -> tuple[Domain, MPI.Comm]:
    if isinstance(domain, dolfinx.mesh.Mesh):
        domain = UserMesh(domain)
    if not isinstance(domain, Domain):
        raise InputError(
            "the domain must be a box, polygon or DOLFINx mesh, or come from free_space, disc, "
            f"annulus, ball or cylinder: {brief(domain)}"
        )
    if isinstance(domain, UserMesh):
        if comm is not None and not congruent(comm, domain.mesh.comm):
            raise InputError("comm must have the same ranks as the mesh's communicator")
        comm = domain.mesh.comm
    return domain, MPI.COMM_WORLD if comm is None else comm


def _check(functional: Functional, domain: Domain) -> None:
    gas = functional.gas
    polynomial = [*gas.coordinates, *gas.values, *functional.slopes]
    formula, (rest,) = functional.compiled(
        [sum(functional.others)], polynomial, dict.fromkeys(gas.fields, 0.7)
    )
    if formula.degrees()[rest] > 4:
        raise InputError(
            "a term must be a function of n and x, or else a polynomial of degree 4 or less in "
            "x, u and grad"
        )
    functional.inverse_mass.check_positive()
    if isinstance(domain, FreeSpace):
        if any(field.grids for field in gas.fields.values()):
            raise InputError("a grid cannot cover free space; give a domain that it covers")
        if (np.abs(functional.probed([sum(functional.local)], gas.values, 0)) > 1e-30).any():
            raise InputError("in free space the interaction must vanish at n = 0")


def _checked_terms(terms: Any) -> dict[str, standard.Term]:
    def guarded(name: str, term: standard.Term) -> standard.Term:
        @wraps(term)
        def density(gas: Any) -> Any:
            try:
                return term(gas)
            except Exception as error:
                cause = f"{type(error).__name__}: {error}"
                raise InputError(f"the term {brief(name)} failed: {cause}") from error

        return density

    if not (isinstance(terms, Mapping) and all(isinstance(name, str) for name in terms)):
        raise InputError(f"terms must map names to functions, not {brief(terms)}")
    return {name: guarded(name, term) for name, term in terms.items()}


def _bloch_vector(given: Any, domain: Domain) -> tuple[float, ...]:
    if given is None:
        return (0.0,) * domain.dim
    entries = [given] if np.isscalar(given) else as_list("quasimomentum", given)
    k = tuple(finite_number("each entry of quasimomentum", entry) for entry in entries)
    if len(k) != domain.dim:
        raise InputError(f"quasimomentum needs {domain.dim} entries in {domain.dim}D, not {len(k)}")
    for axis in (axis for axis in np.flatnonzero(k) if axis not in getattr(domain, "periodic", ())):
        raise InputError(
            f"a quasimomentum along {AXES[axis]} needs a domain that is periodic in {AXES[axis]}: "
            "between walls it is only a change of phase"
        )
    return k


def _nodes(dim: int, winding: Any, odd: Any) -> Symmetry:
    """The symmetry that the state is asked to have."""
    names = [odd] if isinstance(odd, str) else as_list("odd", odd, ', as in ["x"]')
    check_names("coordinate in odd", names, AXES[:dim])
    axes = tuple(axis for axis, name in enumerate(AXES) if name in names)
    if winding is None:
        return Symmetry(dim, mirrors=axes, odd=axes)
    turns = whole_number("winding", winding, -MAX_WINDING)
    if turns > MAX_WINDING:
        raise InputError(f"winding must be at most {MAX_WINDING}, not {turns}")
    if dim == 1:
        raise InputError("winding needs a 2D or 3D domain")
    if np.isin(axes, (0, 1)).any():
        raise InputError("a state with a winding can be odd in z alone, not in x or y")
    return Symmetry(dim, mirrors=axes, odd=axes, axial=True, winding=turns)
