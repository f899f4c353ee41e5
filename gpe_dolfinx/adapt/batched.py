"""The local flow steps of Algorithm 1, on many patches at once in compiled code."""

import itertools

import numpy as np

from ..fem.energy import QUICK_DEGREE, Energy, Iterate
from ..fem.kernels.bridge import Struct
from ..fem.kernels.build import SINGLE_FLOOR, Accuracy, kernels, path_rule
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
    down, up, fields = high.at(low.nodes).T, low.at(high.nodes).T, parts[0].fields

    def misfits(block: slice) -> bool:
        values = fields[block].reshape(-1, high.size)
        return np.abs(values @ down @ up - values).max() > 1e-13 * np.abs(values).max()

    if parallel.anywhere(space.comm, any(map(misfits, space.blocks(high.size)))):
        return high.degree
    for part in parts:
        lowered = part.fields.reshape(-1, high.size) @ down
        part.fields = lowered.reshape(*part.fields.shape[:2], low.size)
    return low.degree


def _run(energy: Energy, whole: tuple, own: CellData, halo: CellData, quick: bool) -> np.ndarray:
    """Quick steps try single precision first, which serves unless the residual is lost in it."""
    space = energy.space
    field_degree = _lower_the_fields(space, own, halo) if quick else 2 * space.degree
    if quick and energy.fits_single:
        results = _run_with(energy, whole, own, halo, field_degree, Accuracy(True, True))
        predicted, cancelled = parallel.summed(space.comm, results[1:].sum(axis=1))
        if np.inf > predicted > SINGLE_FLOOR * cancelled > np.finfo(np.float32).tiny ** 0.75:
            return results[:2]
    return _run_with(energy, whole, own, halo, field_degree, Accuracy(short=quick))[:2]


def _run_with(
    energy: Energy,
    whole: tuple,
    own: CellData,
    halo: CellData,
    field_degree: int,
    where_smooth: Accuracy,
) -> np.ndarray:
    """The three results of `step` in patches.c, for each cell."""
    space, functional, full = energy.space, energy.functional, Accuracy()
    parts = (
        [*(getattr(part, name) for name in _CELL_DATA), len(part.shift)] for part in (own, halo)
    )
    data, rough = Struct(*itertools.chain(*parts)), np.append(own.rough, halo.rough)
    is_mixed = where_smooth != full and parallel.anywhere(space.comm, rough)
    libraries = {
        accuracy: kernels(space, functional, "patches.c", accuracy, field_degree)
        for accuracy in [where_smooth] + [full] * is_mixed
    }

    def steps(group: PatchGroup, rows: np.ndarray | slice, accuracy: Accuracy) -> np.ndarray:
        cells, orders = group.cells[rows], group.orders[rows]
        shape = patch_shape(
            group.members,
            group.open_facets,
            space.degree,
            accuracy,
            space.mesh.bend_degree,
            field_degree,
        )
        numbers = (*whole, path_rule(functional))
        numbers = tuple(None if a is None else a.astype(accuracy.dtype) for a in numbers)
        iterate, results = Struct(energy.model(accuracy), *numbers), np.full((len(cells), 3), np.nan)
        if not (space.cell_count > _ALWAYS_FINISHED and overdue()) and libraries[accuracy].call(
            "patch_steps", shape, data, iterate, len(cells), cells, orders, results
        ):
            raise MemoryError("no memory for the local flow steps")
        return results

    decays = np.zeros((3, len(rough)))
    with parallel.together(space.comm):
        for group in find_patches(own, halo):
            cells, results = group.cells, np.empty((len(group.cells), 3))
            is_rough = rough[cells].any(axis=1) if is_mixed else np.full(len(cells), False)
            for rows, accuracy in [(is_rough, full), (~is_rough, where_smooth)]:
                if rows.any():
                    chosen = slice(None) if rows.all() else rows
                    results[chosen] = steps(group, chosen, accuracy)
            if space.dim < 3:
                decays[:, cells[:, 0]] = results.T
            else:
                for row, result in zip(decays, results.T / cells.shape[1], strict=True):
                    np.add.at(row, cells.ravel(), np.repeat(result, cells.shape[1]))
    return decays[:, : space.cell_count]
