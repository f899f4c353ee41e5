"""Local minima: in an open well, above the dispersed gas, or before a collapse.

All is collective.
"""

from ..adapt.estimate import Estimate
from ..fem.energy import Energy
from ..fem.iterate import Iterate
from ..geometry.domains import Domain, FreeSpace
from ..model.extent import far_potential, open_wells
from ..model.potentials import format_point
from ..model.wells import well_above_the_floor
from ..runtime import parallel
from ..runtime.errors import InputError
from .collapse import can_collapse
from .walls import Wall


def metastability(domain: Domain, energy: Energy, iterate: Iterate) -> str | None:
    """What the gas would do beyond a barrier, if that lowers its energy."""
    functional = energy.functional
    if can_collapse(energy, iterate):
        return "collapses"
    if not isinstance(domain, FreeSpace):
        return None
    if any(open_wells(functional)):
        return "leaves the trap"
    if functional.has_convex_density:
        return None
    dispersed = iterate.norms @ [far_potential(functional, j) for j in range(functional.species)]
    return "disperses" if sum(iterate.parts.values()) > dispersed else None


def check_held(energy: Energy, iterate: Iterate, estimate: Estimate) -> None:
    """Refuse a gas in free space that overflows its open well, once the mesh shows that."""
    for well, mu in zip(open_wells(energy.functional), iterate.levels, strict=True):
        if well and mu - well.barrier > 10 * estimate.reducible / iterate.norms.sum():
            raise parallel.shared(
                InputError(
                    f"the gas would spill out of its well: its chemical potential μ is about "
                    f"{mu:.4g}, above the barrier's height of about {well.barrier:.4g}; deepen the "
                    "trap, take fewer atoms, or give it walls"
                )
            )


def leak_warning(energy: Energy, iterate: Iterate, estimate: Estimate, target: float) -> list[str]:
    """In free space, where the walls cannot move past the barrier."""
    return [
        f"the gas leaks through the barrier of its well (μ = {mu:.6g}, barrier {well.barrier:.4g})"
        f", so its energy is defined only to about {estimate.domain:.0e}, and the estimate cannot "
        "cover more digits"
        for well, mu in zip(open_wells(energy.functional), iterate.levels, strict=True)
        if well and estimate.domain > target / 2
    ][:1]


def floor_warning(domain: Domain, wall: Wall, energy: Energy, iterate: Iterate) -> list[str]:
    """In a user's own domain."""
    functional = energy.functional

    def warnings() -> list[str]:
        box = functional.symmetry.cut(domain.bounds)
        wells = (well_above_the_floor(functional, j, box) for j in range(functional.species))
        return [
            f"the gas lies against the wall, where the potential is lowest, but the well near "
            f"{format_point(functional.symmetry.embed(well.bottom).round(3))} could hold it; for "
            "that trapped state use free space, or end the domain at the well's barrier"
            for well, mu in zip(wells, iterate.levels, strict=True)
            if well and mu < well.level - (well.level - well.heights.min()) / 2
        ][:1]

    is_simple = all(V.exact.polynomial_degree <= 2 for V in energy.potentials)
    if is_simple or not domain.is_convex:
        return []
    pressure = parallel.total(energy.space.comm, wall.costs(iterate))
    return (
        parallel.on_root(energy.space.comm, warnings) if pressure > 0.01 * iterate.kinetic else []
    )
