"""What a local step needs to know of a cell, for this rank's cells and for their neighbours."""

from dataclasses import dataclass, fields

import numpy as np

from ..fem.energy import Energy
from ..fem.space import Space, cell_entities
from ..runtime import parallel


@dataclass
class CellData:
    """Patches are joined along hinges: edges, or vertices in 1D."""

    vertices: np.ndarray  # global numbers
    hinges: np.ndarray  # local numbers; −1 for those that no cell of this rank has
    corners: np.ndarray
    values: np.ndarray
    fields: np.ndarray
    shift: np.ndarray
    maps: np.ndarray
    curved: np.ndarray
    open_facets: np.ndarray
    rough: np.ndarray
    source: np.ndarray | None = None
    direction: np.ndarray | None = None


def own_cells_and_halo(
    energy: Energy,
    u: np.ndarray,
    shift: np.ndarray,
    source: np.ndarray | None = None,
    direction: np.ndarray | None = None,
) -> tuple[CellData, CellData]:
    """This rank's cells, and all others that share a hinge with one of them. Collective.

    DOLFINx's ghost layer reaches across facets only, which leaves the cells around an edge
    incomplete in 3D.
    """
    space = energy.space
    hinge_dim = min(space.dim - 1, 1)
    hinges = cell_entities(space.mesh, hinge_dim)
    vertices = cell_entities(space.mesh, 0)
    if space.comm.size > 1:
        vertices = _global_numbers(space, 0)[vertices]
    own = CellData(
        vertices,
        hinges,
        space.corners,
        space.cell_values(u),
        energy.lean_fields,
        shift,
        space.mesh.maps,
        space.mesh.curved.view(np.uint8),
        space.open_facets.view(np.uint8),
        energy.rough,
        source,
        None if direction is None else space.cell_values(direction),
    )
    arrays = {f.name: array for f in fields(own) if (array := getattr(own, f.name)) is not None}
    if space.comm.size == 1:
        return own, CellData(**{name: a[:0] for name, a in arrays.items()})

    cells, ranks = _recipients(space, hinge_dim, hinges)
    outgoing = {name: array[cells] for name, array in arrays.items()}
    outgoing["hinges"] = _global_numbers(space, hinge_dim)[outgoing["hinges"]]
    received = parallel.exchange(space.comm, ranks, *outgoing.values())
    halo = CellData(**dict(zip(outgoing, received, strict=True)))
    index_map = space.mesh.straight.topology.index_map(hinge_dim)
    halo.hinges = index_map.global_to_local(halo.hinges.ravel()).reshape(halo.hinges.shape)
    return own, halo


def _global_numbers(space: Space, dim: int) -> np.ndarray:
    index_map = space.mesh.straight.topology.index_map(dim)
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def _recipients(space: Space, hinge_dim: int, hinges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of a cell and another rank that has one of the cell's hinges."""
    comm, index_map = space.comm, space.mesh.straight.topology.index_map(hinge_dim)
    # Only a hinge's owner can learn who has it; it then tells each of them of the others.
    mine = np.full(index_map.num_ghosts, comm.rank)
    shared, holders = parallel.exchange(comm, index_map.owners, index_map.ghosts, mine)
    owned = np.unique(shared)
    shared, holders = np.append(shared, owned), np.append(holders, np.full(len(owned), comm.rank))
    first, second = _matches(shared, shared)
    first, second = first[first != second], second[first != second]
    shared, others = parallel.exchange(comm, holders[first], shared[first], holders[second])

    shared = index_map.global_to_local(shared)
    is_shared = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=bool)
    is_shared[shared] = True
    slots = np.flatnonzero(is_shared[hinges])
    first, second = _matches(hinges.ravel()[slots], shared)
    pairs = np.unique(slots[first] // hinges.shape[1] * comm.size + others[second])
    return np.divmod(pairs, comm.size)


def _matches(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of i and j with a[i] = b[j]."""
    order = np.argsort(b)
    start = np.searchsorted(b[order], a)
    counts = np.searchsorted(b[order], a, side="right") - start
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(np.arange(len(a)), counts), order[np.repeat(start, counts) + within]
