#!/usr/bin/env python3
"""The peer to beat: the same gradient flow in NGSolve, with a residual error indicator.

Needs `pip install ngsolve` in an environment of its own. Refines until the true energy error is
below --error or the space has --max-dofs unknowns; the last line is a JSON record.
"""

import time

START = time.perf_counter()

import argparse
import json
from math import pi

import ngsolve as ng
import numpy as np
from netgen import occ
from ngsolve import dx, grad, x, y


def square(lo, hi):
    return occ.WorkPlane().MoveTo(lo, lo).Rectangle(hi - lo, hi - lo).Face(), (hi - lo) / 6


def lshape():
    cut = occ.WorkPlane().MoveTo(1, 0).Rectangle(1, 1).Face()
    return square(0, 2)[0] - cut, 1 / 3


TRAP = (x * x + y * y) / 2
CASES = {  # domain and mesh size, V, beta, exact energy
    "lshape": (lshape, ng.CF(0), 0, 9.6397238440219 / 2),
    "harmonic": (lambda: square(-6, 6), TRAP, 1000, 11.9860511466727),
    "lattice": (
        lambda: square(-6, 6),
        TRAP + 20 + 20 * ng.sin(2 * pi * x) * ng.sin(2 * pi * y),
        1000,
        30.387414573607,
    ),
    "stirrer": (
        lambda: square(-8, 8),
        TRAP + 4 * ng.exp(-((x - 1) ** 2 + y * y)),
        200,
        5.8505871135147,
    ),
}


def run(case, degree, target, max_dofs, multigrid):
    domain, V, beta, exact = CASES[case]
    shape, size = domain()
    mesh = ng.Mesh(occ.OCCGeometry(shape, dim=2).GenerateMesh(maxh=size))
    space = ng.H1(mesh, order=degree, dirichlet=".*", autoupdate=True, hoprolongation=degree > 1)
    u = ng.GridFunction(space, nested=True, autoupdate=True)
    u.Set(1)
    u.vec.data = ng.Projector(space.FreeDofs(), True) * u.vec
    v, w = space.TnT()
    order = 4 * degree if beta else 2 * degree
    dq = dx(intrules={ng.TRIG: ng.IntegrationRule(ng.TRIG, order)})
    a = ng.BilinearForm(
        grad(v) * grad(w) * dx + (2 * (V + beta * u * u)).Compile() * v * w * dq,
        symmetric=not multigrid,
    )
    pre = ng.Preconditioner(a, "multigrid") if multigrid else None
    load = ng.LinearForm(u * w * dx)
    parts = ng.CF((u * u, grad(u) * grad(u) / 2 + V * u * u, beta / 2 * u**4)).Compile()

    def normalise():
        mass, quadratic, quartic = ng.Integrate(parts, mesh, order=order)
        u.vec.data *= mass**-0.5
        return quadratic / mass + quartic / mass**2, 2 * quadratic / mass + 4 * quartic / mass**2

    while True:
        energy, lam = normalise()
        first = energy
        while True:
            a.Assemble()
            load.Assemble()
            if multigrid:
                r = (lam * load.vec - a.mat * u.vec).Evaluate()
                u.vec.data += ng.CGSolver(a.mat, pre.mat, tol=1e-2, printrates=False) * r
            else:
                u.vec.data = a.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky") * load.vec
            before = energy
            energy, lam = normalise()
            if before - energy <= (0.1 if degree == 1 else 0.01) * abs(first - energy):
                break
        dofs = space.FreeDofs().NumSet()
        if abs(energy - exact) <= target or dofs > max_dofs:
            return {"dofs": dofs, "error": energy - exact}
        h, n = ng.specialcf.mesh_size, ng.specialcf.normal(2)
        residual = (2 * (V + beta * u * u) - lam) * u
        if degree > 1:
            residual -= ng.Trace(u.Operator("hesse"))
        jump = (grad(u) - grad(u).Other()) * n
        eta = ng.Integrate(
            ((h / degree * residual) ** 2).Compile(), mesh, order=2 * degree, element_wise=True
        ).NumPy()
        eta = (
            eta
            + ng.Integrate(
                h / degree / 2 * jump**2 * dx(element_boundary=True), mesh, element_wise=True
            ).NumPy()
        )
        ranked = np.sort(eta)[::-1]
        threshold = ranked[np.searchsorted(np.cumsum(ranked), 0.5 * ranked.sum())]
        mesh.ngmesh.Elements2D().NumPy()["refine"] = eta >= threshold
        mesh.Refine()


if __name__ == "__main__":
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("case", choices=CASES)
    cli.add_argument("--degree", type=int, default=1)
    cli.add_argument("--error", type=float, default=0.0)
    cli.add_argument("--max-dofs", type=float, default=1e6)
    cli.add_argument("--threads", type=int, default=1)
    cli.add_argument(
        "--multigrid", action="store_true", help="geometric multigrid in place of Cholesky"
    )
    args = cli.parse_args()
    ng.SetNumThreads(args.threads)
    with ng.TaskManager():
        record = run(args.case, args.degree, args.error, args.max_dofs, args.multigrid)
    print(
        json.dumps(
            {
                "case": args.case,
                "degree": args.degree,
                **record,
                "seconds": time.perf_counter() - START,
            }
        )
    )
