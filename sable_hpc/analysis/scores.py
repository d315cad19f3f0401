"""Several functionals against one inversion."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sable_hpc.analysis.comparison import compare
from sable_hpc.analysis.results import Inversion
from sable_hpc.model import units
from sable_hpc.model.libxc import functional_named
from sable_hpc.model.rounding import with_error
from sable_hpc.solvers.scf.minimise import kohn_sham


@dataclass(frozen=True, kw_only=True)
class Score:
    """One functional, in hartree. A hybrid has no local potential, and a model potential no ground state.

    Attributes:
        rms: Of its v_xc less the inversion's, as `Comparison.rms`.
        gap: Of its potential at the inverted density.
        own_gap: Of its self-consistent ground state; for a hybrid, the generalised gap.
        density_error: ∫ |ρ - ρ_ref| of that state, as a share of the electrons.
        converged: Whether all of these are.
    """

    rms: float | None
    gap: float | None
    own_gap: float | None
    density_error: float | None
    converged: bool


class Scores(dict[str, Score]):
    """A `Score` for each functional's name. It prints as a table."""

    heading = ""

    def __repr__(self) -> str:
        def cell(value: float | None, unit: float, form: str) -> str:
            return "-" if value is None else format(value / unit, form)

        ev, width = units.ELECTRONVOLT, max(10, *map(len, self))
        lines = [
            self.heading,
            f"{'functional':{width}}  v_xc rms (Ha)  gap (eV)  own gap (eV)  density error (%)",
        ]
        for name, row in self.items():
            cells = f"{cell(row.rms, 1, '.2e'):>13}  {cell(row.gap, ev, '.3f'):>8}"
            cells += f"  {cell(row.own_gap, ev, '.3f'):>12}"
            lines.append(
                f"{name:{width}}  {cells}  {cell(row.density_error, 0.01, '.3f'):>17}"
                + "  NOT CONVERGED" * (not row.converged)
            )
        return "\n".join(lines)


def _score(result: Inversion, name: str) -> Score:
    functional = functional_named(name)
    local = None if functional.exact_exchange else compare(result, name)
    state = error = None
    if functional.has_energy:
        like: dict[str, Any] = {
            "start": result,
            "temperature": result.temperature,
            "smearing": result.smearing,
        }
        state = kohn_sham(result.basis, functional=name, tolerance=1e-6, stability=False, **like)
        own = state.spin_densities if result.v_spin is not None else [state.density]
        apart = [
            (ours - theirs).sample()[1] for ours, theirs in zip(own, result.by_spin("reference"), strict=True)
        ]
        error = float(np.abs(apart).sum(axis=0).mean()) / result.reference.mean
    return Score(
        rms=None if local is None else local.rms,
        gap=None if local is None else local.functional_gaps["gap"],
        own_gap=None if state is None else result.gap_of(state.bands, state.basis),
        density_error=error,
        converged=all(each.converged for each in (result, local, state) if each is not None),
    )


def score(result: Inversion, functionals: Sequence[str] = ("lda", "pbe")) -> Scores:
    """Set functionals against an inversion: their potentials, their gaps, and their own densities.

    Args:
        result: An inversion in three dimensions.
        functionals: Their names, as for `kohn_sham`.

    Returns:
        A dictionary of each name's `Score`, which prints as a table.
    """
    names = [functionals] if isinstance(functionals, str) else list(functionals)
    for name in names:  # a misspelt one is refused before any work
        functional_named(name)
    table = Scores({name: _score(result, name) for name in names})
    error = (
        "" if result.errors is None else f", and its v_xc an error of about {result.errors.total:.1e} hartree"
    )
    table.heading = f"The inversion has a gap of {with_error(result.gap, result.gap_error)} eV{error}."
    return table
