"""`gpe plot`."""

from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

from ..bogoliubov import mode_plots
from ..bogoliubov.spectrum import load_modes
from ..output import plots, run_folder, sweep_folder
from ..output.atomic import replacing
from ..runtime import parallel
from ..solver.state import load
from .status import SUCCESS

_DPI = 150


def plot(arguments: Namespace) -> int:
    print(*parallel.on_root(MPI.COMM_WORLD, lambda: _draw(Path(arguments.folder))), sep="\n")
    return SUCCESS


def _draw(folder: Path) -> list[Path]:
    """Returns the files written."""
    if (folder / sweep_folder.TABLE).exists():
        figures = {sweep_folder.PICTURE: plots.draw_sweep(*sweep_folder.read_table(folder))}
    else:
        has_modes = (folder / run_folder.MODES).exists()
        modes = load_modes(folder, MPI.COMM_SELF) if has_modes else None
        state = modes.state if modes else load(folder, MPI.COMM_SELF)
        figures = {f"{kind}.png": state.plot(kind) for kind in plots.kinds(state.record)}
        if modes and len(modes.frequencies):
            figures |= {f"{kind}.png": modes.plot(kind) for kind in mode_plots.KINDS}
    for name, figure in figures.items():
        with replacing(folder / name) as draft:
            figure.savefig(draft, dpi=_DPI)
    return [folder / name for name in figures]
