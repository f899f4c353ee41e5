"""The records, for people."""

import decimal
import html
from collections.abc import Iterator

from .record import Record

Rows = Iterator[tuple[str, str]]

_MOST_VORTICES = 20
VERDICTS = {
    "tolerance": "yes",
    "unknowns": "NO, stopped by the limit on unknowns; raise --max-dofs",
    "time": "NO, stopped by the time limit",
    "interrupted": "NO, stopped by an interruption",
    "round-off": "NO, stopped by round-off; double precision cannot meet this tolerance",
    "stagnation": "NO, stopped by stagnation; refining no longer reduces the estimate",
    "collapse": "NO, the gas collapses: its attraction is too strong for a ground state",
    "strayed": "NO, the iteration left the guess, so this is not the state that was meant",
    "not stationary": "NO, there is no stationary state near the guess",
    "end of branch": "NO, the branch folds or ends before it gets here",
    "unfinished": "NO, the run has not ended",
}


def text_table(rows: Rows) -> str:
    return "\n".join(f"{label:20}{text}" for label, text in rows)


def html_table(rows: Rows, warnings: list[str]) -> str:
    """With the warnings, since a notebook shows no log."""
    left = 'style="text-align: left"'
    body = "".join(
        f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(text)}</td></tr>"
        for label, text in (*rows, *(("warning", text) for text in warnings))
    )
    return f'<table class="tex2jax_ignore mathjax_ignore">{body}</table>'


def state_rows(record: Record) -> Rows:
    for section in (_state, _components, _laboratory, _rotation, _minimum, _run):
        yield from section(record)


def _state(record: Record) -> Rows:
    parts = (f"{name} {value:.6g}" for name, value in record["energy_parts"].items() if value)
    yield "energy", f"{record['energy']:#.13g}"
    yield "error estimate", f"{record['error_estimate']:.1e}"
    if "lower_bound" in record:
        low = _outwards(record["lower_bound"], decimal.ROUND_FLOOR)
        yield (
            "guaranteed interval",
            f"[{low}, {_outwards(record['energy'], decimal.ROUND_CEILING)}]",
        )
    for name in ("norm", "magnetisation", "index"):
        if name in record:
            yield name, f"{record.get(name):z.12g}"
    yield "chemical potential", f"{record['chemical_potential']:.9g}"
    yield "eigenvalue", f"{record['eigenvalue']:.9g}  (twice the chemical potential)"
    yield "energy parts", ", ".join(parts)
    yield "rms radius", f"{record['rms_radius']:.6g}"
    yield "peak density", f"{record['peak_density']:.5g}"


def _outwards(value: float, rounding: str) -> decimal.Decimal:
    return decimal.Context(13, rounding).create_decimal(value)


def _components(record: Record) -> Rows:
    for number, own in enumerate(record.get("components", []), start=1):
        text = "share {share:.9g}, chemical potential {chemical_potential:.9g}".format(**own)
        if lab := own.get("laboratory"):
            text += f" (h × {lab['chemical_potential_hz']:.6g} Hz)"
        yield f"component {number}", f"{text}, rms radius {own['rms_radius']:.6g}"


def _laboratory(record: Record) -> Rows:
    if not (lab := record.get("laboratory")):
        return
    yield "beta", _rounded(record["problem"]["beta"])
    yield "unit of length", f"{lab['length_unit_um']:.5g} µm"
    for label, name in [
        ("energy per atom", "energy"),
        ("chemical potential", "chemical_potential"),
    ]:
        yield label, f"h × {lab[name + '_hz']:.6g} Hz = k × {lab[name + '_nk']:.6g} nK"
    yield "rms radius", f"{lab['rms_radius_um']:.5g} µm"


def _rotation(record: Record) -> Rows:
    if (vortices := record.get("vortices")) is None:
        return
    if "angular_momentum" in record:
        yield "angular momentum", f"{record['angular_momentum']:.6g}"
    yield "vortices", str(len(vortices))
    for vortex in vortices[:_MOST_VORTICES]:
        position = ", ".join(f"{c:z7.3f}" for c in vortex["position"])
        yield "", f"winding {vortex['winding']:+d} at ({position})"
    if len(vortices) > _MOST_VORTICES:
        yield "", "... the record lists them all"


def _minimum(record: Record) -> Rows:
    if starts := record.get("starts"):
        ends = ("collapse" if s.get("collapsed") else f"{s['energy']:.6g}" for s in starts)
        yield "starts ended at", ", ".join(ends)
    if record.get("metastable"):
        fate = record.get("beyond_barrier", "collapses")
        yield (
            "note",
            f"this state is metastable: beyond a barrier the gas {fate}",
        )
    elif starts is not None and record["stop_reason"] != "collapse":
        yield "note", "this is the lowest state found, not a proven minimum"


def _rounded(value: float | list) -> str:
    return f"[{', '.join(map(_rounded, value))}]" if isinstance(value, list) else f"{value:.7g}"


def _run(record: Record) -> Rows:
    if "dimension" in record:
        yield "dimension", str(record["dimension"])
    if symmetry := record.get("symmetry"):
        yield "symmetry", ", ".join(symmetry)
    if "interpolation" in record:
        yield "interpolation", record["interpolation"]
    yield "unknowns", f"{record['dofs']} of degree {record['degree']}"
    yield "time", "{seconds:.2f} s on {ranks} rank(s), with {preconditioner}".format(**record)
    yield "converged", VERDICTS[record["stop_reason"]]
