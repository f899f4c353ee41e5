"""Which build of the kernels serves a space and an energy, and how accurate it is."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...model.functional import Functional
from ..space import Space
from .bridge import Library, library
from .printer import density_header
from .tables import rule

# Single precision adds about its ε² times the energy of the terms that cancel in a residual to the
# residual's square. That square must be several hundred times as large.
SINGLE_FLOOR = 400 * float(np.finfo(np.float32).eps) ** 2


class Accuracy(NamedTuple):
    """Attributes:
    short: Whether the rule is the short one, which will do for a metric or an indicator where the
        fields are smooth. The other integrates a quartic in u.
    single: Whether numbers have single precision, which is twice as fast.
    """

    short: bool = False
    single: bool = False

    def exactness(self, degree: int) -> int:
        return 2 * degree + 2 if self.short else 4 * degree

    @property
    def dtype(self) -> Any:
        return np.float32 if self.single else np.float64


def kernels(space: Space, functional: Functional, file: str, accuracy: Accuracy) -> Library:
    """One of the C files. Collective."""
    dim, degree, element = space.dim, space.degree, space.element
    return library(
        space.comm,
        (file,),
        _header(functional),
        DIM=dim,
        NS=functional.species,
        NR=1 + functional.is_complex,
        NN=len(functional.constraints.groups),
        NF=len(functional.gas.fields),
        NP=len(functional.parts),
        NT=len(path_rule(functional)[0]),
        NU=element.size,
        NI=element.interior,
        NW=math.comb(2 * degree + dim, dim),
        NG=math.comb(degree - 1 + dim, dim),
        NM=math.comb(2 + dim, dim),
        NQ=len(rule(dim, accuracy.exactness(degree))[1]),
        NX=space.mesh.maps.shape[1] if space.mesh.bend_degree else 0,
        AT_POINTS=int(functional.needs_gradients_at_points),
        TENSOR=int(not functional.inverse_mass.is_scalar),
        WEIGHTED=int(functional.symmetry.axial),
        SHORT=int(accuracy.short),
        SINGLE=int(accuracy.single),
    )


_header = lru_cache(maxsize=4)(density_header)


def path_rule(functional: Functional) -> np.ndarray:
    """Gauss's points and weights for integrating E′ along a step: exactly, if E is a quartic."""
    points, weights = rule(1, 5 if functional.inexact else 3)
    return np.array([points[:, 1], weights])
