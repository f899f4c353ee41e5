"""The true energies of the paper's problems. docs/validation.md gives each value's origin.

They stand apart from the problems so that scripts which launch MPI can use them without loading it.
"""

L_SHAPE_EIGENVALUE = 9.6397238440219

ENERGIES = {
    "lshape": L_SHAPE_EIGENVALUE / 2,
    "anisotropic": 2.0,
    "coulomb": 12.967461960584,
    "wells": 6.181548547991,
    "harmonic": 11.986051146673,
    "lattice": 30.387414573607,
    "stirrer": 5.850587113515,
}
