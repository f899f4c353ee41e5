"""The lower bound in UFL. For any μ, and any field σ that carries nothing across free faces,

    E_min ≥ μ − ∫ f*(W),    W = μ − V − (div σ − |σ|²)/(2m),

where f* is the Legendre transform of the interaction's density f. The unknown is t, the smooth
part of σ: see walls.py.
"""

import itertools
from functools import lru_cache
from typing import Any

import ufl
from ufl import dot

from ..expressions.from_ufl import scalars, symbol
from ..geometry.domains import Domain
from ..model.density import diff
from ..model.functional import Functional
from . import walls


class Forms:
    """All but the last take the rows x, u, ∇u, the fields, μ, and then the jets of t.

    Attributes:
        integrands: W, and the gap's density less f*(W). The gap is E(u) less the bound.
        expansion: At t = 0, which needs no rows for t: W; its slopes by the jets of t; those of
            the gap's other part; and W's second derivatives by t, which are all that it has.
        interaction: f, f′ and f″, from x, n and the fields.
    """

    def __init__(self, functional: Functional, domain: Domain, is_bent: bool) -> None:
        gas, symmetry = functional.gas, functional.symmetry
        x, (u,), (n,), V = gas.coordinates, gas.values, gas.n, next(iter(gas.fields))
        self._x, axes, mu = x, range(len(x)), symbol()
        self._jets = [[symbol() for _ in range(1 + len(x))] for _ in x]  # t_a, and its gradient
        t, grad_u = [row[0] for row in self._jets], ufl.as_vector(gas.slopes[0])
        half_diffusion, f = float(functional.diffusion[0]) / 2, sum(functional.local)

        # σ = pole + τ. We expand div σ − |σ|² by hand, so that no poles are left to cancel.
        tau, expanded = list(t), 0
        pole = [
            -m / x[a] if m else 0 for a, m in enumerate(walls.vanishing_orders(symmetry).tolist())
        ]
        for factor in walls.factors(domain, symmetry, x, is_bent):
            own, g = ufl.as_vector([t[a] for a in factor.axes]), factor.normal
            tangential = factor.phi * own
            if len(factor.axes) > 1:
                tangential += dot(g, g) * own - dot(g, own) * g
            expanded += factor.level - 2 * dot(factor.smooth, tangential)
            for k, a in enumerate(factor.axes):
                rise = diff(scalars(factor.phi), x[a])
                tau[a] = scalars(tangential[k])
                pole[a] += factor.smooth[k] - rise / factor.phi
                expanded += 2 * rise * t[a]
        vector = ufl.as_vector(tau)
        expanded += self._div(tau, walls.powers(symmetry).tolist()) - dot(vector, vector)
        W = scalars(mu - V - half_diffusion * expanded)

        residual = grad_u + (ufl.as_vector(pole) + vector) * u
        rest = scalars(half_diffusion * dot(residual, residual) + f - W * n)
        # That depends on t only through this divergence, whose integral is zero.
        divergence = self._div(tau, [int(symmetry.axial), 0, 0]) * n + 2 * u * dot(vector, grad_u)
        divergence = scalars(half_diffusion * divergence)

        given, jets = [*functional.inputs, mu], list(itertools.chain(*self._jets))
        self.integrands = functional.compiled([W, rest], [*given, *jets])
        slopes = [diff(e, jet) for e in (W, divergence) for jet in jets]
        curvatures = [diff(W, t[a], t[b]) for a in axes for b in axes]
        self.expansion = functional.compiled(
            [W, *slopes, *curvatures], given, dict.fromkeys(jets, 0.0)
        )
        self.interaction = functional.compiled(
            [f, diff(f, n), diff(f, n, n)], functional.local_inputs
        )

    def _div(self, field: list[Any], powers: list[int]) -> Any:
        """Of a function of x and t, for the measure Π x^power."""
        total = 0
        for a, (x, component) in enumerate(zip(self._x, field, strict=True)):
            total += diff(component, x) + sum(diff(component, t[0]) * t[1 + a] for t in self._jets)
            total += powers[a] * component / x if powers[a] else 0
        return total


forms = lru_cache(maxsize=4)(Forms)
