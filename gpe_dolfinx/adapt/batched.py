"""The local flow steps of Algorithm 1, on many patches at once in compiled code."""

import numpy as np

from ..fem.energy import Energy, Iterate
from ..fem.kernels.bridge import Struct
from ..runtime import parallel
from .cell_data import CellData, own_cells_and_halo
from .patches import find_patches
from .shapes import patch_shape


def local_steps(energy: Energy, iterate: Iterate, lift: np.ndarray) -> np.ndarray:
    """ΔE(κ) and its first-order prediction for each cell κ, as two rows. Collective.

    In 3D a cell gets an equal share of the decay of each of its edges' patches. Both are NaN where
    the metric is not positive on a patch, as happens if V_h overshoots at a high wall.
    """
    numbers = Struct(
        energy.beta,
        energy.omega,
        float(iterate.eigenvalue),
        float(energy.metric_norm(iterate, lift)),
        float(iterate.quadratic),
        float(iterate.interaction),
    )
    return _run(energy, numbers, *own_cells_and_halo(energy, iterate.u, lift))


def source_errors(
    energy: Energy, z: np.ndarray, eigenvalue: float, source: np.ndarray, lift: np.ndarray
) -> np.ndarray:
    """The predicted decays for the linear problem E′(z) − λ(z, ·) = (source, ·). Collective."""
    numbers = Struct(0.0, 0.0, float(eigenvalue), 1.0, 0.0, 0.0)
    return _run(energy, numbers, *own_cells_and_halo(energy, z, lift, source))[1]


def _run(energy: Energy, numbers: Struct, own: CellData, halo: CellData) -> np.ndarray:
    space = energy.space
    data = Struct(
        *(
            field
            for part in (own, halo)
            for field in (
                part.corners,
                part.values,
                part.potential,
                part.lift,
                part.source,
                len(part.lift),
            )
        )
    )
    decays = np.zeros((2, space.cell_count + len(halo.lift)))
    with parallel.together(space.comm):
        for members, cells, orders in find_patches(own, halo):
            shape = patch_shape(members, space.degree, space.components)
            results = np.empty((len(cells), 2))
            if space.kernels.call(
                "patch_steps", shape, data, numbers, len(cells), cells, orders, results
            ):
                raise MemoryError("no memory for the local flow steps")
            if space.dim < 3:
                decays[:, cells[:, 0]] = results.T
            else:
                for row, result in zip(decays, results.T, strict=True):
                    np.add.at(row, cells.ravel(), np.repeat(result / len(members), len(members)))
    return decays[:, : space.cell_count]
