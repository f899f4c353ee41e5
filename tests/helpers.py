"""Small meshes and functions for the tests, and ways to start other processes."""

import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

import gpe_dolfinx as gpe
from gpe_dolfinx.fem.energy import Energy
from gpe_dolfinx.fem.meshes import Frame, balanced, build_mesh, first_mesh
from gpe_dolfinx.fem.space import Space
from gpe_dolfinx.geometry.domains import straight_cells
from gpe_dolfinx.geometry.symmetry import Symmetry
from gpe_dolfinx.model.symmetries import on_mesh
from gpe_dolfinx.quadrature.projection import project
from gpe_dolfinx.runtime import parallel

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
DATA = Path(__file__).parent / "data"

# Each kind of dimension, degree and physics costs a compilation, so the tests share these few.
PHYSICS = {
    "plain": {"beta": 7.0},
    "rotating": {"beta": 7.0, "omega": 0.6},
    "mixture": {
        "beta": [[7, "3 + x"], ["3 + x", -2]],
        "interaction": "n1^2 * n2",
        "components": [gpe.Component(0.3), gpe.Component(mass=2, potential="5 - x")],
    },
}
KINDS = [
    *((dim, degree, "plain") for dim, degree in [(1, 1), (1, 8), (2, 1), (2, 3), (3, 1), (3, 2)]),
    (2, 2, "rotating"),
    (1, 2, "mixture"),
]


def slow_but(cases, *quick):
    """Parameters, of which all but these run only with `pytest -m slow`."""
    return [pytest.param(case, marks=() if case in quick else pytest.mark.slow) for case in cases]


def shaken_mesh(dim, cells, comm=COMM):
    """A box with its inner vertices moved, and each cell's vertices in a random order."""
    vertices, simplices = gpe.box(*[(-1, 1)] * dim, cells=cells).triangulate()
    random = np.random.default_rng(dim)
    inner = (np.abs(vertices) < 0.999).all(axis=1, keepdims=True)
    vertices = vertices + inner * random.uniform(-0.3, 0.3, vertices.shape) / cells
    return mesh_from(vertices, random.permuted(simplices, axis=1), comm)


def round_mesh(kind, comm=COMM):
    """The unit disc, or a quarter of a cylinder's section."""
    if kind == "curved":
        return first_mesh(comm, gpe.disc(1), Frame(Symmetry(2)))
    return first_mesh(comm, gpe.cylinder(1, 2), Frame(Symmetry(3, (2,), axial=True)))


def mesh_from(vertices, cells, comm=COMM):
    share = slice(None if comm.rank == 0 else 0)
    cells = straight_cells(np.array(vertices, dtype=float)[share], np.array(cells)[share])
    return balanced(*build_mesh(comm, cells, Frame(Symmetry(cells.vertices.shape[1]))))[0]


def energy_on(mesh, degree, physics="plain", potential="3 + x + 4 * r^2", tolerance=0.1, **changes):
    box = gpe.box(*[(-1, 1)] * mesh.frame.symmetry.dim)
    problem = gpe.Problem(box, potential, **PHYSICS[physics] | changes)
    return energy_of(problem, mesh, degree, tolerance)


def energy_of(problem, mesh, degree, tolerance):
    functional = problem.functional(mesh.frame.symmetry)
    space = Space(mesh, degree, functional.components)
    fields = [on_mesh(field, space.symmetry) for field in functional.gas.fields.values()]
    return Energy(space, functional, [project(field, space, lambda: tolerance) for field in fields])


def in_cells(energy, values=0.0):
    """A shift."""
    return np.zeros((energy.space.cell_count, energy.functional.species)) + np.c_[values]


def scale(state):
    """What the tolerance is relative to."""
    return max(abs(state.energy), state.energy_parts["kinetic"])


def bump(space, seed=0):
    """A function that depends on the mesh, but not on how its nodes are numbered."""
    x = space.node_coordinates()
    waves = np.random.default_rng(seed).normal(size=(space.components, space.dim))
    u = np.ascontiguousarray(((1 + 0.5 * np.sin(2 * waves @ x)) * np.prod(1 - x**2, axis=0)).T)
    u[space.boundary] = 0
    return space.update_ghosts(u)


def by_position(space, cell_values):
    """All ranks' values, in an order that does not depend on the ranks."""
    centres = np.concatenate(space.comm.allgather(space.corners.mean(axis=1)))
    values = np.concatenate(space.comm.allgather(cell_values))
    return values[np.lexsort(centres.round(9).T)]


def write(path, content):
    data = content.encode() if isinstance(content, str) else content
    parallel.on_root(COMM, lambda: path.write_bytes(data))
    return path


def command(*words, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, words)]


def environment(**extra):
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(
            [str(ROOT), str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")]
        ),
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        **extra,
    }


def python(*words, ranks=1, cwd=None, status=0, **variables):
    result = subprocess.run(
        command(*words, ranks=ranks),
        env=environment(**variables),
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=240,
        stdin=subprocess.DEVNULL,
    )
    assert result.returncode == status, result.stdout + result.stderr
    return result


def run_gpe(*words, **options):
    return python("-m", "gpe_dolfinx", *words, **options)
