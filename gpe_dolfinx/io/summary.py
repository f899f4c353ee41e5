"""The result record for people."""

import html
from collections.abc import Iterator
from typing import Any

Rows = Iterator[tuple[str, str]]

_MOST_VORTICES = 20
_VERDICTS = {
    "tolerance": "yes",
    "unknowns": "NO, stopped by the limit on unknowns; raise --max-dofs",
    "time": "NO, stopped by the time limit",
    "interrupted": "NO, stopped by an interruption",
    "round-off": "NO, stopped by round-off; double precision cannot meet this tolerance",
    "stagnation": "NO, stopped by stagnation; refining no longer reduces the estimate",
    "unfinished": "NO, the run has not ended",
}


def summary(record: dict[str, Any]) -> str:
    return "\n".join(f"{label:20}{text}" for label, text in _rows(record))


def html_summary(record: dict[str, Any]) -> str:
    """With the warnings, since a notebook shows no log."""
    rows = [*_rows(record), *(("warning", text) for text in record["warnings"])]
    left = 'style="text-align: left"'
    body = "".join(
        f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(text)}</td></tr>"
        for label, text in rows
    )
    return f'<table class="tex2jax_ignore mathjax_ignore">{body}</table>'


def _rows(record: dict[str, Any]) -> Rows:
    for section in (_state, _laboratory, _rotation, _run):
        yield from section(record)


def _state(record: dict[str, Any]) -> Rows:
    parts = (f"{name} {value:.6g}" for name, value in record["energy_parts"].items() if value)
    yield "energy", f"{record['energy']:#.13g}"
    yield "error estimate", f"{record['error_estimate']:.1e}"
    yield "chemical potential", f"{record['chemical_potential']:.9g}"
    yield "eigenvalue", f"{record['eigenvalue']:.9g}  (twice the chemical potential)"
    yield "energy parts", ", ".join(parts)
    yield "rms radius", f"{record['rms_radius']:.6g}"
    yield "peak density", f"{record['peak_density']:.5g}"


def _laboratory(record: dict[str, Any]) -> Rows:
    if not (lab := record.get("laboratory")):
        return
    yield "beta", f"{record['problem']['beta']:.7g}"
    yield "unit of length", f"{lab['length_unit_um']:.5g} µm"
    for label, name in [
        ("energy per atom", "energy"),
        ("chemical potential", "chemical_potential"),
    ]:
        yield label, f"h × {lab[name + '_hz']:.6g} Hz = k × {lab[name + '_nk']:.6g} nK"
    yield "rms radius", f"{lab['rms_radius_um']:.5g} µm"


def _rotation(record: dict[str, Any]) -> Rows:
    if (vortices := record.get("vortices")) is None:
        return
    yield "angular momentum", f"{record['angular_momentum']:.6g}"
    yield "vortices", str(len(vortices))
    for vortex in vortices[:_MOST_VORTICES]:
        position = ", ".join(f"{c:z7.3f}" for c in vortex["position"])
        yield "", f"winding {vortex['winding']:+d} at ({position})"
    if len(vortices) > _MOST_VORTICES:
        yield "", "... the record lists them all"
    if starts := record["starts"]:
        yield "starts ended at", ", ".join(f"{start['energy']:.6g}" for start in starts)
    yield "note", "this is the lowest state found, not a proven minimum"


def _run(record: dict[str, Any]) -> Rows:
    yield "unknowns", f"{record['dofs']} of degree {record['degree']}"
    yield "time", "{seconds:.2f} s on {ranks} rank(s), with {preconditioner}".format(**record)
    yield "converged", _VERDICTS[record["stop_reason"]]
