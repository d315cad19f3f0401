"""The choice of ε: walk down, and stop where the potential has settled or begins to change faster again.

The rules are quasi-optimality and the discrepancy principle (Bauer and Lukas, Math. Comput. Simul. 81, 1795).
Each would take a large ε for the best, where the potential is calm and free of noise only because nothing
has been fitted. So none of them sees the steps before the fit has levelled off.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sable_hpc.analysis.results import Scan
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.model.vacuum import empty_spaces

LADDER = [float(f"{10 ** (-step / 2):.3g}") for step in range(25)]
# Of all that the fit has gained, what one more e-fold of ε adds. For one wave it is the share still unfitted.
_LEVELLED_OFF = 0.05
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
    starts_fitted: bool = False  # whether its second ε is so small that the long waves are fitted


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
    starts_fitted=True,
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


def _has_levelled_off(first: Rung, before: Rung, last: Rung) -> bool:
    """Whether the distance, whose fall goes as 1 / ε while nothing is fitted, has nearly ceased to fall.

    The distance does not magnify noise, so this comes to pass however weak the signal is.
    """
    growth = (before.epsilon / last.epsilon) ** _LEVELLED_OFF
    return first.distance - last.distance <= growth * (first.distance - before.distance)


def _calmest(changes: list[float]) -> int:
    """Where the potential changes least."""
    best = 0
    for index in range(1, len(changes)):
        # A later valley lies deeper in the noise, so it must be clearly calmer.
        if changes[index] < changes[best] * (1 if best == index - 1 else 0.6):
            best = index
    return best


def _verdict(walk: Walk, rungs: list[Rung], noise_level: float | None) -> tuple[int, str] | None:
    """The rung to choose and the reason, if the walk can end here."""
    changes, last = [rung.change for rung in rungs], len(rungs) - 1
    calmest = _calmest(changes)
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
    fitted: list[Rung] = []  # those among which ε is chosen
    verdict, reason = None, f"the walk ended at its smallest ε, {walk.ladder[-1]:g}; v_xc changes least here"
    for epsilon in walk.ladder:
        if (rung := step(epsilon)) is None:
            reason = f"the solver did not converge at ε = {epsilon:g}; this is the calmest ε above it"
            break
        rungs.append(rung)
        if len(rungs) == 1:
            continue
        if rung.ripple and walk.shuns_ripple:
            return None
        if fitted or walk.starts_fitted or _has_levelled_off(rungs[0], *rungs[-2:]):
            fitted.append(rung)
            if (verdict := _verdict(walk, fitted, noise_level)) is not None:
                break
    fitted = fitted or rungs[-1:]
    place, reason = verdict or (_calmest([rung.change + rung.noise for rung in fitted]), reason)
    if fitted and fitted[place].ripple:
        return None
    columns = {
        name: np.array([getattr(rung, name) for rung in rungs[1:]])
        for name in ("epsilon", "distance", "u_norm", "change")
    }
    return fitted[place].epsilon if fitted else walk.ladder[0], Scan(**columns, reason=reason)
