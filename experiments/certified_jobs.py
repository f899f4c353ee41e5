"""Certified runs, each beside the plain run that it is compared with in docs/certify.md."""

from .energies import ENERGIES
from .jobs import Job, problem_file

PLAIN = {
    **{name: Job(name, 1e-8, ENERGIES[name]) for name in ("harmonic", "stirrer")},
    "lattice": Job("lattice", 1e-7, ENERGIES["lattice"]),
    "triaxial": Job(problem_file("(x^2 + 2 * y^2 + 4 * z^2) / 2", 200, free=3), 1e-5),
}
JOBS = {
    f"{name}-{kind}": job._replace(options=options)
    for name, job in PLAIN.items()
    for kind, options in (("uncertified", ""), ("certified", "--certify"))
}
