"""The policy's numbers, each with its reason. docs/convergence.md says what they add up to."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    # Leaving a mesh.
    negligible: float = 0.01  # of the tolerance: no level needs to gain less
    soft_gamma: float = 0.01  # γ where there are local minima, whose gains come slowly
    soft_share: float = 0.15  # of the mesh's error: below it, vortices only move to fit the mesh
    caution: float = 4  # Ritz values come down from above, and estimates may be this far off
    soft: float = 1e-3  # of the metric: a mode this soft may hide from short runs of steps
    plateau_steps: int = 30  # after these, what the steps gain tells what is left
    most_steps: int = 3000  # in one descent, so that a level ends

    # Trusting the estimate. The first two are shares of the internal energy.
    resolved: float = 0.1  # a mesh with a larger error does not show the state's shape
    resolved_if_attractive: float = 1e-4  # a coarse mesh can hold up a gas that should collapse
    stale: float = 0.1  # of the mesh's error: a larger gain outdates the indicators

    # The checks.
    algebraic_share: float = 0.05  # of the mesh's error, that the iteration may leave
    mu_slack: float = 3  # tolerances that the iteration may leave in μ, which the mesh does too
    worthwhile: float = 0.1  # of the tolerance: a direction that gains less counts as flat
    lower_state_slack: float = 0.75  # of the tolerance, by which another state may be lower
    probe_tolerance: float = 3e-4  # a probe misses a direction that has less of its source
    most_rounds: int = 20  # of the checks on one mesh; then it is refined

    # Giving up.
    minor: float = 0.1  # an error that is this share of another is not worth reducing
    patience: int = 10  # levels without progress


POLICY = Policy()
