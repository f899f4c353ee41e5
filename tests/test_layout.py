"""Imports run one way."""

import ast
import graphlib
from pathlib import Path

import gpe_dolfinx

PACKAGE = Path(gpe_dolfinx.__file__).parent
ORDER = [
    *(
        "cli",
        "bogoliubov",
        "states",
        "solver",
        "bounds",
        "convergence",
        "analysis",
        "output",
        "readers",
        "flow",
        "adapt",
        "fem",
    ),
    *("quadrature", "model", "geometry", "expressions", "examples", "runtime"),
]
MODULES = {path.relative_to(PACKAGE).with_suffix("").parts for path in PACKAGE.glob("*/**/*.py")}


def imports(module):
    tree = ast.parse(PACKAGE.joinpath(*module).with_suffix(".py").read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
            for alias in node.names:
                yield (*base, alias.name) if (*base, alias.name) in MODULES else base


def test_only_the_entry_points_lie_loose():
    assert {path.name for path in PACKAGE.glob("*.py")} == {"__init__.py", "__main__.py"}
    assert {module[0] for module in MODULES} == set(ORDER)


def test_a_folder_imports_only_from_those_below_it():
    upwards = [
        (module, target)
        for module in MODULES
        for target in imports(module)
        if not target or ORDER.index(target[0]) < ORDER.index(module[0])
    ]
    assert not upwards


def test_no_modules_import_each_other():
    graph = {module: set(imports(module)) for module in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= MODULES
