"""The problem: minimise E(u) = ∫ ½|∇u|² + V|u|² + (β/2)|u|⁴ − Ω ū L_z u over ‖u‖ = 1."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from ..expressions.parser import check_parameter_name
from ..geometry.domains import Domain
from ..geometry.user_mesh import UserMesh
from ..runtime.errors import InputError, brief, finite_number
from .potentials import as_potential, scattered_points
from .units import Units, describe_units, interaction_strength


class Problem:
    """A Gross-Pitaevskii problem with u = 0 on the boundary.

    Args:
        domain: From `box` or `polygon`, or a DOLFINx mesh of simplices.
        potential: A number, an expression, a function of UFL's coordinate, or a NumPy function of
            points of shape (dim, n).
        beta: The strength of the interaction; 0 unless `units` gives it.
        omega: The angular velocity about the z axis.
        parameters: Numbers that the expression may use by name.
        units: The experiment that the problem stands for.
        comm: The ranks that solve it: by default the mesh's, or all.
    """

    def __init__(
        self,
        domain: Domain | dolfinx.mesh.Mesh,
        potential: Any = 0.0,
        beta: float | None = None,
        omega: float = 0.0,
        *,
        parameters: Mapping[str, float] | None = None,
        units: Units | None = None,
        comm: MPI.Comm | None = None,
    ) -> None:
        if isinstance(domain, dolfinx.mesh.Mesh):
            domain = UserMesh(domain)
        if not isinstance(domain, Domain):
            raise InputError(f"the domain must be a box, polygon or DOLFINx mesh: {brief(domain)}")
        if isinstance(domain, UserMesh):
            if comm is not None and not congruent(comm, domain.mesh.comm):
                raise InputError("comm must have the same ranks as the mesh's communicator")
            comm = domain.mesh.comm
        self.domain = domain
        self.comm = MPI.COMM_WORLD if comm is None else comm
        self.units = units
        self.beta = _checked_beta(beta, units, domain.dim)
        self.omega = finite_number("omega", omega)
        if self.omega and domain.dim == 1:
            raise InputError("omega needs a 2D or 3D domain: nothing can rotate in 1D")
        self.parameters = {}
        for name, value in (parameters or {}).items():
            check_parameter_name(name)
            self.parameters[name] = finite_number(f"the parameter {name}", value)
        self.potential = as_potential(potential, domain.bounds, self.parameters)


def congruent(a: MPI.Comm, b: MPI.Comm) -> bool:
    return a.Compare(b) in (MPI.IDENT, MPI.CONGRUENT)


def _checked_beta(beta: float | None, units: Units | None, dim: int) -> float:
    if units is not None:
        if not isinstance(units, Units):
            raise InputError(f"units must be a gpe_dolfinx.Units, not {brief(units)}")
        if beta is not None:
            raise InputError("give beta or units, not both: the units determine beta")
        beta = interaction_strength(units, dim)
    beta = finite_number("beta", 0.0 if beta is None else beta)
    if beta < 0:
        raise InputError(
            f"beta = {beta:g} is negative: an attractive condensate can collapse, so that no "
            "ground state need exist, and the flow's metric need not be positive"
        )
    return beta


def describe(problem: Problem) -> dict[str, Any]:
    """The problem in the terms of a problem file."""
    return {
        "beta": problem.beta,
        "omega": problem.omega,
        "potential": problem.potential.description,
        "parameters": dict(problem.parameters),
        "domain": problem.domain.describe(),
    } | ({"units": describe_units(problem.units)} if problem.units else {})


def identity(problem: Problem) -> dict[str, Any]:
    """JSON data by which a stored run recognises its problem."""
    samples = problem.potential.sample(scattered_points(problem.domain.bounds, 256))
    return {
        "beta": problem.beta,
        "omega": problem.omega,
        "domain": problem.domain.identity(),
        "potential": {
            "digest": problem.potential.digest,
            "samples": np.nan_to_num(samples, posinf=0, neginf=0).tolist(),
        },
    }


def differences(a: dict[str, Any], b: dict[str, Any]) -> list[str]:
    """The parts in which two identities differ by more than round-off."""
    return [part for part in a if not _alike(a[part], b[part])]


def _alike(a: Any, b: Any) -> bool:
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(_alike(a[key], b[key]) for key in a)
    if isinstance(a, list) and a and isinstance(a[0], list):
        return len(a) == len(b) and all(map(_alike, a, b))
    if isinstance(a, list | float) and np.shape(a) == np.shape(b):
        return bool(np.allclose(a, b, rtol=0, atol=1e-12 * np.abs(a).max(initial=0)))
    return a == b
