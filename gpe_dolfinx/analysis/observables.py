"""What is reported of a state, apart from its energy."""

import ctypes
import itertools
from typing import Any

import numpy as np

from ..fem.energy import Energy, Iterate
from ..fem.forms import forms
from ..fem.space import Space, nodal_peaks
from ..geometry.search import zoom
from ..runtime import compiler, parallel
from ..runtime.errors import SolverError

_PARTS = ("kinetic", "potential", "interaction", "rotation")


def integrals(energy: Energy, u: np.ndarray) -> dict[str, float]:
    """The energy's parts, the mass and the mean square radius, by the UFL forms. Collective.

    FFCx's kernel is called on our arrays directly: a DOLFINx function to hold V would take longer
    to set up than the integrals take to compute.
    """
    space = energy.space
    definitions = forms(space.dim, space.degree, space.components)
    compiled = compiler.root_first(space.comm, lambda: definitions.observables)
    kernel = compiled.ufcx_form.form_integrals[0].tabulate_tensor_float64
    address = int(compiled.module.ffi.cast("uintptr_t", kernel))
    sums, parameters = np.empty(len(definitions.observed)), np.array([energy.beta, energy.omega])
    space.kernels.call(
        "integrate_form", energy.cells, u, ctypes.c_void_p(address), parameters, len(sums), sums
    )
    return dict(zip(definitions.observed, parallel.summed(space.comm, sums).tolist(), strict=True))


def observe(energy: Energy, iterate: Iterate) -> dict[str, Any]:
    """The observables of the result record. Collective."""
    defined = integrals(energy, iterate.u)
    parts = {name: getattr(iterate, name) for name in _PARTS}
    size = sum(map(abs, parts.values()))
    if any(abs(defined[name] - parts[name]) > 1e-8 * size for name in _PARTS):
        raise SolverError(f"the compiled kernels give {parts}, but the UFL forms {defined}")
    return {
        "energy_parts": parts,
        "rms_radius": defined["square_radius"] ** 0.5,
        "peak_density": peak_density(energy.space, iterate.u),
    } | ({"angular_momentum": -iterate.rotation / energy.omega} if energy.omega else {})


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


def centre_of_mass(space: Space, cell_mass: np.ndarray) -> np.ndarray:
    """To the resolution of the mesh. Collective."""
    return parallel.summed(space.comm, np.tensordot(cell_mass, space.corners, 1).mean(axis=0))
