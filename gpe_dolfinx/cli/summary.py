"""The result record for people."""

from typing import Any

_STOPPED_BY = {
    "unknowns": "the limit on unknowns; raise --max-dofs",
    "time": "the time limit",
    "interrupted": "an interruption",
    "round-off": "round-off; double precision cannot meet this tolerance",
    "stagnation": "stagnation; refining no longer reduces the estimate",
}


def summary(record: dict[str, Any]) -> str:
    parts = ", ".join(
        f"{name} {value:.6g}" for name, value in record["energy_parts"].items() if value
    )
    rows = [
        ("energy", f"{record['energy']:#.13g}"),
        ("error estimate", f"{record['error_estimate']:.1e}"),
        ("chemical potential", f"{record['chemical_potential']:.9g}"),
        ("eigenvalue", f"{record['eigenvalue']:.9g}  (twice the chemical potential)"),
        ("energy parts", parts),
        ("rms radius", f"{record['rms_radius']:.6g}"),
        ("peak density", f"{record['peak_density']:.5g}"),
        *_laboratory(record),
        *_rotation(record),
        (
            "unknowns",
            f"{record['dofs']} of degree {record['degree']}, after {len(record['levels'])} level(s)",
        ),
        (
            "time",
            f"{record['seconds']:.2f} s on {record['ranks']} rank(s), with {record['preconditioner']}",
        ),
        (
            "converged",
            "yes"
            if record["converged"]
            else f"NO, stopped by {_STOPPED_BY[record['stop_reason']]}",
        ),
    ]
    return "\n".join(f"{label:20}{text}" for label, text in rows)


def _laboratory(record: dict[str, Any]) -> list[tuple[str, str]]:
    if not (lab := record.get("laboratory")):
        return []
    return [
        (
            "beta",
            f"{record['problem']['beta']:.7g}, with lengths in units of {lab['length_unit_um']:.5g} µm",
        ),
        ("energy per atom", f"h × {lab['energy_hz']:.7g} Hz = k × {lab['energy_nk']:.7g} nK"),
        (
            "μ",
            f"h × {lab['chemical_potential_hz']:.5g} Hz = k × {lab['chemical_potential_nk']:.5g} nK",
        ),
        ("cloud", f"rms radius {lab['rms_radius_um']:.5g} µm"),
    ]


def _rotation(record: dict[str, Any]) -> list[tuple[str, str]]:
    if "vortices" not in record:
        return []
    rows = [
        ("angular momentum", f"{record['angular_momentum']:.6g}"),
        ("vortices", str(len(record["vortices"]))),
    ]
    for vortex in record["vortices"][:20]:
        position = ", ".join(f"{c:7.3f}" for c in vortex["position"])
        rows.append(("", f"winding {vortex['winding']:+d} at ({position})"))
    if len(record["vortices"]) > 20:
        rows.append(("", "... the record lists them all"))
    energies = ", ".join(f"{start['energy']:.6g}" for start in record["starts"])
    return [
        *rows,
        ("starts ended at", energies),
        ("note", "this is the lowest state found, not a proven minimum"),
    ]
