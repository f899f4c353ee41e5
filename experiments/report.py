"""The tables of docs/validation.md, as Markdown, from the experiments' CSV files."""

import math
from collections.abc import Iterable, Iterator

from .accuracy import RATES, REFERENCES
from .references import PAPER, PLAIN_CONSTANTS
from .study import Study, fitted_slope


def markdown(rows: Iterable[list[object]]) -> str:
    header, *body = ("| " + " | ".join(map(str, row)) + " |" for row in rows)
    return "\n".join([header, "|---" * (header.count("|") - 1) + "|", *body, ""])


def convergence(study: Study) -> Iterator[list[object]]:
    yield [
        "Problem",
        "Unknowns",
        "Energy",
        "Error",
        "Slope",
        "C",
        "Plain C",
        "Uniform: slope",
        "Uniform: C",
    ]
    for name in PAPER:
        adaptive, uniform = (study.read(f"{name}-{kind}") for kind in ("adaptive", "uniform"))
        ours, theirs = (
            [f"{fitted_slope(t['dofs'], t['error']):.2f}", f"{t['error'][-1] * t['dofs'][-1]:.4g}"]
            for t in (adaptive, uniform)
        )
        dofs, energy, error = (adaptive[key][-1] for key in ("dofs", "energy", "error"))
        yield [
            f"`{name}`",
            f"{dofs:,.0f}",
            f"{energy:.9f}",
            f"{error:.1e}",
            *ours,
            PLAIN_CONSTANTS.get(name, ""),
            *theirs,
        ]


def flow_steps(study: Study) -> Iterator[list[object]]:
    yield ["Problem", "β", "Steps on each space"]
    for name in ("harmonic", "stirrer"):
        for beta, *steps in zip(*study.read(f"{name}-steps").values(), strict=True):
            yield [f"`{name}`", f"{beta:.0f}", " ".join(f"{count:.0f}" for count in steps)]


def tolerances(study: Study) -> Iterator[list[object]]:
    yield ["Problem", "tol = 1e-4", "tol = 1e-6", "tol = 1e-9", "μ"]
    for name, reference in REFERENCES.items():
        table, cells = study.read(f"{name}-tolerances"), []
        columns = (table[key] for key in ("converged", "error", "allowed", "error_estimate"))
        for converged, error, allowed, estimate in zip(*columns, strict=True):
            known = abs(error) > 2 * reference.uncertainty
            cell = (
                f"{error / allowed:.2g} / {estimate / error:.1f}" if known else "past the reference"
            )
            cells.append(cell if converged == "True" else "not converged")
        mu = (table["mu_error"] / table["allowed"]).max()
        yield [f"`{name}`", *cells, *[""] * (3 - len(cells)), "" if math.isnan(mu) else f"{mu:.2g}"]


def rates(study: Study) -> Iterator[list[object]]:
    yield ["Problem", *(f"p = {p}" for p in (1, 2, 3, 4))]
    for name, degrees in RATES.items():
        tables = (study.read(f"{name}-degree{p}") for p in degrees)
        slopes = [f"{fitted_slope(table['dofs'], table['error']):.2f}" for table in tables]
        yield [f"`{name}`", *slopes, *[""] * (4 - len(slopes))]


def write(study: Study) -> None:
    path = study.folder / "tables.md"
    tables = (convergence, flow_steps, tolerances, rates)
    path.write_text("\n".join(markdown(table(study)) for table in tables), encoding="utf-8")
    print(f"wrote {path}")


if __name__ == "__main__":
    write(Study.from_command_line(__doc__))
