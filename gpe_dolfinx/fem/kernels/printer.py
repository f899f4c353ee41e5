"""Printing the energy's density, and all that the kernels need of it at one point, as C."""

from typing import Any

from ...expressions.formula import Step
from ...model.density import Density, Jet
from ...model.functional import Functional

_INFIX = ("+", "-", "*", "/")
_COMPARISONS = ("<", "<=", "==")
_LIBRARY_NAMES = {"abs": "fabs"}


def density_header(functional: Functional) -> str:
    """`density` and `hessian` in simplex.h. The problem's numbers are read at run time, so they can
    change without compiling again."""
    gas, inverse_mass = functional.gas, functional.inverse_mass
    inputs = {
        **{symbol: f"p->x[{a}]" for a, symbol in enumerate(gas.coordinates)},
        **{
            symbol: f"p->{_member(jet, 'u', 'gradient')}" for jet, symbol in functional.jets.items()
        },
        **{s: f"v->{_member(jet, 'u', 'gradient')}" for jet, s in functional.direction.items()},
        **{symbol: f"p->field[{f}]" for f, symbol in enumerate(gas.fields)},
        **{symbol: f"ZERO + numbers[{k}]" for k, symbol in enumerate(gas.numbers)},
    }
    first, second = (
        {_member(jet, "force", "flux"): factor for jet, factor in form.items()}
        for form in (functional.derivative, functional.hessian)
    )
    first |= {f"part[{k}]": part for k, part in enumerate(functional.parts.values())}
    first |= {f"metric[{j}]": weight for j, weight in enumerate(functional.metric_weights)}
    first["measure"] = gas.measure
    for j, tensor in enumerate([] if inverse_mass.is_scalar else inverse_mass.tensors):
        for a, row in enumerate(tensor):
            first |= {f"diffusion[{j}][{a}][{b}]": entry for b, entry in enumerate(row)}
    return _function("density(const Point *p", functional, inputs, first) + _function(
        "hessian(const Point *p, const Point *v", functional, inputs, second
    )


def _member(jet: Jet, value: str, gradient: str) -> str:
    return f"{gradient}[{jet[0]}][{jet[1] - 1}]" if jet[1] else f"{value}[{jet[0]}]"


def _function(
    opening: str, density: Density, inputs: dict[Any, str], outputs: dict[str, Any]
) -> str:
    steps, results = density.steps(list(outputs.values()), list(inputs), fixed={})
    names, used = list(inputs.values()), {*results, *(k for step in steps for k in step.arguments)}
    lines = [f"const lanes v{n} = {_printed(steps[n], steps, names)};" for n in sorted(used)]
    lines += [f"d->{name} = v{n};" for name, n in zip(outputs, results, strict=True)]
    signature = f"INLINE void {opening}, const real *numbers, Density *d)"
    return "\n  ".join([signature + " {", *lines]) + "\n}\n"


def _printed(step: Step, steps: list[Step], inputs: list[str]) -> str:
    name, operands = step.name, [f"v{k}" for k in step.arguments]
    if name == "number":
        return f"ZERO + (real){step.constant!r}"
    if name == "coordinate":
        return inputs[int(step.constant)]
    if name in _INFIX:
        return f" {name} ".join(operands)
    if name in _COMPARISONS:
        return f"choose({operands[0]} {name} {operands[1]}, ZERO + 1, ZERO)"
    if name == "where":
        return "choose({} != 0, {}, {})".format(*operands)
    if name in ("min", "max"):  # so that a NaN in the first operand is kept
        return "choose({0} {2} {1}, {1}, {0})".format(*operands, ">" if name == "min" else "<")
    if name == "^":
        exponent = steps[step.arguments[1]]
        if exponent.name == "number" and (power := _by_products(operands[0], exponent.constant)):
            return power
        name = "pow"
    return f"EACH({_LIBRARY_NAMES.get(name, name)}({', '.join(v + '[l]' for v in operands)}))"


def _by_products(base: str, exponent: float) -> str | None:
    """A small whole or half power, which the C library would take ten times as long for."""
    whole, half = divmod(2 * abs(exponent), 2)
    if half not in (0, 1) or whole > 8:
        return None
    product = " * ".join([base] * int(whole) + [f"EACH(sqrt({base}[l]))"] * int(half))
    return f"1 / ({product})" if exponent < 0 else product or "ZERO + 1"
