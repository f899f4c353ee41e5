"""The built-in examples: ordinary problem files, whose first line says what they are."""

from pathlib import Path

from ..runtime.errors import unknown

# By the first digit of a file's name.
GROUPS = {
    "1": "The paper",
    "2": "Traps",
    "3": "Walls, periods",
    "4": "Vortices",
    "5": "Self-bound",
    "6": "Components",
}


def example_paths() -> dict[str, Path]:
    """By name. The number in front of a file's name sets its group and its place."""
    paths = sorted(Path(__file__).parent.glob("*.toml"))
    return {path.stem.partition("-")[2]: path for path in paths}


def example_path(name: str) -> Path:
    paths = example_paths()
    if name.lower() not in paths:
        raise unknown("example or problem file", name, paths)
    return paths[name.lower()]
