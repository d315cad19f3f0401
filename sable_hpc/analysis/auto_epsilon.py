"""The choice of ε: walk down, and stop where the data's noise takes over."""

from collections.abc import Callable

import numpy as np

from sable_hpc.analysis.uncertainty import weighted_spread
from sable_hpc.solvers.results import Inversion, Scan

LADDER = [float(f"{10 ** (-step / 2):.3g}") for step in range(25)]
_CONVERGED = 1e-8  # hartree per e-fold of ε
_RISE = 4.0  # over the least change so far, at which the noise has clearly taken over
_PATIENCE = 6  # steps without a calmer one


def _calmest(changes: list[float]) -> int:
    """Where the potential changes least. At large ε it is calm only because nothing is fitted yet."""
    best = next((i for i in range(1, len(changes)) if changes[i] < changes[i - 1]), len(changes) - 1)
    for index in range(best + 1, len(changes)):
        # A later valley lies deeper in the noise, so it must be clearly calmer.
        if changes[index] < changes[best] * (1 if best == index - 1 else 0.6):
            best = index
    return best


def choose_epsilon(solve: Callable[[float], Inversion], noise_level: float | None) -> tuple[float, Scan]:
    """The chosen ε and the walk. `solve` need only be roughly converged."""
    previous = solve(LADDER[0])
    rows, changes = [], []
    chosen, reason = None, f"the potential was still converging at the smallest ε, {LADDER[-1]:g}"
    for epsilon in LADDER[1:]:
        result = solve(epsilon)
        if not result.converged:
            reason = f"the solver did not converge at ε = {epsilon:g}; this is the calmest ε above it"
            break
        change = weighted_spread(result.v_xc - previous.v_xc, result.density)
        changes.append(change / np.log(previous.epsilon / epsilon))
        rows.append((epsilon, result.distance, result.u.norm("X*", gamma=result.gamma), changes[-1]))
        calmest, previous = _calmest(changes), result
        if noise_level and result.distance <= 0.5 * noise_level:
            reason = "the density fits within half the stated noise (discrepancy principle)"
            chosen = epsilon if calmest == len(changes) - 1 else None
            break
        if changes[-1] < _CONVERGED:
            chosen, reason = epsilon, "the potential has converged: the density shows no noise"
            break
        since = len(changes) - 1 - calmest
        if (changes[-1] > _RISE * changes[calmest] and since >= 2) or since >= _PATIENCE:
            reason = "below it the noise takes over: v_xc changes least here (quasi-optimality)"
            break
    if chosen is None:
        chosen = rows[_calmest(changes)][0] if rows else LADDER[0]
    epsilons, distance, u_norm, change_column = np.array(rows).reshape(len(rows), 4).T
    return chosen, Scan(
        epsilon=epsilons, distance=distance, u_norm=u_norm, change=change_column, reason=reason
    )
