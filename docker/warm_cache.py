"""Fill the cache of compiled code for each method's default degree, by solving small problems."""

import gpe_dolfinx as gpe

for dim, omega in [(1, 0), (2, 0), (2, 0.3), (3, 0), (3, 0.3)]:
    problem = gpe.Problem(gpe.box(*[(-4, 4)] * dim, cells=4), "r^2 / 2", beta=1, omega=omega)
    for method in ("accelerated", "paper"):
        gpe.ground_state(problem, method=method, tol=0.1, max_dofs=5000, starts=1)
for dim in (2, 3):  # with axial symmetry
    gpe.ground_state(gpe.Problem(gpe.free_space(dim), "r^2 / 2", beta=1))
