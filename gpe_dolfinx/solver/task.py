"""A problem together with the way in which it is to be solved."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..geometry.symmetry import Symmetry
from ..model.constraints import Constraints
from ..model.functional import Functional
from ..model.potentials import Potential
from ..model.problem import Problem
from ..model.symmetries import on_mesh
from ..runtime.clock import Clock
from .methods import METHODS, Method
from .settings import Settings


@dataclass(frozen=True)
class Task:
    problem: Problem
    settings: Settings
    symmetry: Symmetry
    clock: Clock
    identity: dict[str, Any]
    constraints: Constraints | None = None  # in place of the problem's

    @property
    def method(self) -> Method:
        return METHODS[self.settings.method]

    @cached_property
    def functional(self) -> Functional:
        has_imaginary_guess = len(self.settings.near or ()) == 2
        functional = self.problem.functional(self.symmetry, has_imaginary_guess or None)
        if self.constraints:
            functional = copy.copy(functional)
            functional.constraints = self.constraints
        return functional

    @property
    def has_one_solution(self) -> bool:
        """Whether any start leads to the state that is sought."""
        return self.settings.seeks_minimum and self.functional.is_convex

    @property
    def keeps_signs(self) -> bool:
        """Whether a real guess is taken as it is, and not by its absolute value."""
        return self.functional.coupling is None or not self.settings.seeks_minimum

    @property
    def is_in_free_space(self) -> bool:
        return self.functional.is_in_free_space

    @cached_property
    def fields(self) -> list[Potential]:
        """The functional's, in the mesh's coordinates. Those that were one object still are."""
        fields = self.functional.gas.fields.values()
        restricted = {id(field): on_mesh(field, self.symmetry) for field in fields}
        return [restricted[id(field)] for field in fields]
