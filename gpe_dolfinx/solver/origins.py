"""Where runs begin: the first mesh and guess, an earlier state, or the starts for rotation."""

import math
from typing import Any

import dolfinx
import numpy as np

from ..adapt.refinement import refine_mesh
from ..adapt.survey import surveyed
from ..expressions.parser import parse
from ..fem.meshes import build_mesh, first_mesh
from ..fem.space import Space, nodal_peaks
from ..flow import guesses
from ..geometry.reference import lagrange
from ..geometry.user_mesh import mesh_arrays
from ..model.potentials import call_on_points
from ..model.problem import Problem, congruent, differences, identity
from ..runtime import parallel
from ..runtime.errors import InputError, brief
from .loop import Origin
from .settings import Settings
from .state import State

DEFAULT_STARTS = 8


def continuing(state: State) -> Origin:
    """Take up the run that ended with `state`."""
    return Origin(state._space.mesh, state._space.cell_values(state._values), state.levels)


def fresh_origins(problem: Problem, settings: Settings, initial: Any) -> list[Origin]:
    """One origin; or with rotation one for each start, the user's own coming first. Collective."""
    given = [] if initial is None else initial if isinstance(initial, list | tuple) else [initial]
    if len(given) > 1 and not problem.omega:
        raise InputError("give one initial guess: without rotation there is only one minimum")
    count = (settings.starts or len(given) or DEFAULT_STARTS) if problem.omega else 1
    origins = [_on_its_own_mesh(problem, settings, start) for start in given]
    seeded = max(0, count - len(given))
    if all(origins) and not seeded:
        return [origin for origin in origins if origin]
    mesh = surveyed(problem, first_mesh(problem))
    if problem.omega:
        mesh = _fit_for_vortices(problem, settings, mesh)
        ours = [guesses.with_vortices(problem, settings.seed, k, seeded) for k in range(seeded)]
    elif settings.method == "paper":
        ours = [guesses.constant] * seeded
    else:
        ours = [lambda space: guesses.thomas_fermi(problem, space).amplitude] * seeded
    theirs = [
        origin or Origin(mesh, _as_guess(problem, settings, start))
        for origin, start in zip(origins, given, strict=True)
    ]
    return theirs + [Origin(mesh, guess) for guess in ours]


def _on_its_own_mesh(problem: Problem, settings: Settings, start: Any) -> Origin | None:
    """An earlier state brings its mesh along, if that suits this run."""
    if not isinstance(start, State):
        return None
    space = start._space
    if not (
        settings.method == "accelerated"
        and (space.dim, space.degree) == (problem.domain.dim, settings.degree)
        and space.components == (2 if problem.omega else 1)
        and space.unknowns <= settings.max_dofs / 2
        and congruent(space.comm, problem.comm)
        and "domain" not in differences(identity(problem), start._identity)
    ):
        return None
    mesh = surveyed(problem, space.mesh)
    if mesh is not space.mesh:
        return Origin(mesh, _as_guess(problem, settings, start))
    return Origin(mesh, space.cell_values(start._values))


def _as_guess(problem: Problem, settings: Settings, start: Any) -> guesses.Guess:
    dim = problem.domain.dim
    if isinstance(start, dolfinx.fem.Function):
        start = _as_state(start)
    if isinstance(start, str):
        start = parse(start, dim, problem.parameters)
    if not callable(start):
        raise InputError(f"initial must be a function of points or a state, not {brief(start)}")
    if isinstance(start, State) and start._space.dim != dim:
        raise InputError(f"the initial state is {start._space.dim}D, but the problem is {dim}D")

    def guess(space: Space) -> np.ndarray:
        x = space.node_coordinates()
        values = start(x.T) if isinstance(start, State) else None
        with parallel.together(space.comm):
            if values is None:
                values = call_on_points(start, x, "the initial guess") if x.size else np.zeros(0)
            if not np.isfinite(np.delete(values, space.boundary)).all():
                raise InputError("the initial guess is NaN or infinite in part of the domain")
        if problem.omega:
            return values * guesses.ripple(problem, x, np.random.default_rng(settings.seed))
        return values * 1.0

    return guess


def _as_state(function: dolfinx.fem.Function) -> State:
    """Just enough of a state to evaluate a DOLFINx function by."""
    mesh, element = function.function_space.mesh, function.function_space.ufl_element()
    components = int(np.prod(function.ufl_shape))
    if components > 2:
        raise InputError("the initial function must be scalar, or hold real and imaginary parts")
    degree = min(max(element.degree, 1), 4)
    nodal = dolfinx.fem.Function(
        dolfinx.fem.functionspace(mesh, lagrange(mesh.topology.dim, degree).ufl(components))
    )
    nodal.interpolate(function)
    vertices, cells = mesh_arrays(mesh)
    values = nodal.x.array.reshape(-1, components)[nodal.function_space.dofmap.list[: len(cells)]]
    mesh, values = build_mesh(mesh.comm, vertices, cells, values)
    space = Space(mesh, degree, components)
    return State(space, space.from_cell_values(values), {}, {})


def _fit_for_vortices(
    problem: Problem, settings: Settings, mesh: dolfinx.mesh.Mesh
) -> dolfinx.mesh.Mesh:
    """Refine the cloud until a core spans a node or two: a coarser mesh pins or expels vortices."""
    while True:
        space = Space(mesh, settings.degree, 2)
        if space.unknowns < 2:
            coarse = np.full(space.cell_count, True)
        else:
            cloud = guesses.thomas_fermi(problem, space, 0.9 * problem.omega)
            spacing = (space.volumes * math.factorial(space.dim)) ** (1 / space.dim) / space.degree
            inside = nodal_peaks(space, cloud.amplitude[:, None]) > 0.1
            coarse = inside & (spacing > (0.8 if space.dim == 2 else 1.2) / math.sqrt(cloud.depth))
        if space.unknowns > settings.max_dofs / 8 or not parallel.anywhere(space.comm, coarse):
            return mesh
        mesh = refine_mesh(mesh, coarse)
