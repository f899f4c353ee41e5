"""The modes' tuned numbers, each with its reason. docs/modes.md says what they add up to."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Numbers:
    # The search.
    shift: float = 1e-5  # of the slowest frequency: makes H regular, and only in the preconditioner
    margin: float = 0.1  # of the highest frequency: modes this far beyond it may yet move ahead
    next_in_line: float = 0.02  # likewise, for those that the mesh is refined for
    probe: float = 1e-6  # a lower mode can hide in an eigenvector that has a larger relative error
    bound: float = 0.99  # of the way to the continuum: beyond it, modes reach too far out
    widest_spacing: float = 1.6  # of the nodes, times the wavenumber: a quarter of a wave
    unknowns_per_mode: int = 8  # or the mesh's own highest modes would be among those sought
    most_eigenvalues: int = 700  # in one sector, since the dense work grows with their cube
    most_steps: int = 400  # of one iteration, so that a level ends
    most_factorisations: int = 4  # for the state on one mesh; then the flow takes over
    most_factorised: int = 3000  # unknowns in 3D, from which multigrid is faster
    riesz_tolerance: float = 0.3  # as in the flow: a preconditioner needs no more

    # Knowing a free motion by its shape.
    overlap: float = 0.9  # eigenvectors are far from orthogonal, so a half would not do
    free_at_wall: float = 1e-3  # of its largest change of u: a wall that it meets less allows it

    # The errors. The first three are shares of the tolerance.
    algebraic_share: float = 0.01  # that the eigensolver may leave
    state_share: float = 0.1  # that the state's iteration may leave
    room: float = 1e-4  # what the first walls cost the state; its modes feel them more
    confirming: float = 0.5  # of the error: what a second mesh refines, if it is only a check
    lag: float = (
        1.5  # by which the worst mode misses the forecast; allowed for where levels are dear
    )
    state_weight: float = 2  # of the state's error in energy, beside that of a mode
    rigid_phase: float = 1e4  # errors cancel where less than 1/this of a mode is no change of phase
    round_off: float = 1e-15  # of its terms: more than z·H·z was for any exact zero mode
    next_to_zero: float = 0.01  # of the highest frequency: below it, round-off may pass tolerance
    round_off_slack: float = 4  # times its round-off, that the error of such a mode may be
    same_state: float = 10  # error estimates by which the state's energy may move


NUMBERS = Numbers()
