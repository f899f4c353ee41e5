"""Where the energy has local minima: following each start until it is clear whether it leads."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..convergence.policy import is_beaten
from ..fem.evaluation import by_species, evaluate
from ..fem.meshes import copy_on_each_rank
from ..output.record import Record, StartRecord
from ..output.snapshot import Snapshot
from ..runtime import parallel
from ..runtime.progress import log_on_root
from .goal import Level
from .history import History
from .loop import adaptive_flow
from .minimum import Minimum
from .record import make_state
from .starts import Start, continuing
from .state import State
from .task import Task

_RANKING_TOL = {1: 1e-8, 2: 1e-5, 3: 1e-4}  # minima closer than this count as equally low
_SMALL_MESH = 200_000  # unknowns that one rank may take on alone
_STARTS_PER_TURN = 4  # that a rank follows alone before the ranks compare notes
_SAME_STATE = 1e-4  # of the norm: a vortex or an interface that is moved makes more of a difference
_PROBED_CELLS = 2000  # on each rank
_STOPS = ("time", "interrupted")

AfterLevel = Callable[[Level, History, bool], str | None]  # the flag: whether to save it


class Finish(NamedTuple):
    state: State
    reason: str


class Multistart:
    """Its methods are collective.

    Attributes:
        ranked: The starts that have been followed, in order.
        leader: The lowest state so far.
    """

    def __init__(self, task: Task, ranked: list[StartRecord], leader: State | None) -> None:
        tol = max(task.settings.tol, _RANKING_TOL[len(task.symmetry.axes)])
        self._task = replace(task, settings=replace(task.settings, tol=tol))
        self.ranked, self.leader = ranked, leader

    def run(
        self,
        starts: list[Start],
        after_level: AfterLevel,
        save: Callable[[State], None],
        may_share: bool,
    ) -> str | None:
        """Follow the starts that are left. Returns a reason if the run must stop."""
        comm = self._task.problem.comm
        while (number := len(self.ranked)) < len(starts):
            start = starts[number]
            # Without the first one's energy to beat, a rank would follow a poor start to the end.
            are_several_rivals = 0 < number < len(starts) - 1
            if may_share and comm.size > 1 and are_several_rivals and self._is_light(start):
                finishes = self._shared_out(starts, number, after_level)
            else:
                finishes = [self._follow(starts, number, start, self._lowest, after_level)]
            for state, reason in finishes:
                if reason == "large":
                    number, start = len(self.ranked), continuing(state)
                    state, reason = self._follow(starts, number, start, self._lowest, after_level)
                if (
                    self.leader is None
                    or self._lowest == math.inf
                    or (reason != "collapse" and state.levels[-1]["energy"] < self._lowest)
                ):
                    self.leader = state
                if reason in _STOPS:
                    return reason
                self.ranked.append(start_record(state.record, reason))
            assert self.leader is not None
            save(self.leader)
            if reason_to_stop := self._task.clock.stop_reason(comm):
                return reason_to_stop
        return None

    @property
    def _lowest(self) -> float:
        return min((s["energy"] for s in self.ranked if not s.get("collapsed")), default=math.inf)

    def _is_light(self, start: Start) -> bool:
        mesh, degree = start.mesh, self._task.settings.degree
        cells = parallel.total(mesh.comm, len(mesh.maps))
        return start.is_seeded and cells * degree**mesh.dim / (1, 2, 6)[mesh.dim - 1] < _SMALL_MESH

    def _follow(
        self,
        starts: list[Start],
        number: int,
        start: Start,
        lowest: float,
        after_level: AfterLevel,
    ) -> Finish:
        task, label = self._task, f"{number + 1} of {len(starts)}"
        is_alone = start.mesh.comm.size < task.problem.comm.size
        others = ", while other ranks follow others" * is_alone
        log_on_root(task.problem.comm, f"start {label}{others}")
        task.clock.begin(len(start.history), label)

        def verdict(level: Level, history: History) -> str | None:
            entry = history[-1]
            if reason := after_level(level, history, not (self.ranked or is_alone)):
                return reason
            if level.verdict:
                return None
            if is_beaten(entry.energy, entry.error_estimate, lowest):
                return "beaten"
            if not is_alone and entry.energy > lowest and self._meets_the_leader(level):
                return "met"
            return "large" if is_alone and entry.dofs > _SMALL_MESH else None

        level, history, reason = adaptive_flow(task, Minimum(lowest), start, verdict)
        return Finish(make_state(task, level, history), reason)

    def _meets_the_leader(self, level: Level) -> bool:
        """Whether the two differ only in their phases, so that going on would bring nothing new."""
        assert self.leader is not None
        space, species = level.space, self._task.functional.species
        middle = np.full((1, space.dim + 1), 1 / (space.dim + 1))
        cells = slice(None, None, 1 + space.cell_count // _PROBED_CELLS)
        points = space.positions(middle, cells)[:, :, 0].T.copy()
        ours = by_species(
            (space.element.at(middle) @ level.iterate.u[space.dofs[cells]])[:, 0], species
        )
        theirs = by_species(evaluate(*self.leader.snapshot.on_mesh(), points)[:, :-1], species)
        products = [ours.conj() * theirs, ours.conj() * ours, theirs.conj() * theirs]
        overlap, *norms = np.abs(parallel.summed(space.comm, space.whole_volumes[cells] @ products))
        return bool(2 * overlap.sum() > (1 - _SAME_STATE) * np.sum(norms))

    def _shared_out(self, starts: list[Start], first: int, after_level: AfterLevel) -> list[Finish]:
        """The next few starts, each of which one rank follows alone."""
        comm, mesh = self._task.problem.comm, copy_on_each_rank(starts[first].mesh)
        numbers = range(first, min(first + _STARTS_PER_TURN * comm.size, len(starts)))
        own, lowest = {}, self._lowest
        with parallel.together(comm):
            for number in numbers[comm.rank :: comm.size]:
                start = replace(starts[number], mesh=mesh)
                state, reason = own[number] = self._follow(
                    starts, number, start, lowest, after_level
                )
                if reason in _STOPS:
                    break
                if reason != "collapse":
                    lowest = min(lowest, state.levels[-1]["energy"])
        finishes = []
        for number in numbers:
            owner, mine = (number - first) % comm.size, own.pop(number, None)
            record, reason = comm.bcast(mine and (mine.state.record, mine.reason), owner)
            snapshot = Snapshot.spread(comm, owner, mine and mine.state.snapshot)
            state = State.from_snapshot(
                snapshot, record | {"ranks": comm.size}, self._task.identity
            )
            finishes.append(Finish(state, reason))
            if reason in _STOPS:
                break
        return finishes


def start_record(record: Record, reason: str) -> StartRecord:
    start = StartRecord(
        energy=record["levels"][-1]["energy"],
        error_estimate=record["error_estimate"],
        dofs=record["dofs"],
    )
    if "vortices" in record:
        start["angular_momentum"] = record["angular_momentum"]
        start["vortex_count"] = len(record["vortices"])
    if reason == "collapse":
        start["collapsed"] = True
    return start
