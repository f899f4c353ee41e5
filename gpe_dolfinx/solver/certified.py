"""The goal of a guaranteed interval for the energy."""

from ..runtime.errors import InputError
from .minimum import Minimum
from .task import Task


class Certified(Minimum):
    def __init__(self, task: Task) -> None:
        raise InputError("no lower bound is available for this problem")
