"""The built-in examples: ordinary problem files, whose first line says what they are."""

from pathlib import Path

from ..runtime.errors import unknown


def example_paths() -> dict[str, Path]:
    """By name. The number in front of a file's name only sets the order."""
    paths = sorted(Path(__file__).parent.glob("*.toml"))
    return {path.stem.partition("-")[2]: path for path in paths}


def example_path(name: str) -> Path:
    paths = example_paths()
    if name.lower() not in paths:
        raise unknown("example or problem file", name, paths)
    return paths[name.lower()]
