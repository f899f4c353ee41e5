"""The sum of the energy's terms at one point, and its derivatives."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl.algorithms.apply_derivatives import apply_derivatives

from ..expressions.formula import Formula, FormulaBuilder, Step
from ..expressions.from_ufl import Translator, scalars, symbol
from ..expressions.rewriting import dependencies
from ..geometry.symmetry import Symmetry
from .gas import Gas
from .terms import Term, metric_weight

Terms = Sequence[tuple[str, Term]]  # with the name of the part that each counts towards
Jet = tuple[int, int]  # a real component, and a slot: 0 for its value, 1 + a for its slope along a

_PROBES = 7  # random points, at which two formulas that differ will show it


class Compiled(NamedTuple):
    """Several expressions that NumPy evaluates on rows of inputs."""

    formula: Formula
    results: list[int]

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return np.array(self.formula.values(inputs, self.results))


def diff(expression: Any, *variables: Any) -> Any:
    for variable in variables:
        expression = apply_derivatives(ufl.diff(ufl.as_ufl(expression), variable))
    return expression


class Density:
    """The integrand of E, for states of one symmetry.

    The first term is the kinetic energy, and the second the potential's.

    Attributes:
        parts: The densities by name.
        local: Of the further terms, those that depend on u through n alone; and `others`.
        switch: A number that is 1. At 0 it turns the local densities off.
    """

    def __init__(self, terms: Terms, symmetry: Symmetry, species: int, is_complex: bool) -> None:
        self.terms, self.symmetry = terms, symmetry
        self.species, self.is_complex = species, is_complex
        gas = self.gas = Gas(symmetry, species, is_complex)
        self.components = len(gas.values)
        self.slopes = [slope for row in gas.slopes for slope in row]
        densities = [scalars(term(gas)) for _, term in terms]
        self.inputs = [*gas.coordinates, *gas.values, *self.slopes, *gas.fields]
        self.local_inputs = [*gas.coordinates, *gas.n, *gas.fields]
        self.switch = gas.number(1)
        self.kinetic, self.potential = densities[:2]
        self.local: list[Any] = []
        self.others: list[Any] = []
        self.densities = [(name, e) for (name, _), e in zip(terms, densities, strict=True)]
        self.parts = dict(self.densities[:2])
        for name, e in self.densities[2:]:
            is_local = not self.uses(e, [*gas.values, *self.slopes], beside=gas.n)
            (self.local if is_local else self.others).append(e)
            self.parts[name] = self.parts.get(name, 0) + (self._switched(e) if is_local else e)
        self.density = sum(self.parts.values())

    @cached_property
    def mean_fields(self) -> list[Any]:
        """∂F/∂n_j, where F is the sum of the local densities."""
        return [diff(sum(self.local), n) for n in self.gas.n]

    @cached_property
    def jets(self) -> dict[Jet, Any]:
        rows = (
            [value, *slopes] for value, slopes in zip(self.gas.values, self.gas.slopes, strict=True)
        )
        return {(c, slot): s for c, row in enumerate(rows) for slot, s in enumerate(row)}

    @cached_property
    def derivative(self) -> dict[Jet, Any]:
        """E′(u): the factor of each jet of the test function."""
        return {jet: diff(self.density, s) for jet, s in self.jets.items()}

    @cached_property
    def direction(self) -> dict[Jet, Any]:
        """The jets of a second function v."""
        return {jet: symbol() for jet in self.jets}

    @cached_property
    def hessian(self) -> dict[Jet, Any]:
        """E″(u)[v, ·], likewise. Every Hessian, applied or assembled, is made from this."""
        slope = sum(self.derivative[jet] * v for jet, v in self.direction.items())
        return {jet: diff(slope, s) for jet, s in self.jets.items()}

    def within_species(self, expression: Any, species: int, first: int, second: int) -> Any:
        """A second derivative by two slots of one species, as the mean over its real parts."""
        parts = range(species * (width := 1 + self.is_complex), (species + 1) * width)
        return (
            sum(diff(expression, self.jets[c, first], self.jets[c, second]) for c in parts) / width
        )

    @cached_property
    def metric_weights(self) -> list[Any]:
        rest = self.kinetic + sum(self.others)
        return [
            metric_weight(
                diff(self.potential, n), self.within_species(rest, j, 0, 0) / 2, self._switched(f)
            )
            for j, (n, f) in enumerate(zip(self.gas.n, self.mean_fields, strict=True))
        ]

    @cached_property
    def local_response(self) -> Compiled:
        """From `local_inputs`: each species' ∂F/∂n, and then each one's 2n·∂²F/∂n²."""
        stiffness = [2 * n * diff(f, n) for n, f in zip(self.gas.n, self.mean_fields, strict=True)]
        return self.compiled([*self.mean_fields, *stiffness], self.local_inputs)

    @cached_property
    def local_density(self) -> Compiled:
        """F from `local_inputs`."""
        return self.compiled([sum(self.local)], self.local_inputs)

    def steps(
        self, expressions: Sequence[Any], inputs: Sequence[Any], fixed: Mapping[Any, float]
    ) -> tuple[list[Step], list[int]]:
        """Steps in which `inputs` are the coordinates, and the steps of the `expressions`."""
        builder = FormulaBuilder()
        known = {variable: builder.coordinate(k) for k, variable in enumerate(inputs)}
        known |= {variable: builder.number(value) for variable, value in fixed.items()}
        translate = Translator(builder, known)
        return builder.steps, [translate(ufl.as_ufl(e)) for e in expressions]

    def compiled(
        self,
        expressions: Sequence[Any],
        inputs: Sequence[Any],
        fixed: Mapping[Any, float] | None = None,
    ) -> Compiled:
        """For NumPy, with the problem's numbers filled in."""
        steps, results = self.steps(expressions, inputs, self.gas.numbers | dict(fixed or {}))
        return Compiled(Formula(steps, len(steps) - 1), results)

    def uses(self, expression: Any, variables: Sequence[Any], beside: Sequence[Any] = ()) -> bool:
        """Whether it depends on any of `variables`, other than through those `beside`."""
        inputs, wanted = [*self.inputs, *beside], set(map(id, variables))
        formula, (result,) = self.compiled([expression], inputs)
        return any(id(inputs[k]) in wanted for k in dependencies(formula)[result])

    def probed(
        self, expressions: Sequence[Any], scaled: Sequence[Any] = (), factor: float = 1.0
    ) -> np.ndarray:
        """Their values at the same scattered inputs, of which some are `scaled` by a factor."""
        points = 0.3 + 0.2 * np.sin(np.arange(len(self.inputs) * _PROBES) ** 2).reshape(-1, _PROBES)
        points[[any(v is s for s in scaled) for v in self.inputs]] *= factor
        return self.compiled(expressions, self.inputs)(points)

    def _switched(self, expression: Any) -> Any:
        return ufl.conditional(ufl.ne(self.switch, 0), expression, 0)
