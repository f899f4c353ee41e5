"""The Hessian as a matrix, from the statement in UFL that `Energy.hessian` applies."""

import itertools
from collections.abc import Callable
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..expressions.formula import Formula, FormulaBuilder, Step
from ..geometry.reference import lagrange
from ..model.density import Compiled, Density, Jet
from ..runtime import parallel
from .energy import Energy
from .kernels.tables import rule
from .space import Space

Form = dict[tuple[Jet, Jet], np.ndarray]  # coefficients that broadcast to (cell, point)
Blocks = dict[tuple[int, int], np.ndarray]  # for pairs of components: (cell, node, node)


class Points:
    """The quadrature points of some cells, or their nodes.

    Attributes:
        x: Of shape (dim, cell, point).
        weights: With the whole domain's measure. Those of nodes make only a rough rule.
    """

    def __init__(self, space: Space, cells: slice, at_nodes: bool = False) -> None:
        self.space, self.cells = space, cells
        self._table = space.dim, space.degree, at_nodes
        self._places, weights = _places(*self._table)
        corners, self.x = space.corners[cells], space.positions(self._places, cells)
        self._jacobians = (corners[:, 1:] - corners[:, :1])[:, None]
        if space.mesh.curved[cells].any():
            slopes = lagrange(space.dim, space.mesh.map_degree).derivatives_at(self._places)
            nodes = space.mesh.maps[cells] - corners[:, :1]
            self._jacobians = slopes.transpose(1, 0, 2) @ nodes[:, None]
        sizes = np.abs(np.linalg.det(self._jacobians))
        self.weights = weights * sizes * space.symmetry.measure(self.x)

    @cached_property
    def _inverses(self) -> np.ndarray:
        return np.linalg.inv(self._jacobians)

    def jets(self, u: np.ndarray) -> np.ndarray:
        """Of shape (component, slot, cell, point)."""
        jets = u.T[:, None, self.space.dofs[self.cells]] @ _basis(*self._table).transpose(0, 2, 1)
        inverses = self._inverses.transpose(3, 2, 0, 1)
        jets[:, 1:] = sum(row * jets[:, 1 + b, None] for b, row in enumerate(inverses))
        return jets

    def fields(self, energy: Energy) -> np.ndarray:
        """Of shape (field, cell, point)."""
        return energy.field_values[self.cells].transpose(1, 0, 2) @ _field_basis(*self._table).T

    def cell_matrices(self, form: Form) -> Blocks:
        dim, size = self.space.dim, self.space.element.size
        # Each slot as a combination of the reference cell's.
        factors: list[dict[int, Any]] = [{0: 1.0}]
        factors += [{1 + k: self._inverses[..., a, k] for k in range(dim)} for a in range(dim)]
        pulled_back: dict[tuple[int, int, int, int], np.ndarray] = {}
        for ((c, a), (d, b)), values in form.items():
            for (k, left), (m, right) in itertools.product(factors[a].items(), factors[b].items()):
                pulled_back[c, d, k, m] = pulled_back.get((c, d, k, m), 0) + values * (left * right)
        is_uniform = self._jacobians.shape[1] == 1 and not self.space.symmetry.axial
        blocks: Blocks = {}
        for (c, d, k, m), values in pulled_back.items():
            products, means = _products(*self._table, k, m)
            if is_uniform and values.shape[1] == 1:
                share = values * self.weights.sum(axis=1, keepdims=True) * means
            else:
                share = (values.real * self.weights) @ products
                if np.iscomplexobj(values):
                    share = share + 1j * ((values.imag * self.weights) @ products)
            blocks[c, d] = blocks.get((c, d), 0) + share.reshape(-1, size, size)
        return blocks


def cell_matrices(space: Space, form: Callable[[Points], Form]) -> Blocks:
    """Of all this rank's cells."""
    blocks: Blocks = {}
    for cells in space.blocks(4 * space.element.size):
        points = Points(space, cells)
        for pair, block in points.cell_matrices(form(points)).items():
            if pair not in blocks:
                blocks[pair] = np.zeros((space.cell_count, *block.shape[1:]), block.dtype)
            blocks[pair][cells] = block
    return blocks


def assembled(space: Space, width: int, form: Callable[[Points], Form]) -> Any:
    """A new PETSc matrix with `width` rows for every node, those on the boundary too."""
    return from_cell_matrices(space, width, cell_matrices(space, form))


def incidence(space: Space, by_cell: bool = False) -> Any:
    """A sparse matrix with a row for each of this rank's nodes, and a column for each cell's node;
    or for each cell."""
    import scipy.sparse  # which takes a quarter of a second, and most runs never need

    starts = np.arange(0, space.dofs.size + 1, space.element.size if by_cell else 1)
    entries = np.ones(space.dofs.size), space.dofs.ravel().copy(), starts
    return scipy.sparse.csc_array(entries, shape=(len(space.zeros()), len(starts) - 1))


def from_cell_matrices(space: Space, width: int, blocks: Blocks) -> Any:
    """As `assembled`."""
    count, lengths = space.cell_count, space.zeros()
    members = incidence(space, by_cell=True)
    lengths[:, 0] = np.diff((members @ members.T).indptr)
    longest = np.repeat(width * space.add_up(lengths)[: space.owned, 0], width)
    rows, total = len(longest), int(parallel.total(space.comm, len(longest)))
    widths = [np.minimum(longest, most).astype(PETSc.IntType) for most in (rows, total - rows)]
    matrix = PETSc.Mat().createAIJ(
        ((rows, total),) * 2, nnz=widths if rows else (0, 0), comm=space.comm
    )
    numbers = (width * space.global_dofs()).astype(PETSc.IntType)
    for (c, d), block in blocks.items():
        matrix.setValuesRCV(numbers + c, numbers + d, block.reshape(count, -1), addv=True)
    matrix.assemble()
    return matrix


def second_derivatives(
    density: Density, x: np.ndarray, jets: np.ndarray, fields: np.ndarray, linear: bool = False
) -> Form:
    """Those that are not always zero; of all terms, or if `linear` without the local densities."""
    pairs, (formula, results) = _second_derivatives(density, linear)
    inputs = np.concatenate([x, jets[:, 0], *jets[:, 1:], fields])
    form: Form = {}
    for (i, j), n, values in zip(pairs, results, formula.values(inputs, results), strict=True):
        is_constant = formula.steps[n].name == "number"
        form[i, j] = form[j, i] = values[:1, :1] if is_constant else values
    return form


@lru_cache(maxsize=4)
def _second_derivatives(density: Density, linear: bool) -> tuple[list[tuple[Jet, Jet]], Compiled]:
    """The Hessian along each jet in turn. Putting numbers into its steps is ten times as fast as
    asking UFL for more derivatives."""
    inputs, jets, builder = density.inputs, list(density.jets), FormulaBuilder()
    numbers = density.gas.numbers | {density.switch: float(not linear)}
    steps, rows = density.steps(
        list(density.hessian.values()), [*inputs, *density.direction.values()], numbers
    )
    zero, entries = builder.number(0), dict[tuple[Jet, Jet], int]()
    for column, jet in enumerate(jets):
        given = [*map(builder.coordinate, range(len(inputs)))]
        new = _folded(steps, builder, given + [builder.number(j == jet) for j in jets])
        entries |= {(i, jet): new[n] for i, n in zip(jets[: column + 1], rows, strict=False)}
    entries = {pair: n for pair, n in entries.items() if n != zero}
    return [*entries], Compiled(Formula(builder.steps, len(builder.steps) - 1), [*entries.values()])


def _folded(steps: list[Step], builder: FormulaBuilder, coordinates: list[int]) -> list[int]:
    """The builder's number for each step, with what a zero annuls left out."""
    zero, new = builder.number(0), list[int]()
    for name, arguments, constant in steps:
        operands = [new[k] for k in arguments]
        if not operands:
            new.append(builder.number(constant) if name == "number" else coordinates[int(constant)])
        elif name == "where" and (condition := builder.steps[operands[0]]).name == "number":
            new.append(operands[1 if condition.constant else 2])
        elif (name == "*" and zero in operands) or (name == "/" and operands[0] == zero):
            new.append(zero)
        elif name == "+" and zero in operands:
            new.append(operands[operands[0] == zero])
        else:
            new.append(builder.apply(name, *operands))
    return new


def _places(dim: int, degree: int, at_nodes: bool) -> tuple[np.ndarray, np.ndarray]:
    (places, weights), nodes = rule(dim, 4 * degree), lagrange(dim, degree).nodes
    if at_nodes:
        return nodes, np.full(len(nodes), weights.sum() / len(nodes))
    return places, weights


@cache
def _basis(dim: int, degree: int, at_nodes: bool) -> np.ndarray:
    """Of shape (slot, point, node)."""
    return lagrange(dim, degree).tabulate(1, _places(dim, degree, at_nodes)[0])


@cache
def _field_basis(dim: int, degree: int, at_nodes: bool) -> np.ndarray:
    return lagrange(dim, 2 * degree).at(_places(dim, degree, at_nodes)[0])


@cache
def _products(
    dim: int, degree: int, at_nodes: bool, left: int, right: int
) -> tuple[np.ndarray, np.ndarray]:
    """Of two slots of all pairs of basis functions: at the points, and their means."""
    basis, weights = _basis(dim, degree, at_nodes), _places(dim, degree, at_nodes)[1]
    products = (basis[left][:, :, None] * basis[right][:, None]).reshape(len(weights), -1)
    return products, weights @ products / weights.sum()
