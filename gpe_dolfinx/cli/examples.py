"""`gpe examples`."""

from argparse import Namespace

from ..examples import GROUPS, example_path, example_paths
from .status import SUCCESS


def examples(arguments: Namespace) -> int:
    if arguments.name is not None:
        print(example_path(arguments.name).read_text(encoding="utf-8"), end="")
        return SUCCESS
    groups = dict(GROUPS)
    for name, path in example_paths().items():
        title = path.read_text(encoding="utf-8").splitlines()[0]
        print(f"{name:13}{groups.pop(path.name[0], ''):15}{title.removeprefix('#')}")
    return SUCCESS
