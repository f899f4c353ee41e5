"""The local flow steps of Algorithm 1, on many patches at once in compiled code."""

import itertools

import numpy as np

from ..fem.energy import Energy, Iterate, path_rule
from ..fem.kernels.bridge import Struct
from ..runtime import parallel
from ..runtime.clock import overdue
from .cell_data import CellData, own_cells_and_halo
from .patches import find_patches
from .shapes import patch_shape

_ALWAYS_FINISHED = 2000  # cells; on more, steps that the clock leaves no time for count as failed
_CELL_DATA = ("corners", "values", "fields", "lift", "source", "maps", "curved")  # as in patches.c


def local_steps(energy: Energy, iterate: Iterate, lift: np.ndarray) -> np.ndarray:
    """ΔE(κ) and its first-order prediction for each cell κ, as two rows. Collective.

    In 3D a cell gets an equal share of the decay of each of its edges' patches. Both are NaN where
    the metric is not positive on a patch, as happens if V_h overshoots at a high wall.
    """
    whole = (iterate.eigenvalues, energy.metric_norms(iterate, lift), energy.curvature(iterate))
    return _run(energy, whole, *own_cells_and_halo(energy, iterate.u, lift))


def source_errors(
    energy: Energy, z: np.ndarray, eigenvalues: np.ndarray, source: np.ndarray, lift: np.ndarray
) -> np.ndarray:
    """The predicted decays for the linear problem E′(z) − λ(z, ·) = (source, ·). Collective."""
    return _run(energy, (eigenvalues, None, None), *own_cells_and_halo(energy, z, lift, source))[1]


def _run(energy: Energy, whole: tuple, own: CellData, halo: CellData) -> np.ndarray:
    space = energy.space
    iterate = Struct(energy.model, energy.masses, *whole, path_rule(energy.functional))
    parts = (
        [*(getattr(part, name) for name in _CELL_DATA), len(part.lift)] for part in (own, halo)
    )
    data = Struct(*itertools.chain(*parts))
    decays = np.zeros((2, space.cell_count + len(halo.lift)))
    with parallel.together(space.comm):
        for members, cells, orders, open_facets in find_patches(own, halo):
            shape = patch_shape(members, open_facets, space.degree, space.mesh.map_degree)
            results = np.full((len(cells), 2), np.nan)
            if not (space.cell_count > _ALWAYS_FINISHED and overdue()) and energy.kernels.call(
                "patch_steps", shape, data, iterate, len(cells), cells, orders, results
            ):
                raise MemoryError("no memory for the local flow steps")
            if space.dim < 3:
                decays[:, cells[:, 0]] = results.T
            else:
                for row, result in zip(decays, results.T, strict=True):
                    np.add.at(row, cells.ravel(), np.repeat(result / len(members), len(members)))
    return decays[:, : space.cell_count]
