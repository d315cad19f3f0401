"""The choice of ε: walk down, and stop where the potential has settled or begins to change faster again.

The rules are quasi-optimality and the discrepancy principle (Bauer and Lukas, Math. Comput. Simul. 81, 1795).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sable_hpc.analysis.results import Scan
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.model.vacuum import empty_spaces

LADDER = [float(f"{10 ** (-step / 2):.3g}") for step in range(25)]
_CAUSES = "possible causes are noise, or a density from another mesh, cut-off, smearing or pseudopotential"


@dataclass(frozen=True)
class Walk:
    ladder: list[float]
    tolerance: float  # of each step's residual, over its distance
    settled: float  # hartree per e-fold of ε: a change that is too small to matter
    rise: float  # over the least change so far, at which something else is clearly being fitted
    rise_steps: int  # that it takes to be sure of a rise
    patience: int  # steps without a calmer one
    shuns_ripple: bool = False  # whether any ripple ends the walk, and not only one at the calmest step
    growth: float = 0.0  # of ‖u‖ since the calmest step, without which a rise is the potential's own detail
    settles_from: float = math.inf  # the largest ε at which it may count as settled


# A solid's steps are dear, and a thousandth of a hartree is finer than its pseudopotentials.
_OF_MODELS = Walk(LADDER, tolerance=1e-4, settled=1e-8, rise=4.0, rise_steps=2, patience=6)
_OF_SOLIDS = Walk(
    LADDER[4:17:2],
    tolerance=0.7,
    settled=5e-4,
    rise=1.5,
    rise_steps=1,
    patience=2,
    shuns_ripple=True,
    growth=1.2,
)


def walk_for(basis: PlaneWaveBasis, clean: bool, is_local: bool) -> Walk:
    """A `clean` density, such as a calculation's own, needs no look at large ε."""
    if not basis.settings.has_dear_states:
        return _OF_MODELS
    if not clean:
        return _OF_SOLIDS
    # Each step follows the density two bohr further into a vacuum, where too few electrons are to show it.
    # But a thin density is the ringing of the cut-off, which only a local potential's orbitals can repeat.
    last = _OF_SOLIDS.ladder[-1] if is_local and empty_spaces(basis.system) else math.inf
    return replace(_OF_SOLIDS, ladder=_OF_SOLIDS.ladder[2:], settles_from=last)


@dataclass(frozen=True)
class Rung:
    """One finished step of the walk."""

    epsilon: float
    distance: float
    u_norm: float
    change: float  # of v_xc from the step before, per e-fold of ε; NaN for the first
    noise: float = 0.0  # what the density's error bars put in v_xc, if it has any
    ripple: float = 0.0  # in hartree, where the walk looks for one


def _calmest(walk: Walk, changes: list[float]) -> int:
    """Where the potential changes least. At large ε it is calm only because nothing is fitted yet."""
    best = next((i for i in range(1, len(changes)) if changes[i] < changes[i - 1]), len(changes) - 1)
    best = best if walk.ladder[0] > 1e-3 else 0
    for index in range(best + 1, len(changes)):
        # A later valley lies deeper in the noise, so it must be clearly calmer.
        if changes[index] < changes[best] * (1 if best == index - 1 else 0.6):
            best = index
    return best


def _verdict(walk: Walk, rungs: list[Rung], noise_level: float | None) -> tuple[int, str] | None:
    """The rung to choose and the reason, if the walk can end here."""
    changes, last = [rung.change for rung in rungs], len(rungs) - 1
    calmest = _calmest(walk, changes)
    if noise_level and rungs[-1].distance <= 0.5 * noise_level:
        return calmest, "the density fits within half the stated noise (discrepancy principle)"
    if rungs[-1].noise > changes[-1]:
        best = int(np.argmin([rung.change + rung.noise for rung in rungs]))
        return (
            best,
            "the change of v_xc with ε and its error from the density's error bars sum to least here",
        )
    is_calm = changes[-1] < walk.settled and (last > 0 or changes[-1] < 0.1 * walk.settled)
    if is_calm and rungs[-1].epsilon > walk.settles_from:
        return None
    if is_calm:
        return last, f"the potential has converged: it changes by {changes[-1]:.1e} hartree per e-fold of ε"
    risen = changes[-1] > walk.rise * changes[calmest] and last - calmest >= walk.rise_steps
    grown = rungs[-1].u_norm >= walk.growth * rungs[calmest].u_norm
    if grown and (risen or last - calmest >= walk.patience):
        return calmest, (
            f"v_xc changes least here, by {changes[calmest]:.1e} hartree per e-fold of ε, and more below "
            f"(quasi-optimality); {_CAUSES}"
        )
    return None


def choose_epsilon(
    walk: Walk, step: Callable[[float], Rung | None], noise_level: float | None
) -> tuple[float, Scan] | None:
    """The chosen ε and the walk; or None if it met a ripple. `step` gives None where the solver fails."""
    rungs: list[Rung] = []
    verdict, reason = None, f"the walk ended at its smallest ε, {walk.ladder[-1]:g}; v_xc changes least here"
    for epsilon in walk.ladder:
        if (rung := step(epsilon)) is None:
            reason = f"the solver did not converge at ε = {epsilon:g}; this is the calmest ε above it"
            break
        if not math.isnan(rung.change):
            rungs.append(rung)
            if rung.ripple and walk.shuns_ripple:
                return None
            if (verdict := _verdict(walk, rungs, noise_level)) is not None:
                break
    place, reason = verdict or (_calmest(walk, [rung.change for rung in rungs]), reason)
    if rungs and rungs[place].ripple:
        return None
    columns = {
        name: np.array([getattr(rung, name) for rung in rungs])
        for name in ("epsilon", "distance", "u_norm", "change")
    }
    return rungs[place].epsilon if rungs else walk.ladder[0], Scan(**columns, reason=reason)
