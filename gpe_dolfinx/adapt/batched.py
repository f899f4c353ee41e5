"""The local flow steps of Algorithm 1, on many patches at once in compiled code."""

import itertools

import numpy as np

from ..fem.energy import QUICK_DEGREE, Energy
from ..fem.iterate import Iterate
from ..fem.kernels.bridge import Struct, mesh_kernels
from ..fem.kernels.build import SINGLE_FLOOR, Accuracy, kernels, path_rule
from ..runtime import parallel
from ..runtime.clock import overdue
from .cell_data import CellData, own_cells_and_halo
from .patches import PatchGroup, find_patches
from .shapes import patch_shape

_ALWAYS_FINISHED = 2000  # cells; on more, steps that the clock leaves no time for count as failed
_WORTH_COMPILING = 100_000  # cells, from which whole steps too are taken in single precision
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


def _run(energy: Energy, whole: tuple, own: CellData, halo: CellData, quick: bool) -> np.ndarray:
    """Single precision is tried first, and serves unless the residual is lost in it."""
    space = energy.space
    pays = quick or parallel.total(space.comm, space.cell_count) > _WORTH_COMPILING
    if pays and energy.fits_single and not energy.is_lost_in_single:
        results = _run_with(energy, whole, own, halo, Accuracy(quick, single=True))
        decay, predicted, cancelled = parallel.summed(space.comm, results.sum(axis=1))
        floor = SINGLE_FLOOR * max(cancelled, np.finfo(np.float32).tiny ** 0.5)
        if np.isfinite(decay + cancelled) and predicted > floor:
            return results[:2]
        energy.is_lost_in_single = True
    return _run_with(energy, whole, own, halo, Accuracy(quick))[:2]


def _run_with(
    energy: Energy, whole: tuple, own: CellData, halo: CellData, where_smooth: Accuracy
) -> np.ndarray:
    """The three results of `step` in patches.c, for each cell."""
    space, functional, full = energy.space, energy.functional, Accuracy()
    parts = (
        [*(getattr(part, name) for name in _CELL_DATA), len(part.shift)] for part in (own, halo)
    )
    data, rough = Struct(*itertools.chain(*parts)), np.append(own.rough, halo.rough)
    is_mixed = where_smooth.short and parallel.anywhere(space.comm, rough)
    libraries = {
        accuracy: kernels(space, functional, "patches.c", accuracy)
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
            energy.field_degree,
        )
        numbers = (*whole, path_rule(functional))
        numbers = tuple(None if a is None else a.astype(accuracy.dtype) for a in numbers)
        iterate, results = (
            Struct(energy.model(accuracy), *numbers),
            np.full((len(cells), 3), np.nan),
        )
        if not (space.cell_count > _ALWAYS_FINISHED and overdue()) and libraries[accuracy].call(
            "patch_steps", shape, data, iterate, len(cells), cells, orders, results
        ):
            raise MemoryError("no memory for the local flow steps")
        return results

    decays, finder = np.zeros((3, len(rough))), mesh_kernels(space.comm, space.dim)
    with parallel.together(space.comm):
        for group in find_patches(finder, own, halo):
            cells = group.cells
            if is_mixed and (is_rough := rough[cells].any(axis=1)).any():
                results = np.empty((len(cells), 3))
                results[is_rough] = steps(group, is_rough, full)
                results[~is_rough] = steps(group, ~is_rough, where_smooth)
            else:
                results = steps(group, slice(None), where_smooth)
            if space.dim < 3:
                decays[:, cells[:, 0]] = results.T
            else:
                for row, result in zip(decays, results.T / cells.shape[1], strict=True):
                    np.add.at(row, cells.ravel(), np.repeat(result, cells.shape[1]))
    return decays[:, : space.cell_count]
