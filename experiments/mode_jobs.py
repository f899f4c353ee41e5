"""The benchmark's jobs for modes. docs/modes.md describes them."""

from .jobs import TRAP, TRIAXIAL, Job, problem_file


def modes(problem: str, count: int, tol: float) -> Job:
    return Job(problem, tol, options=f"--count {count}", command="modes")


JOBS = {
    "modes-triaxial": modes(problem_file(TRIAXIAL, 1000, free=3), 6, 1e-4),
    "modes-cigar": modes(problem_file("(x**2 + y**2 + z**2/100)/2", 1e6, free=3), 4, 1e-5),
    "modes-vortices": modes(problem_file(TRAP, 100, 0.7, free=2), 6, 1e-4),
    "modes-cube": modes(problem_file("0", 0, box=[[0, 10]] * 3), 6, 1e-6),
}
