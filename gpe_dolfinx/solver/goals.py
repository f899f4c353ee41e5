"""Which goal a problem and its options ask for."""

from .certified import Certified
from .fixed_level import FixedLevel
from .minimum import Minimum
from .task import Task


def goal_for(task: Task) -> Minimum:
    if task.settings.certify:
        return Certified(task)
    return FixedLevel() if task.functional.constraints.leave_the_norm_free else Minimum()
