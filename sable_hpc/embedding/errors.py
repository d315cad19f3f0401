"""The sources of an embedding potential's error. Each is a change δv, as large as one standard error."""

from sable_hpc.dual.solution import Solution
from sable_hpc.runtime.backend import Array
from sable_hpc.uncertainty.density_noise import lack_of_self_consistency

_FURTHER = 10  # times less ε; beyond that the high-G penalty all but stops the potential


def changes_of(solution: Solution, scf_error: float) -> dict[str, Array]:
    """By the names of the parts of `Errors`. Each is of first order, by the fragments' exact response."""
    problem, linear = solution.problem, solution.linearisation
    roughly = linear.roughly or linear
    found = {
        "solver": roughly.step_to(problem),
        "noise": roughly.response_to(lack_of_self_consistency(problem, scf_error)),
        "regularisation": linear.step_to(problem.at(problem.epsilon / _FURTHER)),
    }
    if problem.high_g_penalty is not None:
        # What the density asks for near the cut-off. A higher cut-off would keep some, and move the rest.
        found["resolution"] = linear.step_to(problem.changed(high_g_penalty=None))
    return found
