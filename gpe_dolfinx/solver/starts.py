"""Where the loop begins: with a guess on a first mesh, or with an earlier state."""

import itertools
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..adapt.refinement import refine_mesh
from ..fem.evaluation import by_species, evaluate
from ..fem.meshes import Mesh
from ..fem.space import Space
from ..flow import starts
from ..flow.guesses import Guess
from ..geometry.domains import FARTHEST
from ..model.extent import free_box, unbound
from ..model.identity import differences
from ..model.problem import congruent
from ..runtime import parallel
from ..runtime.errors import InputError
from ..runtime.progress import log_on_root
from .first_meshes import as_fine_as, fitted_mesh, mesh_of_box, with_features
from .goal import Arrival, Level
from .history import History, LevelEntry
from .initial import as_guess, in_first_zone
from .state import State
from .task import Task

_FULLEST_CELL = {1: 0.3, 2: 0.15, 3: 0.08}  # the share of a guess's mass that one cell may hold
_MOST_FITTINGS = 30
_MOST_WIDENINGS = 7


@dataclass
class Start:
    """Attributes:
    guess: A function of the space, or values of the shape (cell, node, component).
    history: Its last entry is for this mesh.
    fits: Whether the mesh is first refined where the guess is narrow.
    is_seeded: Whether the guess is one of ours, which any set of ranks can make.
    """

    mesh: Mesh
    guess: Guess | np.ndarray
    history: History = field(default_factory=list)
    fits: bool = False
    is_seeded: bool = False

    def arrival(self, task: Task) -> Arrival:
        with task.clock.phase("space"):
            space = Space(self.mesh, task.settings.degree, task.functional.components)
            if not isinstance(self.guess, np.ndarray):
                return Arrival(*self._guessed(task, space, self.guess), [])
            u = space.from_cell_values(self.guess)
            if not self.history:
                return Arrival(space, u, [])
            *before, last = self.history
            return Arrival(space, u, before, [last.initial_energy, *last.energies])

    def _guessed(self, task: Task, space: Space, guess: Guess) -> tuple[Space, np.ndarray]:
        for fitting in itertools.count():
            coarse = np.full(space.cell_count, True)
            if space.unknowns >= 2:  # or the flow has nowhere to go
                u = _nodal(task, space, guess(space))
                masses = (u**2).sum(axis=1)[space.dofs].mean(axis=1) * space.whole_volumes
                coarse = masses > _FULLEST_CELL[space.dim] * parallel.total(space.comm, masses)
                coarse = (coarse & self.fits) | starts.too_coarse(task.functional, space, u)
                if fitting == _MOST_FITTINGS or not parallel.anywhere(space.comm, coarse):
                    break
            space = Space(refine_mesh(space.mesh, coarse), space.degree, space.components)
        return space, u


def _nodal(task: Task, space: Space, values: np.ndarray) -> np.ndarray:
    """A change of sign could only mislead where a real ground state is known to have none."""
    functional, u = task.functional, np.ascontiguousarray(values, dtype=complex)
    u = u.view(float) if functional.is_complex else u.real.copy() if task.keeps_signs else np.abs(u)
    space.update_ghosts(u)[space.boundary] = 0
    for group in np.repeat(functional.constraints.groups, 1 + functional.is_complex, axis=1) > 0:
        if not (peak := parallel.largest(space.comm, np.abs(u[:, group]))) > 0:
            raise parallel.shared(
                InputError("the initial guess is zero at every node of the first mesh")
            )
        u[:, group] /= 1 if functional.constraints.leave_the_norm_free else peak
    return u


def continuing(state: State) -> Start:
    """Take up the run that ended with `state`."""
    space, u = state.snapshot.on_mesh()
    return Start(space.mesh, space.cell_values(u), [LevelEntry(**entry) for entry in state.levels])


def fresh_starts(task: Task, initial: Any) -> list[Start]:
    """One start; or several if there may be local minima, the user's own coming
    first. Collective."""
    functional, settings = task.functional, task.settings
    given = [] if initial is None else initial if isinstance(initial, list | tuple) else [initial]
    if len(given) > 1 and functional.is_convex:
        raise InputError("give one initial guess: this energy has only one minimum")
    count = (
        1
        if functional.is_convex
        else settings.starts or len(given) or starts.default_count(functional)
    )
    seeded = max(0, count - len(given))
    theirs = [_on_its_own_mesh(task, start) for start in given]
    if all(theirs) and not seeded:
        return [own for own in theirs if own]
    mesh, fits = fitted_mesh(task), task.is_in_free_space or not functional.has_convex_density
    ours: list[Guess] = [partial(task.method.guess, functional)] * seeded
    if not functional.is_convex:
        ours = [partial(starts.seeded_start, functional, settings.seed, k) for k in range(seeded)]
        ours = [in_first_zone(task, guess) for guess in ours]
    return [
        own or Start(mesh, as_guess(task, start), fits=fits)
        for own, start in zip(theirs, given, strict=True)
    ] + [Start(mesh, guess, fits=fits, is_seeded=True) for guess in ours]


def _on_its_own_mesh(task: Task, start: Any) -> Start | None:
    """An earlier state brings its mesh along, if that suits this run."""
    if not (isinstance(start, State) and task.method.fits_meshes):
        return None
    (space, u), problem = start.snapshot.on_mesh(), task.problem
    if not (
        (space.symmetry, space.degree) == (task.symmetry, task.settings.degree)
        and (start.snapshot.species, space.components)
        == (task.functional.species, task.functional.components)
        and space.unknowns <= task.settings.max_dofs / 2
        and congruent(space.comm, problem.comm)
        and "domain" not in differences(task.identity, start.identity)
    ):
        return None
    if task.is_in_free_space:  # the cloud may have moved
        _, extents = parallel.on_root(
            space.comm, lambda: free_box(task.functional, task.settings.tol)
        )
        hulls = (
            np.clip(extent.hull, *task.symmetry.cut(problem.domain.bounds).T[:, :, None])
            for extent in extents
        )
        bounds = space.bounds
        if any(((hull - bounds) * [-1, 1] > 1e-9 * np.ptp(bounds)).any() for hull in hulls):
            return None
    mesh = with_features(task, space.mesh)
    return Start(mesh, space.cell_values(u) if mesh is space.mesh else as_guess(task, start))


def in_a_wider_box(task: Task, level: Level, widenings: int) -> Start | None:
    """A fresh start from this level's state, if the walls must move."""
    space, bounds = level.space, level.wider_box
    if bounds is None:
        return None
    if widenings >= _MOST_WIDENINGS or np.abs(bounds).max() > FARTHEST:
        reach = np.abs(space.bounds).max()
        raise parallel.shared(unbound(f"it still presses on walls that are {reach:.3g} away"))
    log_on_root(space.comm, f"the gas feels the walls; moving them to {bounds.round(3).tolist()}")
    u, species = level.iterate.u, task.functional.species

    def guess(wider: Space) -> np.ndarray:
        return by_species(evaluate(space, u, wider.node_coordinates().T.copy())[:, :-1], species)

    mesh = mesh_of_box(task, space.comm, bounds, space.mesh.frame.stretch)
    # On a coarser mesh the state could slip into another minimum.
    return Start(mesh if task.has_one_solution else as_fine_as(space, mesh), guess, fits=True)
