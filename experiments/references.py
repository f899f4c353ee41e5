"""Problems whose ground-state energy is known. docs/validation.md gives each value's origin."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.special

import gpe_dolfinx as gpe

from .energies import ENERGIES, L_SHAPE_EIGENVALUE


class Reference(NamedTuple):
    problem: Callable[[], gpe.Problem]
    energy: float
    uncertainty: float = 1e-12
    mu: tuple[float, ...] = ()  # each component's chemical potential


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

J0 = scipy.special.jn_zeros(0, 1)[0]


def known(
    domain: Any, V: Any, beta: Any, energy: float, *mu: float, digits: int = 12, **more: Any
) -> Reference:
    return Reference(lambda: gpe.Problem(domain, V, beta, **more), energy, 10.0**-digits, mu)


LINE, PLANE, SPACE = map(gpe.free_space, (1, 2, 3))
TRAP, HALVES = "r^2 / 2", [gpe.Component(), gpe.Component()]

GASES = {
    "attractive": known(PLANE, TRAP, -5, 0.403302187290, -0.733259285043),
    "attractive3d": known(SPACE, TRAP, -6, 1.255269718705, 0.908052708043),
    "soliton": Reference(example("soliton"), -1 / 6, 1e-15, (-1 / 2,)),
    "hydrogen": known(SPACE, "-1 / r", 0, -1 / 2, -1 / 2, digits=15),
    "screened": known(SPACE, "-1 / r", 10, -0.387299352625, -0.31838925705),
    "three-body": known(PLANE, TRAP, 50, 3.334386309489, 4.998711484219, interaction="200 * n^3"),
    "droplet": Reference(example("droplet"), -0.334141680048, mu=(-0.395706594184,)),
    "centrifugal1d": known(gpe.box((0, 10)), "x^2 / 2 + 1 / x^2", 0, 5 / 2, 5 / 2, digits=15),
    "centrifugal": known(PLANE, "r^2 / 2 + 1 / (2 * r^2)", 0, 2, 2, digits=15),
}

SHAPES = {
    "drum": known(gpe.disc(1), 0, 0, J0**2 / 2, digits=14),
    "disc": Reference(example("disc"), 24.969597353501, mu=(44.584356924178,)),
    "ellipse": known(gpe.disc([2, 1]), 0, 0, 1.78336330146, digits=11),
    "annulus": known(gpe.annulus(1, 2), 0, 50, 8.729909901778, 12.450322911084),
    "ring": Reference(example("ring"), 10.792521488351, mu=(14.505591207698,)),
    "ball": known(gpe.ball(1), 0, 200, 40.597077097251, 71.293769180383),
    "cylinder": known(gpe.cylinder(1, 3), 0, 0, (J0**2 + math.pi**2 / 9) / 2, digits=14),
    "free": known(PLANE, TRAP, 1000, 11.971774224729, 17.888645955514),
    "winding": known(PLANE, TRAP, 100, 4.368921711720, 6.051368379813, winding=1),
    "dark": known(LINE, TRAP, 400, 22.07770234239, 36.288108828, digits=11, odd=["x"]),
    "round": known(SPACE, TRAP, 1e4, 15.377471768609, 21.446029615332),
    "bubble": known(SPACE, "(r - 10)^2 / 2", 5000, 1.170676040213, 1.750922120596),
    "steep": known(SPACE, "100 * (r / 5)^20", 5000, 8.346785053670, 15.211385865877),
}

MIXTURES = {
    "mixed": known(
        *(PLANE, TRAP, [[200, 100], [100, 150]], 4.650338063240, 7.254841585908, 6.194026124690),
        components=[gpe.Component(0.6), gpe.Component(0.4)],
    ),
    "separated": known(
        *(LINE, TRAP, [[100, 150], [150, 100]], 8.738945255170, 14.363865224944, 14.363865224944),
        components=HALVES,
    ),
    "rabi": known(
        *(PLANE, TRAP, [[100, 94], [94, 97]], 3.092236723817, 4.867326081068, 4.867326081068),
        components=[gpe.Component(potential="r^2 / 2 + 1/2"), gpe.Component()],
        rabi=2,
    ),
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
