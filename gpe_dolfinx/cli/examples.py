"""`gpe examples`."""

from ..examples import example_path, example_paths


def show_examples(name: str | None) -> None:
    if name is not None:
        print(example_path(name).read_text(encoding="utf-8"), end="")
        return
    for known, path in example_paths().items():
        title = path.read_text(encoding="utf-8").splitlines()[0]
        print(f"{known:12}{title.removeprefix('#')}")
