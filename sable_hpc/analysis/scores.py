"""Several functionals against one inversion.

Each one's error is split as by Kim, Sim and Burke (Phys. Rev. Lett. 111, 073003).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sable_hpc.analysis.comparison import compare, own_ground_state, own_inversion, with_own_inversion
from sable_hpc.analysis.functional_energy import energy_errors
from sable_hpc.analysis.results import Inversion
from sable_hpc.errors import InputError
from sable_hpc.model import units
from sable_hpc.model.functionals import Functional
from sable_hpc.model.libxc import functional_named
from sable_hpc.model.rounding import with_error
from sable_hpc.solvers.progress import Callback
from sable_hpc.solvers.results import GroundState

MILLIHARTREE = 1e-3


@dataclass(frozen=True, kw_only=True)
class Score:
    """One functional, in hartree per cell. A potential with no energy has only `rms` and `gap`.

    Attributes:
        rms: Of its v_xc less the inversion's, as `Comparison.rms`.
        gap: Of its potential at the inverted density.
        own_gap: Of its self-consistent ground state; for a hybrid or a meta-GGA, the generalised gap.
        density_error: ∫ |ρ - ρ_ref| of that state, as a share of the electrons.
        converged: Whether all of these are.
        is_inverted: Whether `rms` and `gap` are those of its own density's inversion, as they are for a
            hybrid or a meta-GGA, which has no local potential.
        energy: Its total energy at the reference density.
        density_driven: Its self-consistent energy, less `energy`.
        functional_driven: `energy` less the reference's total energy, if that is known.
        error: The half-width of those two. It leaves out any error of the total energy.
        refused: Why the functional cannot be scored, if it cannot.
    """

    rms: float | None = None
    gap: float | None = None
    own_gap: float | None = None
    density_error: float | None = None
    converged: bool
    is_inverted: bool = False
    energy: float | None = None
    density_driven: float | None = None
    functional_driven: float | None = None
    error: float | None = None
    refused: str | None = None


def _cell(
    value: float | None, unit: float, form: str, error: float | None = None, centre: float = 0.0
) -> str:
    if value is None:
        return "- "
    is_within = error is not None and abs(value - centre) <= error
    return format(value / unit, form) + ("~" if is_within else " ")


class Scores(dict[str, Score]):
    """A `Score` for each functional's name. It prints as a table."""

    heading = ""
    energy_unit = "mHa per cell"
    # The inversion's own.
    gap = 0.0
    gap_error: float | None = None
    v_xc_error: float | None = None

    def _table(self, columns: dict[str, Callable[[Score], str]]) -> list[str]:
        width = max(10, *map(len, self)) + 1
        lines = [f"{'functional':{width}}" + "".join(f" {title} " for title in columns)]
        for name, row in self.items():
            if row.refused is None:
                cells = "".join(f"{cell(row):>{len(title) + 2}}" for title, cell in columns.items())
                lines.append(
                    f"{name + '*' * row.is_inverted:{width}}{cells}{' NOT CONVERGED' * (not row.converged)}"
                )
        return [line.rstrip() for line in lines]

    def __repr__(self) -> str:
        ev = units.ELECTRONVOLT
        lines = [self.heading]
        lines += self._table(
            {
                "v_xc rms (Ha)": lambda row: _cell(row.rms, 1, ".2e", self.v_xc_error),
                "gap (eV)": lambda row: _cell(row.gap, ev, ".3f", self.gap_error, self.gap),
                "own gap (eV)": lambda row: _cell(row.own_gap, ev, ".3f"),
                "density error (%)": lambda row: _cell(row.density_error, 0.01, ".3f"),
            }
        )
        if any(row.density_driven is not None for row in self.values()):
            lines += ["", f"The error of each total energy, in {self.energy_unit}:"]
            lines += self._table(
                {
                    "density-driven": lambda row: _cell(row.density_driven, MILLIHARTREE, ".3f", row.error),
                    "functional-driven": lambda row: _cell(
                        row.functional_driven, MILLIHARTREE, ".3f", row.error
                    ),
                    "our error": lambda row: _cell(row.error, MILLIHARTREE, ".3f"),
                }
            )
        legend = ["~ marks what differs from the reference by no more than our error."] * any(
            "~" in line for line in lines
        )
        if any(row.is_inverted for row in self.values()):
            legend.append(
                "* has no local potential: its v_xc and gap are those of its own density's inversion."
            )
        refusals = [f"{name} is REFUSED: {row.refused}" for name, row in self.items() if row.refused]
        return "\n".join([*lines, *legend, *refusals])


def _density_error(result: Inversion, state: GroundState) -> float:
    apart = (state.density_components - result.reference_components).densities()
    return float(sum(np.abs(np.asarray(each)).mean() for each in apart)) / result.reference.mean


def _score(result: Inversion, functional: Functional, callback: Callback | None) -> Score:
    if not functional.has_energy:
        found = compare(result, functional.name)
        return Score(rms=found.rms, gap=found.functional_gaps["gap"], converged=found.converged)
    state = own_ground_state(result, functional.name, callback)
    own = None if functional.is_local else own_inversion(result, state, callback)
    found = (
        compare(result, functional.name) if own is None else with_own_inversion(result, own, functional.name)
    )
    return Score(
        rms=found.rms,
        gap=found.functional_gaps["gap"],
        own_gap=result.gap_of(state.bands, state.basis),
        density_error=_density_error(result, state),
        converged=found.converged and state.converged,
        is_inverted=found.is_inverted,
        **energy_errors(result, functional, state, own),
    )


def _heading(result: Inversion) -> str:
    text = f"The inversion has a gap of {with_error(result.gap, result.gap_error)} eV"
    if result.errors is not None:
        text += f", and its v_xc an error of about {result.errors.total:.1e} hartree"
    if result.decomposition is None and result.converged:
        return (
            f"{text}.\nAn earlier release made it, and it has no energies: invert the density again "
            f"to get them."
        )
    if result.decomposition is not None and result.decomposition.total is None:
        return f"{text}.\nThe functional-driven errors need the density's total energy (--total-energy)."
    return f"{text}."


def score_all(result: Inversion, names: Sequence[str], callback: Callback | None) -> Scores:
    """With a row for each that is refused."""
    table = Scores()
    for name in names:
        try:
            table[name] = _score(result, functional_named(name), callback)
        except InputError as error:
            table[name] = Score(converged=False, refused=str(error))
    table.heading = _heading(result)
    table.gap = result.gap
    table.gap_error = result.gap_error
    table.v_xc_error = None if result.errors is None else result.errors.total
    return table


def score(
    result: Inversion, functionals: Sequence[str] = ("lda", "pbe"), *, callback: Callback | None = None
) -> Scores:
    """Set functionals against an inversion: their potentials, gaps, densities and energies.

    Args:
        result: An inversion in three dimensions.
        functionals: Their names, as for `kohn_sham`. One that is refused gets a row that says why, unless all
            are.
        callback: Gets each iteration of their ground states.

    Returns:
        A dictionary of each name's `Score`, which prints as a table.
    """
    table = score_all(result, [functionals] if isinstance(functionals, str) else functionals, callback)
    refusals = [row.refused or "" for row in table.values()]
    if refusals and all(refusals):
        raise InputError("; ".join(dict.fromkeys(refusals)))
    return table
