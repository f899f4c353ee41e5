"""Looking into formulas, and making new ones from old."""

from collections.abc import Callable, Mapping

from .formula import Formula, FormulaBuilder, Step


def dependencies(formula: Formula) -> list[frozenset[int]]:
    """The coordinates that each step depends on."""
    uses: list[frozenset[int]] = []
    for step in formula.steps:
        own = [int(step.constant)] if step.name == "coordinate" else []
        uses.append(frozenset(own).union(*(uses[k] for k in step.arguments)))
    return uses


def part(
    formula: Formula,
    result: int,
    coordinate: Callable[[FormulaBuilder, int], int] = FormulaBuilder.coordinate,
    as_truth: bool = False,
) -> Formula:
    """One step as a formula of its own, with `coordinate` building what stands for each axis."""
    needed = {result}
    for n in range(result, -1, -1):
        needed.update(formula.steps[n].arguments if n in needed else ())
    builder, new = FormulaBuilder(), dict[int, int]()
    zero = builder.number(0)
    for n in sorted(needed):
        name, arguments, constant = formula.steps[n]
        operands = [new[k] for k in arguments]
        if not operands:
            new[n] = (
                builder.number(constant) if name == "number" else coordinate(builder, int(constant))
            )
        elif name == "grid":
            new[n] = builder.grid(int(constant), operands)
        elif name == "where" and (condition := builder.steps[operands[0]]).name == "number":
            new[n] = operands[1 if condition.constant else 2]
        elif name == "+" and zero in operands:  # so that r² is still seen to be a polynomial
            new[n] = max(operands)
        else:
            new[n] = builder.apply(name, *operands)
    last = builder.comparison("!=", new[result], zero) if as_truth else new[result]
    return Formula(builder.steps, last, formula.grids)


def with_step(formula: Formula, replacements: Mapping[int, Step]) -> Formula:
    """The formula with some steps replaced, and without those that it then needs no more."""
    steps = [replacements.get(n, step) for n, step in enumerate(formula.steps)]
    folded = part(Formula(steps, formula.result, formula.grids), formula.result)
    return part(folded, folded.result)
