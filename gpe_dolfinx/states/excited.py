"""The goal of the state that grows out of a level of the linear problem as atoms are added."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..fem.energy import Energy
from ..fem.resolvent import orthonormal, products
from ..flow.guesses import thomas_fermi
from ..flow.newton import times_i
from ..model.constraints import free_norm
from ..runtime import parallel
from ..runtime.errors import InputError
from ..solver.first_meshes import fitted_mesh
from ..solver.goal import Arrival, Level
from ..solver.history import LevelEntry
from ..solver.minimum import Minimum, energy_on
from ..solver.starts import Start
from ..solver.state import State
from ..solver.task import Task
from .branches import Continuation, OnBranch, Path, settled
from .levels import Levels
from .stationary import Stationary, as_function
from .waves import rough

_THIN = 1e-2  # an amplitude at which the interaction's first term leads
_STARTS = 4  # for each level of a cluster, in the search for its lowest combination


class Excited(OnBranch):
    def __init__(self, task: Task) -> None:
        super().__init__()
        self._number, self._thin = task.settings.excited or 0, task.problem.thin_gas()
        if len(task.functional.constraints.targets) > 1:
            raise InputError(
                "excited counts the levels of one gas, but here more than its norm is held; "
                "say with near which state is meant"
            )
        if not self._thin.functional(task.symmetry).is_linear:
            raise InputError("excited cannot turn your own terms off to find a level; use near")
        if task.functional.is_linear:
            self.newton = Levels(number=self._number)

    def can_resume(self, earlier: State) -> bool:
        if (can := super().can_resume(earlier)) and "count" not in earlier.record["checks"]:
            self.newton = Stationary()  # a sweep has followed it here, perhaps past other levels
        return can

    def first_start(self, task: Task, initial: Any) -> Start:
        if initial is not None:
            raise parallel.shared(InputError("excited takes no initial guess; near does"))
        thin, levels = replace(task, problem=self._thin), Levels(number=self._number)
        start = Start(fitted_mesh(thin), partial(thomas_fermi, thin.functional), fits=True)
        if task.functional.is_linear:
            return start
        level, reason = settled(rough(thin), levels, start)
        if len(levels.cluster) > 1:  # a finer mesh may tell them apart
            start = Start(level.space.mesh, level.space.cell_values(level.iterate.u))
            level, reason = settled(thin, levels, start)
        if reason not in ("tolerance", "round-off"):
            self.newton.lost = reason
            return Start(level.space.mesh, level.space.cell_values(level.iterate.u))
        full, u = energy_on(task, level.space, level.iterate.u, level.target), level.iterate.u
        if len(levels.cluster) > 1:
            u = self._chosen_branch(level.energy, full, levels)
        path = self._path(task, thin, level, _interaction(level.energy, full, u)[0])
        return self.along(path, as_function(level.space, u, len(level.iterate.norms)), level.space)

    def _path(self, task: Task, thin: Task, level: Level, interaction: float) -> Path:
        held, linear = task.functional.constraints, level.iterate.energy
        if not held.leave_the_norm_free:

            def with_share(share: float) -> Task:
                fewer = replace(held, targets=share * held.targets)
                return task if share == 1 else replace(task, constraints=fewer) if share else thin

            return Path("the share of the atoms", 0, 1, with_share)

        def with_level(mu: float) -> Task:
            constraints = free_norm(task.functional.species, mu)
            return thin if mu == linear else replace(task, constraints=constraints)

        if (held.chemical_potential - linear) * interaction <= 0:
            raise parallel.shared(
                InputError(
                    f"with chemical_potential = {held.chemical_potential:g} the only solution on "
                    f"this branch is zero: μ must lie {'above' if interaction > 0 else 'below'} "
                    f"level {self._number} of one atom, which is about {linear:.6g}"
                )
            )
        return Path("chemical_potential", linear, held.chemical_potential, with_level)

    def _chosen_branch(self, thin: Energy, full: Energy, levels: Levels) -> np.ndarray:
        """Branches begin at the combinations whose interaction energy is stationary. Each level of
        the cluster takes the lowest that is orthogonal to the earlier levels', or the nearest."""
        from scipy import linalg, optimize  # which take long to load

        numbers, space = sorted(levels.cluster), thin.space
        turned = (lambda u: [u, times_i(u)]) if thin.functional.is_complex else (lambda u: [u])
        basis = orthonormal(thin, [v for k in numbers for v in turned(levels.cluster[k].u)])
        scale = abs(_interaction(thin, full, basis.functions[0])[0]) or 1.0

        def cost(c: np.ndarray, within: np.ndarray) -> tuple[float, np.ndarray]:
            unit = c / np.linalg.norm(c)
            value, slope = _interaction(thin, full, np.tensordot(within @ unit, basis.functions, 1))
            slopes = products(space, slope[None], basis.functions)[0] @ within / scale
            return value / scale, (slopes - (slopes @ unit) * unit) / np.linalg.norm(c)

        free = whole = np.eye(len(basis.functions))
        for _ in range(numbers[0], self._number + 1):
            starts = np.random.default_rng(0).normal(size=(_STARTS * free.shape[1], free.shape[1]))
            ends = (optimize.minimize(cost, c, (free,), jac=True) for c in starts)
            best = free @ min(ends, key=lambda end: end.fun).x
            taken = products(space, basis.masses, np.array(turned(basis.combined(best).functions)))
            free = free @ linalg.null_space(taken.T @ free)
        best = optimize.least_squares(lambda c: cost(c, whole)[1], best, gtol=1e-6).x
        u = basis.combined(best / np.linalg.norm(best)).functions
        rank = self._number - numbers[0]
        which = f"the lowest that is orthogonal to those of the {rank} before" if rank else "lowest"
        self.branch = (
            f"{_degenerate(numbers)} without interaction, and split under it; the branch that was "
            f"followed begins at their combination whose interaction energy is {which} "
            f"({_interaction(thin, full, u)[0]:.6g}); near can choose another"
        )
        return u

    def solve(self, task: Task, arrival: Arrival) -> tuple[Level, LevelEntry]:
        level, entry = super().solve(task, arrival)
        if isinstance(self.newton, Levels) and level.verdict and len(self.newton.cluster) > 1:
            cause = _degenerate(sorted(self.newton.cluster))
            level.facts["branch"] = f"{cause}, so this state is any one of their combinations"
            level.warnings = [*level.warnings, level.facts["branch"]]
        return level, entry


class Lowest(Minimum):
    """Level 0 grows into the ground state, if there is only one minimum."""

    def __init__(self, minimum: Minimum) -> None:
        self._minimum = minimum

    def starts(self, task: Task, initial: Any) -> list[Start]:
        is_swept = isinstance(initial, Continuation)
        return self._minimum.starts(task, initial.state if is_swept else initial)

    def solve(self, task: Task, arrival: Arrival) -> tuple[Level, LevelEntry]:
        level, entry = self._minimum.solve(task, arrival)
        level.facts["index"] = 0
        return level, entry


def _degenerate(numbers: list[int]) -> str:
    return f"to this accuracy the levels {numbers[0]} to {numbers[-1]} are degenerate"


def _interaction(thin: Energy, full: Energy, u: np.ndarray) -> tuple[float, np.ndarray]:
    """Its energy in a thin gas, scaled up as a contact interaction's is; and the derivative."""
    without, found = thin.apply(_THIN * u), full.apply(_THIN * u)
    energy = sum(found.parts.values()) - sum(without.parts.values())
    return energy / _THIN**4, (found.derivative - without.derivative) / _THIN**3
