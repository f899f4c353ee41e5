"""The benchmark's jobs with spin, and with long-range forces. Each peer's grid was chosen to just
meet the tolerance."""

from .jobs import TRAP, TRIAXIAL, Job, problem_file

CIGAR = "(x**2 + y**2 + z**2/4)/2"


def dipolar(
    V: str, beta: float, strength: float, keys: str, tol: float, energy: float, words: str
) -> Job:
    text = f"dipolar = {strength}\n{keys}\n" + problem_file(V, beta, free=3)
    theirs = (V, *f"--beta {beta} --dipolar {strength} {words}".split())
    return Job(text, tol, energy, "", "dipolar", (theirs,))


def spinor(problem: str, energy: float, words: str) -> Job:
    return Job(problem, 1e-9, energy, "", "spinor", ((TRAP, *words.split()),))


JOBS = {
    "dipolar-round": dipolar(
        CIGAR,
        207.16,
        103.58,
        "",
        1e-8,
        2.55925415,
        "--half 5.5 5.5 10 --points 32 32 36 --stop 1e-10",
    ),
    "dipolar-droplet": dipolar(
        "0",
        320,
        520,
        'interaction = "165 * n^2.5"\nwinding = 0',
        1e-5,
        -0.214807,
        "--lhy 165 --half 5 5 14 --points 44 44 44 --stop 1e-8 --start exp(-x**2-y**2-z**2/50)",
    ),
    "dipolar-tilted": dipolar(
        TRIAXIAL,
        300,
        240,
        "polarisation = [1, 0, 2]",
        1e-5,
        6.34347722,
        "--direction 1 0 2 --half 6 4.6 3.8 --points 24 20 16 --stop 1e-8",
    ),
    "halo": Job("halo", 1e-8, -0.0542564026),
    "spinor": spinor(
        "spinor",
        5.40135049191,
        "--components 3 --beta 200 --beta-spin -20 --zeeman 0.1 0.6 --half 7.5 7.5 --points 48 48",
    ),
    "rashba": spinor(
        "spin_orbit = { xx = 1, yy = 1 }\n"
        + problem_file(TRAP, 2, free=2)
        + "[[components]]\n" * 2,
        0.39917188349,
        "--components 2 --beta 2 --spin-orbit xx=1 yy=1 --half 6 6 --points 28 28",
    ),
}
