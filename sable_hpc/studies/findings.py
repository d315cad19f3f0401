"""What a study yields: figures, and claims of the paper tested against computed numbers."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from sable_hpc.errors import InputError
from sable_hpc.io.store.results import Results
from sable_hpc.plots.chart import Chart, Curve, Panel
from sable_hpc.plots.panels import View, density_unit
from sable_hpc.records.inversion import Inversion
from sable_hpc.solvers.results import GroundState, Result


@dataclass(frozen=True)
class Claim:
    statement: str
    test: str
    computed: str
    holds: bool | None  # None if the runs that it needs are missing or did not converge


Finding: TypeAlias = Chart | Claim
Verdict: TypeAlias = tuple[str, bool]


def claim(statement: str, test: str, needs: Iterable[Result], judge: Callable[[], Verdict]) -> Claim:
    """An edited case may lack the runs that a claim is about; it is then neither true nor false."""
    needs = list(needs)
    if not all(result.converged for result in needs):
        return Claim(statement, test, "a run that it needs is NOT CONVERGED", None)
    try:
        computed, holds = judge()
    except (LookupError, ValueError, ZeroDivisionError):
        return Claim(statement, test, "the case lacks the runs that it needs", None)
    return Claim(statement, test, computed, bool(holds))


def hartree_fock_of(results: Results) -> GroundState:
    if results.hartree_fock is None:
        raise InputError(f"{results.path}: this study needs a Hartree-Fock reference")
    return results.hartree_fock


def descending(runs: Iterable[Inversion]) -> list[Inversion]:
    """The converged runs, from the largest ε down."""
    return sorted((run for run in runs if run.converged), key=lambda run: -run.epsilon)


def some(runs: Iterable[Inversion], wanted: Sequence[float]) -> list[Inversion]:
    """The converged runs nearest to the wanted ε, each once."""
    good = descending(runs)
    nearest = (min(good, key=lambda run: abs(math.log(run.epsilon / each))) for each in wanted if good)
    return list(dict.fromkeys(nearest))


def final_slope(runs: Iterable[Inversion]) -> float:
    """Of log distance against log ε, between the two smallest ε."""
    larger, smaller = descending(runs)[-2:]
    return math.log(larger.distance / smaller.distance) / math.log(larger.epsilon / smaller.epsilon)


def unit_slope(series: Mapping[str, Sequence[Inversion]]) -> list[Curve]:
    """A guide of slope 1, below the curves."""
    runs = descending(run for each in series.values() for run in each)
    if not runs:
        return []
    ends = [runs[-1].epsilon, min(runs[0].epsilon, 1e4 * runs[-1].epsilon)]
    factor = 0.3 * min(run.distance / run.epsilon for run in runs if run.epsilon <= ends[1])
    return [Curve("slope 1", ends, [factor * each for each in ends], style=-1)]


def system_panels(state: GroundState) -> list[Panel]:
    view = View(state.density)
    return [
        view.panel("v_ext (hartree)", {"": state.v_ext}, "external potential (a stand-in)"),
        view.panel(f"ρ_ref ({density_unit(state.density)})", {"": state.density}, "Hartree-Fock density"),
    ]
