"""What is reported of a state, apart from its energy."""

import itertools

import numpy as np

from ..fem.space import Space, nodal_peaks
from ..geometry.search import zoom
from ..runtime import parallel


def peak_density(space: Space, u: np.ndarray) -> float:
    """The maximum of |u|², sought between the nodes of the most promising cells. Collective."""
    peaks = nodal_peaks(space, u)
    if space.degree > 1 and space.cell_count:
        values = u[space.dofs[np.argsort(peaks)[-24:]]]

        def depth(places: np.ndarray) -> np.ndarray:
            basis = space.element.at(places.reshape(len(places), -1).T)
            return -((basis.reshape(*places.shape[1:], -1) @ values) ** 2).sum(axis=2)

        whole_cells = np.broadcast_to(
            np.eye(space.dim + 1), (len(values), space.dim + 1, space.dim + 1)
        )
        peaks = -next(itertools.islice(zoom(depth, whole_cells), 6, None))[0]
    return parallel.largest(space.comm, peaks)
