"""A look at the potential before solving, for what no solution on the first mesh would show.

A well that falls between all samples is invisible to quadrature and to the indicators alike. So
the first mesh is refined until each such feature holds a vertex, or is no longer narrow beside its
cell. Vertices outlive refinement, and the quadrature always samples them.
"""

import itertools

import numpy as np

from ..expressions.formula import Formula
from ..fem.meshes import Mesh
from ..geometry.reference import lagrange
from ..geometry.search import lattice, zoom
from ..geometry.simplices import points_in_cells
from ..model.grid import Grid
from ..model.potentials import Potential, unbounded_below
from ..quadrature.jumps import may_hold_corners
from ..quadrature.pieces import pieces
from ..quadrature.rules import drawn_in
from ..runtime import parallel
from ..runtime.clock import overdue
from ..runtime.errors import InputError
from .refinement import refine_mesh

MAX_ADDED_CELLS = 500_000
_SAMPLES = 2**20  # over the whole mesh, for a potential without a formula
_MOST_PIECES = 50_000  # in the branch-and-bound search
_BLOCK = 2000
_MARGIN = 0.02  # by which a pole's measured order must stay below a critical one
# These make no narrow feature of their own, or none that a few samples would miss.
_PLAIN = ("+", "-", "*", "sin", "cos", "sqrt", "abs", "min", "max")


def surveyed(field: Potential, mesh: Mesh, has_flat_walls: bool = True) -> Mesh:
    """The mesh, refined where it hides features. Refuses a V that leaves the energy unbounded
    below. Stops early if time is up. Collective."""
    # Grids hide nothing: their quadrature knows where they vary.
    comm, corners = mesh.comm, _covering(mesh, has_flat_walls)
    first_count = count = parallel.total(comm, len(corners))
    bounds = mesh.bounds
    with parallel.together(comm):
        _check_poles(field, mesh.corners, bounds)
    for _ in range(40):
        hiding, parts = np.zeros(len(corners), dtype=bool), pieces(field.without_data, mesh)
        with parallel.together(comm):
            for potential, cells in parts:
                for block in np.array_split(np.flatnonzero(cells), 1 + cells.sum() // _BLOCK):
                    if overdue() or not len(block):
                        break
                    if formula := potential.formula:
                        hiding[block] = _hiding_by_ranges(formula, corners[block], bounds)
                    else:
                        samples = _SAMPLES / count
                        hiding[block] = _hiding_by_samples(potential, corners[block], samples)
        if parallel.anywhere(comm, overdue()) or not parallel.anywhere(comm, hiding):
            break
        mesh = refine_mesh(mesh, hiding)
        corners = _covering(mesh, has_flat_walls)
        count = parallel.total(comm, len(corners))
        if count > first_count + MAX_ADDED_CELLS:
            raise InputError(
                "the potential has so many narrow features that finding them takes more than the "
                f"limit of {MAX_ADDED_CELLS:,} cells; give a first mesh that follows them"
            )
    return mesh


def _covering(mesh: Mesh, has_flat_walls: bool) -> np.ndarray:
    """Straight cells that together hold the mesh's."""
    corners = drawn_in(mesh.corners)
    if has_flat_walls:
        return corners
    growth = (mesh.dim + 1) * mesh.overhang.max(axis=1)[:, None, None]
    return corners + growth * (corners - corners.mean(axis=1, keepdims=True))


def _check_poles(potential: Potential, corners: np.ndarray, bounds: np.ndarray) -> None:
    """Zoom in on the lowest values. Where V falls as −1/distance^α, the kinetic energy holds the
    state up if α < 2; or if α < 1, where the poles fill a surface that divides space."""
    if not len(corners) or isinstance(potential.function, Grid):
        return
    if formula := potential.formula:
        if formula.ranges(bounds[:, :1], bounds[:, 1:], [formula.result])[0] > -np.inf:
            return
        lows = formula.ranges(corners.min(axis=1).T, corners.max(axis=1).T, [formula.result])[0, 0]
        corners = corners[lows == -np.inf]
    centres = potential.sample(corners.mean(axis=1).T)
    corners = corners[np.argsort(centres)[:500]]
    least, points = next(itertools.islice(zoom(potential.sample, corners), 40, None))
    # Both ways, since V may fall on one side of a pole and rise on the other.
    spokes = np.concatenate([sign * (corners.mean(axis=1) - points) for sign in (1, -1)])
    least, points = np.tile(least, 2), np.tile(points, (2, 1))
    ray = np.array([1, 1e-4, 1e-6, 1e-8, 1e-10])[:, None, None] * spokes
    values = potential.sample((points + ray).transpose(2, 0, 1))
    with np.errstate(all="ignore"):
        # What lies below a cell's least value lies outside it, and perhaps outside the domain.
        drops = -np.diff(np.where(values < least, np.nan, values), axis=0)
        significant = drops[3] > 1e-3 * np.nansum(np.abs(drops), axis=0) + 1e-10 * np.abs(values[4])
        growth = np.minimum(drops[2] / drops[1], drops[3] / drops[2])
        order = np.where(significant & (drops[1] > 0), np.log(growth) / np.log(100), 0)
    fatal = (order > 2 - _MARGIN) | (values[1:] == -np.inf).any(axis=0) & (least == -np.inf)
    if (steep := (order > 1 - _MARGIN) & ~fatal).any():
        fatal[steep] = _divides_space(potential, points[steep], spokes[steep])
    if fatal.any():
        raise unbounded_below(points[fatal][0].round(9) + 0.0)


def _divides_space(potential: Potential, poles: np.ndarray, spokes: np.ndarray) -> np.ndarray:
    """Whether lines that pass close by each pole run into poles too."""
    dim, length = poles.shape[1], 1e-4 * np.linalg.norm(spokes, axis=1, keepdims=True)
    beside = poles + length * np.sqrt([2, 3, 5])[:dim] / 10
    found = np.zeros(len(poles), dtype=bool)
    for direction in np.eye(dim):
        ends = np.stack([beside - length * direction, beside + length * direction], axis=1)
        least = next(itertools.islice(zoom(potential.sample, ends), 10, None))[0]
        found |= least < -1e3 * np.abs(potential.sample(beside.T))
    return found


def _hiding_by_ranges(formula: Formula, corners: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Flag cells in which a step of the formula, such as a Gaussian or a comparison, goes far
    beyond its values at the vertices. Interval arithmetic leads the way; a sample must confirm."""
    # In 3D a box's edges would clip ever smaller cells along their whole length.
    exempt = _left_to_quadrature(formula, corners) & (corners.shape[2] == 3)
    formula, hiding = formula.with_switches(), np.zeros(len(corners), dtype=bool)
    exempt = np.pad(exempt, [(0, len(formula.steps) - len(exempt)), (0, 0)])
    sharp: list[bool] = []
    for step, degree in zip(formula.steps, formula.degrees(), strict=True):
        sharp.append(
            degree == np.inf and (step.name not in _PLAIN or any(sharp[k] for k in step.arguments))
        )
    steps = np.flatnonzero(sharp).tolist()
    if not steps:
        return hiding
    with np.errstate(invalid="ignore"):
        low, high = formula.ranges(bounds[:, :1], bounds[:, 1:], steps)
        at_vertices = np.array(formula.values(corners.transpose(2, 0, 1), steps))
        least, most = at_vertices.min(axis=2), at_vertices.max(axis=2)
        # Ranges can be far too wide, so a change that is large beside the step's size counts too.
        size = np.maximum(np.abs(least), np.abs(most)).max(axis=1, keepdims=True)
        significant = 1e-3 * np.minimum(high - low, np.maximum(size, 1))
        margin = np.maximum(9 * (most - least), significant)
        margin[~np.isfinite(high - low)[:, 0] & [formula.steps[n].name != "exp" for n in steps]] = (
            np.inf
        )
        margin[exempt[steps]] = np.inf
        floor, ceiling = least - margin, most + margin

        cells, parts = np.arange(len(corners)), corners
        for _ in range(36 * corners.shape[2]):
            centres = np.array(formula.values(parts.mean(axis=1).T, steps))
            hiding[
                cells[((centres < floor[:, cells]) | (centres > ceiling[:, cells])).any(axis=0)]
            ] = True
            low, high = formula.ranges(parts.min(axis=1).T, parts.max(axis=1).T, steps)
            open_ = ((low < floor[:, cells]) | (high > ceiling[:, cells])).any(axis=0) & ~hiding[
                cells
            ]
            if not open_.any() or overdue():
                break
            # Along a jump that skirts a cell the pieces multiply without end; keep an even choice.
            kept = np.flatnonzero(open_)[:: 1 + open_.sum() * len(steps) // _MOST_PIECES]
            cells, parts = np.repeat(cells[kept], 2), _bisected(parts[kept])
    return hiding


def _left_to_quadrature(formula: Formula, corners: np.ndarray) -> np.ndarray:
    """Flags, of shape (step, cell), on what is made of jumps in the cells where jumps meet."""
    after_jump: list[bool] = []
    for step in formula.steps:
        after_jump.append(any(after_jump[k] or k in formula.switches for k in step.arguments))
    return np.outer(after_jump, may_hold_corners(formula.switch_values, corners))


def _bisected(simplices: np.ndarray) -> np.ndarray:
    """Both halves of each simplex, cut across its longest edge."""
    edges = np.array(list(itertools.combinations(range(simplices.shape[1]), 2)))
    lengths = ((simplices[:, edges[:, 0]] - simplices[:, edges[:, 1]]) ** 2).sum(axis=2)
    rows, ends = np.arange(len(simplices))[:, None], edges[lengths.argmax(axis=1)]
    halves = np.repeat(simplices[:, None], 2, axis=1)
    halves[rows, [0, 1], ends] = simplices[rows, ends].mean(axis=1, keepdims=True)
    return halves.reshape(-1, *simplices.shape[1:])


def _hiding_by_samples(potential: Potential, corners: np.ndarray, samples: float) -> np.ndarray:
    """Flag cells in which V strays from a smooth fit far more inside than at the vertices."""
    dim = corners.shape[2]
    places = lattice(dim, int(np.clip((samples * max(1, dim * (dim - 1))) ** (1 / dim), 8, 10**5)))
    values = potential.sample(points_in_cells(corners, places))
    values = np.where(np.isfinite(values), values, np.nan)
    basis = np.linalg.qr(lagrange(dim, 4).at(places))[0]
    vertices, floor = places.max(axis=1) == 1, 1e-7 * np.abs(values).max(axis=1)
    few = np.flatnonzero(places.max(axis=1) < 0.85)[:: 1 + len(places) // 500]

    def peaks(misfit: np.ndarray, over_vertices: float, over_median: float) -> np.ndarray:
        """What the largest misfit has to spare. A smooth V can suit the vertices by chance."""
        at_vertices, typical = misfit[:, vertices].max(axis=1), np.median(misfit[:, few], axis=1)
        return misfit.max(axis=1) - np.maximum(over_vertices * at_vertices, over_median * typical)

    misfit = np.abs(values - values @ basis @ basis.T)
    hiding = peaks(misfit, 8, 40) > floor
    # A spike lifts the fit at the vertices too. So fit again, away from it, and then without the
    # outliers; never near the vertices, which any fit would follow.
    cells = np.flatnonzero((peaks(misfit, 1.2, 0) > floor) & ~hiding)
    worst = places[misfit[cells].argmax(axis=1)]
    ordinary = np.abs(places[few] - worst[:, None]).max(axis=2) > 0.25
    for _ in range(3):
        kept = basis[few].T * ordinary[:, None]
        fit = np.linalg.pinv(kept @ basis[few]) @ (kept @ values[cells][:, few, None])
        misfit = np.abs(values[cells] - fit[:, :, 0] @ basis.T)
        hiding[cells] |= peaks(misfit, 10, 1000) > floor[cells]
        ordinary = misfit[:, few] <= 3 * np.median(misfit[:, few], axis=1, keepdims=True)
    return hiding
