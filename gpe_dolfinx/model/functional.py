"""What the energy is like, read off its terms. Other code asks here, and tests no coefficient."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..geometry.domains import Domain, FreeSpace
from ..geometry.symmetry import Symmetry
from .constraints import Constraints
from .density import Compiled, Density, Terms, diff
from .diffusion import Diffusion
from .forces import Force
from .spin import Spin

_DENSEST = 1e30
_THIN = 2.0**-40  # an amplitude at which only the quadratic terms count


def _agree(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.allclose(a, b, rtol=1e-12, atol=0, equal_nan=True))


def tells_conjugates_apart(terms: Terms, symmetry: Symmetry, species: int) -> bool:
    """Whether the state must be complex, or a term asks for that."""
    if any(getattr(term, "is_complex", False) for _, term in terms):
        return True
    density = Density(terms, symmetry, species, is_complex=True)
    imaginary = [*density.gas.values[1::2], *(s for row in density.gas.slopes[1::2] for s in row)]
    rest = [sum(density.others)]
    return not _agree(density.probed(rest), density.probed(rest, imaginary, -1))


class Functional(Density):
    """E with its constraints, on a domain.

    Attributes:
        constraints: What is held, such as a norm for each species.
        inverse_mass: The metric's gradient part.
    """

    def __init__(
        self,
        terms: Terms,
        symmetry: Symmetry,
        species: int,
        is_complex: bool,
        constraints: Constraints,
        domain: Domain,
        spin: Spin | None = None,
        forces: Sequence[Force] = (),
    ) -> None:
        super().__init__(terms, symmetry, species, is_complex)
        self.constraints, self.domain, self.bounds = constraints, domain, domain.bounds
        self.forces, self.is_local = forces, not forces
        self.spin, self.is_in_free_space = spin, isinstance(domain, FreeSpace)
        self.inverse_mass = Diffusion(self, self.bounds)

    @property
    def diffusion(self) -> np.ndarray:
        """For each species, the least factor of ∇v·∇w in a_u."""
        return self.inverse_mass.least

    @cached_property
    def needs_gradients_at_points(self) -> bool:
        """False if gradients occur only as diffusion·|∇u|²/2, and the measure is constant."""
        if self.symmetry.axial or any(self.uses(e, self.slopes) for e in self.others):
            return True
        factors = np.repeat(self.diffusion, len(self.slopes) // self.species).tolist()
        square = sum(c / 2 * s * s for c, s in zip(factors, self.slopes, strict=True))
        return not _agree(*self.probed([self.kinetic, square]))

    @cached_property
    def inexact(self) -> list[Any]:
        """The local densities that are no quartics in u with fields as their coefficients."""
        gas = self.gas

        def is_exact(e: Any) -> bool:
            if self.uses(e, gas.coordinates):
                return False
            formula, (result,) = self.compiled([e], gas.n, dict.fromkeys(gas.fields, 0.7))
            return formula.degrees()[result] <= 2

        return [e for e in self.local if not is_exact(e)]

    @cached_property
    def is_quadratic_but_for_local(self) -> bool:
        """Whether `switch` turns the problem into a linear one."""
        rest, jet = [sum(self.others)], [*self.gas.values, *self.slopes]
        return _agree(4 * self.probed(rest), self.probed(rest, jet, 2))

    @cached_property
    def is_linear(self) -> bool:
        """Whether E is quadratic in u."""
        curvatures = self.probed([diff(f, n) for f in self.mean_fields for n in self.gas.n])
        return (
            not (curvatures.any() or self.inexact or self.forces)
            and self.is_quadratic_but_for_local
        )

    @cached_property
    def coupling(self) -> np.ndarray | None:
        """The matrix C, if u is real and the `others` are Σ C_jk u_j u_k, and kinetic energies."""
        if self.is_complex:
            return None
        rest, u = sum(self.others), self.gas.values
        entries = self.probed([diff(rest, a, b) / 2 for a in u for b in u])[:, 0]
        products = (a * b for a in u for b in u)
        form = sum(c * product for c, product in zip(entries.tolist(), products, strict=True))
        if any(self.uses(e, self.slopes) for e in self.others):
            slots = [jet for jet in self.jets if jet[1]]
            pairs = [(self.jets[i], self.jets[j]) for i in slots for j in slots if i[0] == j[0]]
            factors = [diff(rest, a, b) for a, b in pairs]
            if self.uses(sum(factor**2 for factor in factors), [*u, *self.slopes]):
                return None
            form += sum(c * a * b / 2 for c, (a, b) in zip(factors, pairs, strict=True))
        return entries.reshape(len(u), len(u)) if _agree(*self.probed([rest, form])) else None

    @cached_property
    def is_convex(self) -> bool:
        """Whether E is sure to be convex in the densities, so that it has just one minimum.

        The kinetic energy is, and so is −|u_1 u_2| if the two share one norm.
        """
        if self.coupling is None:
            return False
        exchanges = (self.coupling != np.diag(np.diag(self.coupling))).any()
        return self.has_convex_density and (
            not exchanges or (self.species, len(self.constraints.groups)) == (2, 1)
        )

    @cached_property
    def has_convex_density(self) -> bool:
        """Whether interval arithmetic proves that of the local densities."""
        if self.forces:
            softest = sum(force.softest_contact for force in self.forces) / 2 * self.gas.n[0] ** 2
            attracts = any(force.direction is None for force in self.forces)
            return not attracts and self._curves_upwards(sum(self.local) + softest)
        return self._curves_upwards(sum(self.local)) or all(map(self._curves_upwards, self.local))

    @cached_property
    def repels(self) -> bool:
        """Whether no species' density lowers another's mean field, or its own."""
        return self.is_local and bool((self._curvatures(sum(self.local))[0] >= 0).all())

    @cached_property
    def lies_in_a_bowl(self) -> bool:
        """Whether there is one well, and the forces are the same in all directions. Steiner's
        symmetrisation then lowers the energy, so the lowest state has the problem's symmetry even
        with attraction. It needs walls on which the state is zero."""
        if self.domain.periodic or self.domain.neumann:
            return False
        return self.has_one_well and all(force.direction is None for force in self.forces)

    @cached_property
    def has_one_well(self) -> bool:
        """Whether this is one real species in a convex domain and a V that is a convex quadratic,
        with interactions that are the same in all places."""
        V, *more = self.gas.fields.values()
        if more[len(self.forces) :] or self.others or self.is_complex:
            return False
        if not self.domain.is_convex or V.polynomial_degree > 2:
            return False
        a = np.eye(V.dim)[:, :, None] + 0 * np.eye(V.dim)[:, None]
        b = a.transpose(0, 2, 1)
        hessian = V.sample(a + b) - V.sample(a) - V.sample(b) + V.sample(0 * a)
        varies = any(self.uses(e, self.gas.coordinates) for e in self.local)
        return bool(np.linalg.eigvalsh(hessian)[0] >= 0) and not varies

    def _curvatures(self, density: Any) -> tuple[np.ndarray, np.ndarray, bool]:
        """Bounds on its Hessian by the densities; and whether all entries are the same."""
        n, bounds = self.gas.n, self.bounds
        box = [*self.symmetry.cut(bounds), *[(0, _DENSEST)] * len(n)]
        for field in self.gas.fields.values():
            formula = field.formula
            ends = formula.ranges(bounds[:, :1], bounds[:, 1:], [formula.result]) if formula else 0
            box.append(np.ravel(ends) if formula else (-np.inf, np.inf))
        entries = [diff(density, a, b) for a in n for b in n]
        formula, results = self.compiled(entries, self.local_inputs)
        least, most = np.array(box, dtype=float).T[:, :, None]
        low, high = formula.ranges(least, most, results)[:, :, 0]
        return low.reshape(len(n), -1), high.reshape(len(n), -1), len(set(results)) == 1

    def _curves_upwards(self, density: Any) -> bool:
        low, high, is_of_the_total = self._curvatures(density)
        if is_of_the_total:
            return bool(low[0, 0] >= 0)
        # The Hessian is no lower than its middle, less each row's spread on the diagonal.
        high = np.where(np.eye(len(low)), low, high)
        if not np.isfinite([low, high]).all():
            return False
        levels = np.linalg.eigvalsh((low + high - np.diag((high - low).sum(axis=1))) / 2)
        return bool(levels[0] >= -1e-14 * levels[-1])

    @cached_property
    def _thin_gas(self) -> list[Compiled]:
        """For each species as a thin gas at rest, from x: an atom's energy beyond V and F, and the
        velocity at which that energy is least."""
        gas, rest, results = self.gas, self.kinetic + sum(self.others), []
        for j, diffusion in enumerate(self.diffusion.tolist()):
            first = j * (1 + self.is_complex)
            fixed = dict.fromkeys([*gas.values, *self.slopes, *gas.fields], 0.0)
            pulls = [-diff(rest, s) for s in gas.slopes[first + 1]] if self.is_complex else []
            least = rest - sum(pull**2 for pull in pulls) / (2 * diffusion)
            outputs = [least / _THIN**2, *(pull / diffusion / _THIN for pull in pulls)]
            results.append(
                self.compiled(outputs, gas.coordinates, fixed | {gas.values[first]: _THIN})
            )
        return results

    def felt_potential(self, species: int, x: np.ndarray, following: float = 1.0) -> np.ndarray:
        """V at points of the mesh, with the centrifugal terms of a gas that is `following` this
        share of the rotation. It is NaN or infinite where V has no value."""
        V = list(self.gas.fields.values())[species].sample(self.symmetry.embed(x))
        share = following**2 if self.is_complex else 1.0
        return V + share * self._thin_gas[species](x)[0]

    @cached_property
    def vorticity(self) -> float:
        """Half the curl of the phase's gradient, in a gas that follows the rotation: mΩ."""
        if not self.is_complex or len(self.gas.coordinates) < 2:
            return 0.0
        _, along_x, along_y, *_ = self._thin_gas[0](np.eye(len(self.gas.coordinates) + 1)[:-1])
        return float(along_y[0] - along_y[-1] - along_x[1] + along_x[-1]) / 2
