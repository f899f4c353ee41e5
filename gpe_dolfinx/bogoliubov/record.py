"""The modes' record, which is JSON as it stands, and its summary. See docs/modes.md."""

from collections.abc import Mapping
from typing import Any, NotRequired, TypedDict

from ..output.summary import VERDICTS, Rows
from ..runtime.environment import versions

MODES_FORMAT = 2
BY_MODE = ("frequencies", "growth_rates", "error_estimates", "odd", "turns")


class ModesRecord(TypedDict):
    """With `wavevectors`, the fields `BY_MODE` and `zero_modes` have an entry for each."""

    format: int
    frequencies: list[Any]
    growth_rates: list[Any]
    error_estimates: list[Any]
    converged: bool
    stop_reason: str
    stable: bool | None
    minimum: bool | None
    odd: list[Any]
    turns: list[Any]  # the azimuthal numbers
    zero_modes: Any
    continuum: float | None
    checks: dict[str, bool]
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
    wavevector: NotRequired[list[float]]
    wavevectors: NotRequired[list[list[float]]]
    laboratory: NotRequired[dict[str, list[Any]]]


def without_modes(reason: str, state: Mapping[str, Any], ranks: int) -> ModesRecord:
    """From the record of the state, which is empty if there is none."""
    return ModesRecord(
        format=MODES_FORMAT,
        **{name: [] for name in BY_MODE},  # type: ignore[typeddict-item]
        converged=False,
        stop_reason=reason,
        stable=None,
        minimum=None,
        zero_modes=0,
        continuum=None,
        checks={},
        dofs=0,
        degree=0,
        ranks=ranks,
        warnings=[],
        levels=[],
        settings={},
        state={name: state.get(name) for name in ("energy", "converged", "stop_reason")},
        versions=versions(),
        seconds=0.0,
        timings={},
    )


def mode_rows(record: ModesRecord) -> Rows:
    yield from _bands(record) if "wavevectors" in record else _modes(record)
    rates = record["growth_rates"]
    is_listed = any(map(any, rates) if "wavevectors" in record else rates)
    grows = "NO, a mode grows" if is_listed else "NO, a mode beyond those listed grows"
    scope = " at these wave vectors" * ("wavevectors" in record)
    scope += " at this wave vector" * ("wavevector" in record)
    yield "stable", f"yes{scope}" if record["stable"] else grows
    yield "local minimum", f"yes{scope}" if record["minimum"] else "no"
    yield "unknowns", f"{record['dofs']} of degree {record['degree']}"
    yield "time", "{seconds:.2f} s on {ranks} rank(s)".format(**record)
    yield "converged", VERDICTS[record["stop_reason"]]


def _modes(record: ModesRecord) -> Rows:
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


def _bands(record: ModesRecord) -> Rows:
    for q, frequencies, rates in zip(
        record["wavevectors"], record["frequencies"], record["growth_rates"], strict=True
    ):
        entries = (
            f"{f:z12.8f}" + f"{r:+.8f}i" * bool(r) for f, r in zip(frequencies, rates, strict=True)
        )
        yield "q = " + ", ".join(f"{c:z.4g}" for c in q), " ".join(entries)
    yield "error estimate", f"{max(map(max, record['error_estimates'])):.0e} at most"
