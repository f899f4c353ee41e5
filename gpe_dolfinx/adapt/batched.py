"""The local flow steps of Algorithm 1, on many patches at once in compiled code."""

import itertools

import numpy as np

from ..fem.energy import QUICK_DEGREE, Energy, Iterate, exactness, kernels, path_rule
from ..fem.kernels.bridge import Struct
from ..fem.space import Space
from ..geometry.reference import lagrange
from ..runtime import parallel
from ..runtime.clock import overdue
from .cell_data import CellData, own_cells_and_halo
from .patches import PatchGroup, find_patches
from .shapes import patch_shape

_ALWAYS_FINISHED = 2000  # cells; on more, steps that the clock leaves no time for count as failed
# As in patches.c.
_CELL_DATA = ("corners", "values", "fields", "shift", "source", "direction", "maps", "curved")


def local_steps(
    energy: Energy, iterate: Iterate, shift: np.ndarray, quick: bool = False
) -> np.ndarray:
    """ΔE(κ) and its first-order prediction for each cell κ, as two rows. Collective.

    In 3D a cell gets an equal share of the decay of each of its edges' patches. Both are NaN where
    the metric is not positive on a patch, as happens if V_h overshoots at a high wall.

    If `quick`, the prediction stands for both, and a short rule serves where the fields are smooth.
    It also does where the constraints are not norms.
    """
    whole: tuple = (None, iterate.eigenvalues, None, None)
    if not quick and energy.constraints.are_norms:
        groups, norms = energy.constraints.groups, energy.metric_norms(iterate, shift)
        whole = (
            energy.constraints.targets,
            iterate.eigenvalues,
            groups @ norms,
            energy.curvature(iterate),
        )
    return _run(energy, whole, *own_cells_and_halo(energy, iterate.u, shift), quick)


def source_errors(
    energy: Energy,
    u: np.ndarray,
    eigenvalues: np.ndarray,
    source: np.ndarray | None,
    shift: np.ndarray,
    z: np.ndarray | None = None,
) -> np.ndarray:
    """The predicted decays for E′(u) − λ(u, ·) = (source, ·); or with z, for the Hessian's problem
    E″(u)[z, ·] − λ(z, ·) = (source, ·). Collective."""
    cells = own_cells_and_halo(energy, u, shift, source, z)
    quick = energy.space.degree >= QUICK_DEGREE
    return _run(energy, (None, eigenvalues, None, None), *cells, quick)[1]


def _lower_the_fields(space: Space, *parts: CellData) -> int:
    """Give the fields as quadratics if they are, as in most traps; in 3D that saves a quarter
    of the work. Returns their degree."""
    high, low = lagrange(space.dim, 2 * space.degree), lagrange(space.dim, 2)
    if space.dim < 3:
        return high.degree
    lowered = [part.fields @ high.at(low.nodes).T for part in parts]
    fields = parts[0].fields
    misfit = np.abs(lowered[0] @ low.at(high.nodes).T - fields).max(initial=0)
    if parallel.anywhere(space.comm, misfit > 1e-13 * np.abs(fields).max(initial=0)):
        return high.degree
    for part, values in zip(parts, lowered, strict=True):
        part.fields = values
    return low.degree


def _run(energy: Energy, whole: tuple, own: CellData, halo: CellData, quick: bool) -> np.ndarray:
    space, functional = energy.space, energy.functional
    field_degree = _lower_the_fields(space, own, halo) if quick else 2 * space.degree
    parts = (
        [*(getattr(part, name) for name in _CELL_DATA), len(part.shift)] for part in (own, halo)
    )
    data, rough = Struct(*itertools.chain(*parts)), np.append(own.rough, halo.rough) | (not quick)
    full, short = (exactness(space.degree, is_short) for is_short in (False, True))
    rules = [short] * quick + [full] * parallel.anywhere(space.comm, rough)
    libraries = {
        rule: kernels(space, functional, "patches.c", rule, field_degree) for rule in rules
    }

    def steps(group: PatchGroup, rows: np.ndarray | slice, rule: int) -> np.ndarray:
        cells, orders = group.cells[rows], group.orders[rows]
        shape = patch_shape(
            group.members,
            group.open_facets,
            space.degree,
            rule,
            space.mesh.bend_degree,
            field_degree,
        )
        iterate = Struct(energy.model(rule), *whole, path_rule(functional))
        results = np.full((len(cells), 2), np.nan)
        if not (space.cell_count > _ALWAYS_FINISHED and overdue()) and libraries[rule].call(
            "patch_steps", shape, data, iterate, len(cells), cells, orders, results
        ):
            raise MemoryError("no memory for the local flow steps")
        return results

    decays = np.zeros((2, len(rough)))
    with parallel.together(space.comm):
        for group in find_patches(own, halo):
            cells, results = group.cells, np.empty((len(group.cells), 2))
            is_rough = rough[cells].any(axis=1) if quick else np.full(len(cells), True)
            for rows, rule in [(is_rough, full), (~is_rough, short)]:
                if rows.any():
                    results[rows] = steps(group, slice(None) if rows.all() else rows, rule)
            if space.dim < 3:
                decays[:, cells[:, 0]] = results.T
            else:
                for row, result in zip(decays, results.T / cells.shape[1], strict=True):
                    np.add.at(row, cells.ravel(), np.repeat(result, cells.shape[1]))
    return decays[:, : space.cell_count]
