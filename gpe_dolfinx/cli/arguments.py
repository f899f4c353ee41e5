"""The command line's grammar."""

import argparse
import itertools
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from ..readers.options import CHOICES, OPTION_NAMES
from ..runtime.errors import InputError, check_names, unknown
from ..runtime.version import __version__
from .mode_options import OF_MODES

_COMMANDS = {
    "solve": "solve a problem file or a built-in example",
    "sweep": "solve for several values of one number, each started from the last",
    "modes": "compute the lowest Bogoliubov modes of a problem or of a saved run",
    "plot": "draw a saved run, with its modes, or a sweep",
    "export": "write a saved state on an even grid",
    "examples": "list the built-in examples, or print one as a problem file",
    "info": "show versions, the MPI library, and whether PETSc has hypre",
}
_SOLVING = ("solve", "sweep", "modes")
_GROUPS: dict[str, dict[str, tuple[str | None, str]]] = {
    "accuracy and limits": {
        "tol": ("T", "energy error wanted, relative to the larger of |E| and the kinetic energy"),
        "certify": (None, "also prove a lower bound, and refine until the interval meets --tol"),
        "max_dofs": ("N", "stop after the first level past N unknowns, such as 1e6"),
        "max_seconds": ("S", "stop before S seconds are over"),
    },
    "which state": {
        "excited": ("K", "level K above the ground state, or the state that grows out of it"),
        "near": ("RE [IM]", "the stationary state near these expressions, which may use u0"),
        "starts": ("N", "where there are local minima: how many starts to try"),
        "seed": ("N", "the seed of the starts"),
        "symmetry": (None, "auto uses what can be proved; axial is your word that V is round"),
    },
    "the method": {
        "method": ("NAME", "accelerated (default), or paper for the algorithms as published"),
        "degree": ("P", "polynomial degree: 1 to 8, or 1 to 4 in 3D"),
        "theta": ("THETA", "share of the estimated error that is marked for refinement"),
        "gamma": ("GAMMA", "leave a mesh when further steps gain less than this share of its gain"),
        "indicator": (None, "how the patch steps are computed; the results agree"),
        "refinement": (None, "uniform is for comparisons"),
        "petsc": ("OPTIONS", "PETSc options for the Riesz solves, in quotes"),
    },
}
_KINDS: dict[str, dict[str, Any]] = {  # of those that are neither numbers nor choices
    "certify": {"action": "store_const", "const": True},
    "method": {"type": str},
    "near": {"action": "append"},
    "petsc": {"type": str},
    "wavevector": {"type": str},
}
_FLAGS = {
    "resume": "continue from the checkpoint in --out, if there is one",
    "overwrite": "replace the run in --out",
    "json": "print the result record and nothing else",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")

    def parse(self, args: Sequence[str] | None) -> argparse.Namespace:
        words = list(sys.argv[1:] if args is None else args)
        if words and not words[0].startswith("-"):
            check_names("command", words[:1], _COMMANDS)
        for flag in ("--petsc", "--wavevector"):  # whose values may begin with a dash
            while flag in words[:-1]:
                k = words.index(flag)
                words[k : k + 2] = [f"{flag}={words[k + 1]}"]
        while "--near" in words[:-1] and not words[words.index("--near") + 1].startswith("--"):
            k = words.index("--near")  # so may these, and a sweep's values may follow them
            count = 1 + any(not re.match(r"--|\s*\w+\s*=[^=]", word) for word in words[k + 2 :][:1])
            words[k : k + 1 + count] = [f"--near={word}" for word in words[k + 1 :][:count]]
        arguments, extra = self.parse_known_args(words)
        if extra and extra[0].startswith("--") and arguments.command in _SOLVING:
            names = itertools.chain(*_groups_of(arguments.command).values(), _FLAGS, ("set", "out"))
            known = list(map(_flag, names))
            raise unknown("option", extra[0].partition("=")[0], known)
        if extra:
            spaced = any(word.endswith(",") for word in words)
            self.error(
                f"unexpected argument '{extra[0]}'" + "; list values without spaces" * spaced
            )
        return arguments


def _groups_of(command: str) -> dict[str, dict[str, Any]]:
    if command != "modes":
        return _GROUPS
    return {"the modes": OF_MODES} | {
        title: {name: entry for name, entry in options.items() if name not in OF_MODES}
        for title, options in _GROUPS.items()
    }


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def number(text: str) -> float:
    return float(text.replace("−", "-"))


def build_parser() -> _Parser:
    parser = _Parser(
        prog="gpe",
        description="Ground states of the Gross-Pitaevskii equation.",
        epilog="Exit status: 0 converged, 2 bad input, 3 stopped short, 1 anything else.",
    )
    parser.add_argument("--version", action="version", version=f"gpe_dolfinx {__version__}")
    group = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands = {
        name: group.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in _COMMANDS.items()
    }
    for word in _SOLVING:
        command, saved = commands[word], ", or a saved run" * (word == "modes")
        command.add_argument(
            "problem", metavar="PROBLEM", help=f"a problem file or an example's name{saved}"
        )
        command.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help="override a number of the problem, such as beta or a parameter",
        )
        for title, options in _groups_of(word).items():
            section = command.add_argument_group(title)
            for name, (metavar, text) in options.items():
                if name in CHOICES:
                    metavar = "{" + ",".join(CHOICES[name]) + "}"
                kind = _KINDS.get(name, {"type": str.lower if name in CHOICES else number})
                section.add_argument(_flag(name), metavar=metavar, help=text, **kind)
        section = command.add_argument_group("output")
        section.add_argument(
            "--out", metavar="DIR", help="save the run, with a checkpoint per level"
        )
        for name, text in _FLAGS.items():
            section.add_argument(_flag(name), action="store_true", help=text)
    commands["modes"].set_defaults(count=8)
    commands["sweep"].add_argument("values", metavar="NAME=V1,V2,...", help="what to vary")
    commands["plot"].add_argument(
        "folder", metavar="DIR", help="a saved run; the pictures go there too"
    )
    commands["export"].add_argument("folder", metavar="DIR", help="a saved run")
    commands["export"].add_argument("file", metavar="FILE", help="a .npz, .mat, .h5 or .csv file")
    commands["export"].add_argument(
        "--points", metavar="N1,N2,...", help="how many points along each axis, such as 256,256"
    )
    commands["export"].add_argument(
        "--spacing", metavar="H1,H2,...", help="write an FFT's grid, x_j = (j − N/2)·H"
    )
    commands["examples"].add_argument("name", metavar="NAME", nargs="?")
    return parser


def solver_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those that the command line gives. Its choice of a state replaces the file's."""
    given = {
        name: value for name in OPTION_NAMES if (value := getattr(arguments, name)) is not None
    }
    targets = dict.fromkeys(("excited", "near"))
    return targets | given if given.keys() & targets else given


def split_assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals or not value.strip():
        raise InputError(f"expected NAME=VALUE, not '{text}'")
    return name.strip(), value
