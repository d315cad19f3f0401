"""The choice of ε: lower it, and stop where the potential has settled or begins to change faster again.

The rules are quasi-optimality and the discrepancy principle (Bauer and Lukas, Math. Comput. Simul. 81, 1795).
Each would take a large ε for the best, where the potential is steady and free of noise only because nothing
has been fitted. So none of them sees the steps before the fit has levelled off.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.dual.secant import STAGE_TOLERANCE
from sable_hpc.model.vacuum import empty_spaces
from sable_hpc.records.errors import Scan

EPSILONS = [float(f"{10 ** (-step / 2):.3g}") for step in range(25)]
# Of all that the fit has gained, what one more e-fold of ε adds. It is about the share still unfitted.
_LEVELLED_OFF = 0.05
_CAUSES = "possible causes are noise, or a density from another mesh, cut-off, smearing or pseudopotential"


@dataclass(frozen=True)
class Rules:
    epsilons: list[float]
    tolerance: float  # of each step's residual, over its distance
    settled: float  # hartree per e-fold of ε: a change that is too small to matter
    rise: float  # over the least change so far, at which something else is clearly being fitted
    rise_steps: int  # that it takes to be sure of a rise
    patience: int  # steps without a steadier one
    shuns_oscillations: bool = False  # whether any end the path, and not only those at the steadiest step
    growth: float = 0.0  # of ‖u‖ since the steadiest step, without which a rise is the potential's own detail
    settles_from: float = math.inf  # the largest ε at which it may count as settled
    starts_fitted: bool = False  # whether its second ε is so small that the low Fourier components are fitted
    fits_well: Callable[[float], bool] | None = None  # whether the fit at an ε need not be bettered


# A solid's steps are dear, and a thousandth of a hartree is finer than its pseudopotentials.
_OF_MODELS = Rules(EPSILONS, tolerance=1e-4, settled=1e-8, rise=4.0, rise_steps=2, patience=6)
_OF_SOLIDS = Rules(
    EPSILONS[4:17:2],
    tolerance=STAGE_TOLERANCE,
    settled=5e-4,
    rise=1.5,
    rise_steps=1,
    patience=2,
    shuns_oscillations=True,
    growth=1.2,
    starts_fitted=True,
)


def rules_for(basis: PlaneWaveBasis, clean: bool, is_local: bool) -> Rules:
    """A `clean` density, such as a calculation's own, needs no look at large ε."""
    if not basis.settings.has_dear_states:
        return _OF_MODELS
    if not clean:
        return _OF_SOLIDS
    # Each step follows the density two bohr further into a vacuum, where too few electrons are to show it.
    # But a thin density is the ringing of the cut-off, which only a local potential's orbitals can repeat.
    last = _OF_SOLIDS.epsilons[-1] if is_local and empty_spaces(basis.system) else math.inf
    return replace(_OF_SOLIDS, epsilons=_OF_SOLIDS.epsilons[2:], settles_from=last)


@dataclass(frozen=True)
class PathStep:
    """One finished step of the rules."""

    epsilon: float
    distance: float
    u_norm: float
    change: float  # of v_xc from the step before, per e-fold of ε; NaN for the first
    noise: float = 0.0  # what the density's error bars put in v_xc, if it has any
    oscillations: float = 0.0  # in hartree, where the path looks for them


def _has_levelled_off(first: PathStep, before: PathStep, last: PathStep) -> bool:
    """Whether the distance, whose fall goes as 1 / ε while nothing is fitted, has nearly ceased to fall.

    The distance does not magnify noise, so this comes to pass however weak the signal is.
    """
    growth = (before.epsilon / last.epsilon) ** _LEVELLED_OFF
    return first.distance - last.distance <= growth * (first.distance - before.distance)


def _steadiest(changes: list[float]) -> int:
    """Where the potential changes least."""
    best = 0
    for index in range(1, len(changes)):
        # A later valley lies deeper in the noise, so it must be clearly steadier.
        if changes[index] < changes[best] * (1 if best == index - 1 else 0.6):
            best = index
    return best


def _verdict(rules: Rules, steps: list[PathStep], noise_level: float | None) -> tuple[int, str] | None:
    """The step to choose and the reason, if the path can end here."""
    changes, last = [each.change for each in steps], len(steps) - 1
    steadiest = _steadiest(changes)
    if noise_level and steps[-1].distance <= 0.5 * noise_level:
        return steadiest, "the density fits within half the stated noise (discrepancy principle)"
    if rules.fits_well is not None and rules.fits_well(steps[-1].epsilon):
        return last, "the density is fitted, and a smaller ε would add only detail near the cut-off"
    if steps[-1].noise > changes[-1]:
        best = int(np.argmin([each.change + each.noise for each in steps]))
        return (
            best,
            "the change of v_xc with ε and its error from the density's error bars sum to least here",
        )
    is_steady = changes[-1] < rules.settled and (last > 0 or changes[-1] < 0.1 * rules.settled)
    if is_steady and steps[-1].epsilon > rules.settles_from:
        return None
    if is_steady:
        return last, f"the potential has converged: it changes by {changes[-1]:.1e} hartree per e-fold of ε"
    risen = changes[-1] > rules.rise * changes[steadiest] and last - steadiest >= rules.rise_steps
    grown = steps[-1].u_norm >= rules.growth * steps[steadiest].u_norm
    if grown and (risen or last - steadiest >= rules.patience):
        return steadiest, (
            f"v_xc changes least here, by {changes[steadiest]:.1e} hartree per e-fold of ε, and more below "
            f"(quasi-optimality); {_CAUSES}"
        )
    return None


def choose_epsilon(
    rules: Rules, step: Callable[[float], PathStep | None], noise_level: float | None
) -> tuple[float, Scan] | None:
    """The chosen ε and the history; None on basis-set oscillations. A `step` that fails gives None."""
    steps: list[PathStep] = []
    fitted: list[PathStep] = []  # those among which ε is chosen
    verdict, reason = None, f"the smallest ε was reached, {rules.epsilons[-1]:g}; v_xc changes least here"
    for epsilon in rules.epsilons:
        if (last := step(epsilon)) is None:
            reason = f"the solver did not converge at ε = {epsilon:g}; above it, v_xc changes least here"
            break
        steps.append(last)
        if len(steps) == 1:
            continue
        if last.oscillations and rules.shuns_oscillations:
            return None
        if fitted or rules.starts_fitted or _has_levelled_off(steps[0], *steps[-2:]):
            fitted.append(last)
            if (verdict := _verdict(rules, fitted, noise_level)) is not None:
                break
    fitted = fitted or steps[-1:]
    place, reason = verdict or (_steadiest([each.change + each.noise for each in fitted]), reason)
    if fitted and fitted[place].oscillations:
        return None
    columns = {
        name: np.array([getattr(each, name) for each in steps[1:]])
        for name in ("epsilon", "distance", "u_norm", "change")
    }
    return fitted[place].epsilon if fitted else rules.epsilons[0], Scan(**columns, reason=reason)
