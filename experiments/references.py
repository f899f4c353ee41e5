"""Problems whose ground-state energy is known. docs/validation.md gives each value's origin."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np

import gpe_dolfinx as gpe

from .energies import ENERGIES, L_SHAPE_EIGENVALUE


class Reference(NamedTuple):
    problem: Callable[[], gpe.Problem]
    energy: float
    uncertainty: float = 1e-12


def example(name: str, **overrides: float) -> Callable[[], gpe.Problem]:
    return lambda: gpe.read_problem(name, **overrides)


def l_prism() -> Any:
    """The L-shape times (0, 1), cut out of a box."""
    box = dolfinx.mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [2, 2, 1]], [4, 4, 2])
    cells = np.arange(box.topology.index_map(3).size_local, dtype=np.int32)
    x, y, _ = dolfinx.mesh.compute_midpoints(box, 3, cells).T
    return dolfinx.mesh.create_submesh(box, 3, cells[(x < 1) | (y > 1)])[0]


def cube(side: tuple[float, float], dim: int) -> Any:
    return gpe.box(*itertools.repeat(side, dim))


PAPER = {
    name: Reference(example(name), energy, 3e-9 if name == "coulomb" else 1e-12)
    for name, energy in ENERGIES.items()
}

OTHERS = {
    "harmonic1d": Reference(example("harmonic1d"), 21.360069696058),
    "lattice1d": Reference(example("lattice1d"), 26.083862110103),
    "flat": Reference(lambda: gpe.Problem(cube((-8, 8), 2), 0.5, 0.5), 0.54072298171, 1e-11),
    "barrier": Reference(
        lambda: gpe.Problem(cube((0, 1), 2), "200 * (1/4 < x < 3/4 and 1/4 < y < 3/4)", 10),
        57.88329046,
        1e-8,
    ),
    "trap": Reference(example("vortex", omega=0), 3.945944194730),
    "harmonic3d": Reference(example("harmonic3d"), 2.1300142073, 1e-10),
    "cube": Reference(lambda: gpe.Problem(cube((0, 1), 3)), 3 * math.pi**2 / 2, 1e-14),
    "prism": Reference(lambda: gpe.Problem(l_prism()), (L_SHAPE_EIGENVALUE + math.pi**2) / 2),
}

# Error × unknowns that a plain P1 implementation of the paper reached near 10⁵ unknowns.
PLAIN_CONSTANTS = {
    "lshape": 22,
    "anisotropic": 7.2,
    "wells": 19,
    "harmonic": 0.66,
    "lattice": 1060,
    "stirrer": 1.2,
}
