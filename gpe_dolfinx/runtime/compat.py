"""Every difference between DOLFINx 0.9 to 0.11 and their PETSc, found by feature, not version."""

import sys
from functools import singledispatchmethod
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

CELL_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}


def _stop_ufl_leaking() -> None:
    """In early releases of Python 3.13, singledispatchmethod keeps every instance that it serves,
    and UFL makes new ones for each derivative. It works without that cache."""
    modules = [module for name, module in sys.modules.items() if name.startswith("ufl.")]
    classes = (c for module in modules for c in vars(module).values() if isinstance(c, type))
    for member in (member for c in classes for member in vars(c).values()):
        if isinstance(member, singledispatchmethod) and hasattr(member, "_method_cache"):
            member._method_cache = None


_stop_ufl_leaking()


def ufl_domain(dim: int, degree: int = 1) -> ufl.Mesh:
    variant = basix.LagrangeVariant.gll_warped
    return ufl.Mesh(basix.ufl.element("Lagrange", CELL_NAMES[dim], degree, variant, shape=(dim,)))


def create_mesh(
    comm: MPI.Comm, vertices: np.ndarray, cells: np.ndarray, degree: int = 1
) -> dolfinx.mesh.Mesh:
    """A mesh without ghost cells, in which every cell stays on the rank that passed it.

    `cells` indexes the rows of all ranks' `vertices`, taken in rank order.
    """

    def stay(*_: Any) -> Any:
        ranks = np.full((len(cells), 1), comm.rank, dtype=np.int32)
        return dolfinx.cpp.graph.AdjacencyList_int32(ranks)

    # By keyword, since the order of x and e changed.
    return dolfinx.mesh.create_mesh(
        comm,
        cells=np.ascontiguousarray(cells, dtype=np.int64),
        x=np.ascontiguousarray(vertices, dtype=np.float64),
        e=ufl_domain(vertices.shape[1], degree),
        partitioner=stay if comm.size > 1 else None,
    )


def geometry_dofmap(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    dofmaps = getattr(type(mesh.geometry), "dofmaps", None)
    return mesh.geometry.dofmaps[0] if isinstance(dofmaps, property) else mesh.geometry.dofmap


def was_read(options: Any, name: str) -> bool:
    """Whether PETSc has looked at an option. Versions that cannot tell say yes."""
    return options.used(options.prefix + name) if hasattr(options, "used") else True


def bind_form(compiled: Any, spaces: list, mesh: Any, coefficients: dict, constants: dict) -> Any:
    """Attach a compiled form to one mesh and its data."""
    # 0.9 refuses data that the form does not use.
    coefficients = {symbol: coefficients[symbol] for symbol in compiled.ufl_form.coefficients()}
    constants = {symbol: constants[symbol] for symbol in compiled.ufl_form.constants()}
    return dolfinx.fem.create_form(compiled, spaces, mesh, {}, coefficients, constants)
