"""The modes' record, which is JSON as it stands, and its summary. See docs/formats.md."""

from typing import Any, NotRequired, TypedDict

from ..output.summary import VERDICTS, Rows

MODES_FORMAT = 1


class ModesRecord(TypedDict):
    format: int
    frequencies: list[float]
    growth_rates: list[float]
    error_estimates: list[float]
    converged: bool
    stop_reason: str
    stable: bool
    minimum: bool
    odd: list[list[str]]
    turns: list[int]
    continuum: float | None
    dofs: int
    degree: int
    ranks: int
    warnings: list[str]
    levels: list[dict[str, Any]]
    settings: dict[str, Any]
    state: dict[str, Any]
    versions: dict[str, str]
    seconds: float
    timings: dict[str, float]
    laboratory: NotRequired[dict[str, list[float]]]


def mode_rows(record: ModesRecord) -> Rows:
    lab, axial = record.get("laboratory"), record["state"]["symmetry"]["axial"]
    for k, frequency in enumerate(record["frequencies"]):
        notes = [f"{frequency:z13.9f} ± {record['error_estimates'][k]:.0e}"]
        if lab:
            notes.append(f"{lab['frequencies_hz'][k]:z.7g} Hz")
        if rate := record["growth_rates"][k]:
            per_second = f" = {lab['growth_rates_per_s'][k]:.5g}/s" if lab else ""
            notes.append(f"grows at the rate {rate:.9g}{per_second}")
        if axial:
            notes.append(f"l = {record['turns'][k]}")
        if odd := record["odd"][k]:
            notes.append(f"odd in {' and '.join(odd)}")
        yield f"mode {k + 1}", ", ".join(notes)
    yield "stable", "yes" if record["stable"] else "NO, a mode grows"
    yield "local minimum", "yes" if record["minimum"] else "no"
    yield "unknowns", f"{record['dofs']} of degree {record['degree']}"
    yield "time", "{seconds:.2f} s on {ranks} rank(s)".format(**record)
    yield "converged", VERDICTS[record["stop_reason"]]
