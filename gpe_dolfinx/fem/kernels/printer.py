"""Printing the energy's density, and all that the kernels need of it at one point, as C."""

from ...expressions.formula import Step
from ...model.density import Density, diff

_INFIX = ("+", "-", "*", "/")
_COMPARISONS = ("<", "<=", "==")
_LIBRARY_NAMES = {"abs": "fabs"}


def density_header(functional: Density) -> str:
    """`density` in simplex.h. The problem's numbers are read at run time, so they can change
    without compiling again."""
    gas = functional.gas
    inputs = {
        **{symbol: f"p->x[{a}]" for a, symbol in enumerate(gas.coordinates)},
        **{symbol: f"p->u[{c}]" for c, symbol in enumerate(gas.values)},
        **{
            symbol: f"p->gradient[{c}][{a}]"
            for c, row in enumerate(gas.slopes)
            for a, symbol in enumerate(row)
        },
        **{symbol: f"p->field[{f}]" for f, symbol in enumerate(gas.fields)},
        **{symbol: f"ZERO + numbers[{k}]" for k, symbol in enumerate(gas.numbers)},
    }
    outputs = {
        **{f"part[{k}]": part for k, part in enumerate(functional.parts.values())},
        **{f"force[{c}]": diff(functional.density, symbol) for c, symbol in enumerate(gas.values)},
        **{
            f"flux[{c}][{a}]": diff(functional.density, symbol)
            for c, row in enumerate(gas.slopes)
            for a, symbol in enumerate(row)
        },
        **{f"metric[{j}]": weight for j, weight in enumerate(functional.metric_weights)},
        "measure": gas.measure,
    }
    steps, results = functional.steps(list(outputs.values()), list(inputs), fixed={})
    names = list(inputs.values())
    lines = [f"const lanes v{n} = {_printed(step, steps, names)};" for n, step in enumerate(steps)]
    lines += [f"d->{name} = v{n};" for name, n in zip(outputs, results, strict=True)]
    signature = "INLINE void density(const Point *p, const double *numbers, Density *d)"
    return "\n  ".join([signature + " {", *lines]) + "\n}\n"


def _printed(step: Step, steps: list[Step], inputs: list[str]) -> str:
    name, operands = step.name, [f"v{k}" for k in step.arguments]
    if name == "number":
        return f"ZERO + {step.constant!r}"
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
