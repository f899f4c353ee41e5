"""The energy, term by term, and the inner product a_u. This is their only statement.

    E = ∫ Σ_j (|∇u_j|²/(2 m_j) + V_j n_j − Ω ū_j L_z u_j) + ½ Σ_jk β_jk n_j n_k + F(n, x)
          − rabi·Re(ū_1 u_2) + (β_s/2)|F|² + Σ_m (q m² − p m) n_m + Σ_ab c_ab Re ū s_b (−i∂_a) u

With one species and no Ω or F it is the paper's equation (1).
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from ufl import dot, inner

from ..expressions.formula import Formula
from .gas import Gas
from .potentials import Potential

Term = Callable[[Gas], Any]  # gives a density in UFL


def kinetic(masses: Sequence[float]) -> Term:
    return lambda gas: sum(
        inner(grad, grad) / gas.number(2 * m) for grad, m in zip(gas.grad, masses, strict=True)
    )


def bloch(masses: Sequence[float], k: Sequence[float]) -> Term:
    """What |(∇ + ik)u|²/(2m) has beyond the kinetic energy."""

    def term(gas: Gas) -> Any:
        wave = ufl.as_vector([gas.number(c) if c else 0 for c in k])
        return sum(
            (dot(wave, current(u, grad)) + dot(wave, wave) * dot(u, u) / 2) / gas.number(m)
            for u, grad, m in zip(gas.u, gas.grad, masses, strict=True)
        )

    return term


def current(u: Any, grad: Any) -> Any:
    """Im(ū∇u)."""
    return u[0] * grad[1, :] - u[1] * grad[0, :]


def external(potentials: Sequence[Potential]) -> Term:
    return lambda gas: sum(gas.field(V) * n for V, n in zip(potentials, gas.n, strict=True))


def contact(beta: Sequence[Sequence[float | Potential]]) -> Term:
    def term(gas: Gas) -> Any:
        n, pairs = gas.n, [(j, k) for j in range(len(beta)) for k in range(j + 1)]
        return sum(gas.coefficient(beta[j][k]) * n[j] * n[k] / (1 + (j == k)) for j, k in pairs)

    return term


def further(F: Formula) -> Term:
    return lambda gas: gas.local_density(F)


def rotation(omega: float) -> Term:
    """L_z = −i(x ∂_y − y ∂_x)."""

    def term(gas: Gas) -> Any:
        turned = [gas.x[0] * grad[:, 1] - gas.x[1] * grad[:, 0] for grad in gas.grad]
        L_z = sum(u[0] * t[1] - u[1] * t[0] for u, t in zip(gas.u, turned, strict=True))
        return -gas.number(omega) * L_z

    return term


def exchange(rabi: float) -> Term:
    return lambda gas: -gas.number(rabi) * dot(*gas.u)


def offsets(shifts: Sequence[float] | np.ndarray) -> Term:
    return lambda gas: sum(gas.number(shift) * n for shift, n in zip(shifts, gas.n, strict=True))


def spin_exchange(beta_spin: float, s: np.ndarray) -> Term:
    """(beta_spin/2)|F|², with F = ū s u."""
    return lambda gas: gas.number(beta_spin / 2) * sum(_braket(gas.u, m, gas.u) ** 2 for m in s)


def spin_orbit(couplings: Sequence[tuple[int, int, float]], s: np.ndarray) -> Term:
    """Σ c Re ū s_b (−i∂_a) u, for each (a, b, c)."""

    def term(gas: Gas) -> Any:
        return sum(
            gas.number(c) * _braket(gas.u, -1j * s[b], [grad[:, a] for grad in gas.grad])
            for a, b, c in couplings
        )

    term.is_complex = True  # type: ignore[attr-defined]
    return term


def _braket(u: Sequence[Any], matrix: np.ndarray, v: Sequence[Any]) -> Any:
    """Re ū·matrix·v, for pairs of real and imaginary parts."""
    return sum(
        float(m.real) * dot(u[j], v[k]) + float(m.imag) * (u[j][1] * v[k][0] - u[j][0] * v[k][1])
        for (j, k), m in np.ndenumerate(matrix)
    )


def metric_weight(potential: Any, others: Any, mean_field: Any) -> Any:
    """The w of a_u(v, v) = ∫ ∇v·D∇v + 2w v², equation (6), which has w = V + β|u|².

    Attraction is left out, so that a_u stays coercive. diffusion.py has D, which is 1 there.
    """
    return potential + ufl.max_value(others, 0) + ufl.max_value(mean_field, 0)
