"""Which goal a problem and its options ask for."""

from ..runtime.errors import InputError
from ..solver.minimum import Minimum
from ..solver.task import Task
from .fixed_level import FixedLevel


def goal_for(task: Task) -> Minimum:
    settings, functional = task.settings, task.functional
    if settings.certify:
        from .certified import Certified  # these imports would slow every start

        return Certified(task)
    minimum = FixedLevel() if functional.constraints.leave_the_norm_free else Minimum()
    if settings.seeks_minimum:
        return minimum
    from ..fem.factors import require_mumps
    from .excited import Excited, Lowest
    from .near import Near

    if settings.excited == 0 and functional.is_convex:
        return Lowest(minimum)
    if not functional.is_local:
        raise InputError("excited and near cannot go with long-range forces")
    require_mumps("excited states")
    if functional.constraints.leave_the_norm_free and functional.is_linear:
        raise InputError(
            "without an interaction, chemical_potential leaves the only solution zero, or its norm "
            "undecided"
        )
    return Near() if settings.near else Excited(task)
