"""`gpe export`."""

from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

from ..expressions.parser import parse_number
from ..output.export import check_format, even_axes, write_samples
from ..runtime import parallel
from ..solver.state import load
from .status import SUCCESS


def export(arguments: Namespace) -> int:
    path = Path(arguments.file)
    check_format(path)
    counts, spacings = (
        None if text is None else list(map(parse_number, text.split(",")))
        for text in (arguments.points, arguments.spacing)
    )

    def write() -> None:
        state = load(arguments.folder, MPI.COMM_SELF)
        boundary = state.snapshot.frame.boundary
        axes = even_axes(state.bounds, boundary, counts, spacings)
        write_samples(path, axes, state, state.record, boundary)

    parallel.on_root(MPI.COMM_WORLD, write)
    print(path)
    return SUCCESS
