"""The benchmark's periodic cells, beside the Fourier solver for Bloch states."""

import math

from .jobs import Job


def periodic(
    V: str,
    beta: float,
    halves: list[float],
    points: list[int],
    tol: float,
    energy: float,
    axes: str = "true",
    k: tuple[float, ...] = (),
) -> Job:
    """The peer's grid is about the coarsest that meets the tolerance. It runs one start."""
    words = [V, "--beta", beta, "--half", *halves, "--points", *points]
    text = f'potential = "{V}"\nbeta = {beta}\n'
    if k:
        words += ["--quasimomentum", *k]
        text += f"quasimomentum = {list(k)}\n"
    text += f"[domain]\nbox = {[[-half, half] for half in halves]}\nperiodic = {axes}\n"
    return Job(text, tol, energy, "", "spinor", (tuple(map(str, words)),))


HALF = math.pi / 2
TRIANGULAR = "6*(cos(2*x) + cos(2*y) + cos(2*x + 2*y))"
SKEWED = "4*sin(x)**2*sin(y)**2 + 2*sin(2*x + 1)"
TUBE = "(x**2 + y**2)/2 + 3*sin(z)**2"

JOBS = {
    "bloch": periodic("5*sin(x)**2", 3, [HALF], [12], 1e-9, 2.32846063984, k=(0.6,)),
    "bright-soliton": periodic("0", -4, [math.pi], [40], 1e-9, -0.66672251121),
    "triangular": periodic(TRIANGULAR, 20, [HALF] * 2, [16] * 2, 1e-9, -3.05940874550),
    "bloch-2d": periodic(SKEWED, 10, [HALF] * 2, [12] * 2, 1e-9, 1.27146498571, k=(0.3, 0.5)),
    "tube": periodic(TUBE, 60, [7, 7, HALF], [24, 24, 6], 1e-6, 3.228679904, '["z"]'),
}
