"""The benchmark's jobs for stationary states that are no minima."""

from .jobs import TRAP, Job, problem_file

JOBS = {
    "ring-soliton": Job(problem_file(TRAP, 100, free=2), 1e-8, 5.42133274, "--near u0*tanh(r-1.7)"),
    "vortex-pair": Job("vortex-pair", 1e-8, 4.57653318),
}
