"""The benchmark's jobs. docs/performance.md describes them."""

from typing import Any, NamedTuple

from .energies import ENERGIES


class Job(NamedTuple):
    """Attributes:
    problem: An example's name, or the text of a problem file.
    energy: The true one, if it is known.
    peer_options: Each is tried once, and the fastest is kept.
    """

    problem: str
    tol: float
    energy: float | None = None
    options: str = ""
    peer: str | None = None
    peer_options: tuple[tuple[str, ...], ...] = ()
    command: str = "solve"


def against_ngsolve(case: str, error: float, options: str, theirs: list[str]) -> Job:
    """The peer is told the exact energy, and has no symmetry to use."""
    trials = tuple((case, "--error", str(error), *words.split()) for words in theirs)
    energy = ENERGIES[case]
    return Job(case, error / energy, energy, f"{options} --symmetry none", "ngsolve", trials)


def problem_file(V: str, beta: Any, omega: float = 0, **domain: Any) -> str:
    ((kind, shape),) = domain.items()
    return f'potential = "{V}"\nbeta = {beta}\nomega = {omega}\n[domain]\n{kind} = {shape}\n'


def against_fourier(
    V: str,
    beta: float,
    halves: list[float],
    points: list[int],
    tol: float,
    energy: float | None = None,
    omega: float = 0,
    options: str = "",
) -> Job:
    """The peer's grid was chosen by hand to just meet the tolerance. It runs one start."""
    words = (V, "--beta", beta, "--omega", omega, "--half", *halves, "--points", *points)
    text = problem_file(V, beta, omega, box=[[-half, half] for half in halves])
    return Job(text, tol, energy, options, "fourier", (tuple(map(str, words)),))


def in_free_space(job: Job) -> Job:
    return job._replace(problem=job.problem.partition("box")[0] + "free = 3\n")


def without_symmetry(job: Job) -> Job:
    return job._replace(options="--symmetry none")


DEGREES = [f"--degree {p}" for p in (4, 5, 6, 7, 8)]
TRAP, ONE_START = "r**2/2", "--starts 1"
CIGAR, TRIAXIAL = "(x**2 + y**2 + z**2/1e4)/2", "(x**2 + 2*y**2 + 4*z**2)/2"
STIRRED = "r**2/2 + 8*exp(-((x - 1.5)**2 + (y - 1)**2 + (z - 0.5)**2))"
DIMPLE = "r**2/2 - 200*exp(-100*((x - 1)**2 + (y - 0.5)**2 + (z - 0.3)**2))"
LATTICE = "r**2/2 + 10*(sin(2*x)**2 + sin(2*y)**2 + sin(2*z)**2)"
SLANTED = "((x - z)**2/2 + y**2 + (x + z)**2/200)/2"
BOX_TRAP = "1000 * ((abs(x) > 3) | (abs(y) > 2) | (abs(z) > 1))"
RB_K = """
potential = "(x^2 + (378.3/24.8)^2*y^2 + (384/24.8)^2*z^2)/2"
[units]
mass_amu = [86.909, 40.962]
atoms = [43900, 14400]
scattering_length_a0 = [[98, 165.3], [165.3, 60]]
trap_frequency_hz = 24.8
[domain]
free = 3
"""
TWO_SPECIES = "[[components]]\nshare = {}\n[[components]]\n"

TRAPS = {
    "round": against_fourier(TRAP, 1e4, [9, 9, 9], [40] * 3, 1e-8, 15.377471768609),
    "cigar": against_fourier(CIGAR, 3e4, [7, 7, 400], [24, 24, 192], 1e-6, 3.9766587),
    "triaxial": against_fourier(TRIAXIAL, 1e4, [11, 8.5, 6.5], [48, 36, 28], 1e-6, 23.308557),
}

JOBS = {
    "paper": against_ngsolve("harmonic", 1e-6, "--method paper", ["--multigrid --max-dofs 1e7"]),
    "lattice": against_ngsolve("lattice", 1e-7, "", DEGREES[1:]),
    **{
        case: against_ngsolve(case, 1e-9, "", DEGREES) for case in ("harmonic", "stirrer", "lshape")
    },
    **TRAPS,
    **{f"{name}-free": in_free_space(TRAPS[name]) for name in ("round", "cigar")},
    **{f"{name}-none": without_symmetry(job) for name, job in TRAPS.items()},
    "stirred": against_fourier(STIRRED, 2000, [8, 8, 8], [28] * 3, 1e-6, 8.373931262959),
    "dimple": against_fourier(DIMPLE, 500, [6, 6, 6], [240] * 3, 1e-6, 4.853497),
    "lattice-30": against_fourier(TRAP, 500, [12, 12], [96, 96], 1e-6, omega=0.9),
    "lattice-100": against_fourier(TRAP, 1e4, [18, 18], [192, 192], 1e-5, None, 0.8, ONE_START),
    "lines": against_fourier(TRAP, 1000, [8, 8, 6], [48, 48, 32], 1e-4, None, 0.7, ONE_START),
    "lattice-3d": Job(problem_file(LATTICE, 1000, free=3), 1e-5, 19.04537038624),
    "slanted-cigar": Job(problem_file(SLANTED, 1e4, free=3), 1e-6, 6.2350290),
    "droplet": Job(
        'interaction = "500^1.5 * n^2.5"\n' + problem_file("0", -1500, free=3),
        1e-5,
        -0.334141680048,
    ),
    "rb-k": Job(RB_K, 1e-4, 73.2305),
    "box-trap": Job(problem_file(BOX_TRAP, 100, free=3), 1e-5, 3.732046),
    "ball": Job(problem_file("0", 200, ball=1), 1e-6, 40.597077097251, "--symmetry none"),
    "single": Job(problem_file(TRAP, 100, free=2), 1e-9, 3.945944194730, "--symmetry none"),
    "mixed": Job(
        problem_file(TRAP, [[200, 100], [100, 150]], free=2) + TWO_SPECIES.format(0.6),
        *(1e-9, 4.650338063240, "--symmetry none"),
    ),
    "separated": Job(
        problem_file(TRAP, [[1000, 20000], [20000, 1000]], free=2) + TWO_SPECIES.format(0.5), 1e-7
    ),
    "modes-2d": Job(problem_file(TRAP, 100, free=2), 1e-6, options="--count 10", command="modes"),
    "modes-3d": Job(problem_file(TRAP, 100, free=3), 1e-5, options="--count 16", command="modes"),
}
