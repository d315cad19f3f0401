"""Several functionals against one inversion.

Each one's error is split as by Kim, Sim and Burke (Phys. Rev. Lett. 111, 073003).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sable_hpc.analysis.comparison import (
    compare,
    gaps_alike,
    own_ground_state,
    own_inversion,
    with_own_inversion,
)
from sable_hpc.analysis.functional_energy import energy_errors
from sable_hpc.errors import InputError
from sable_hpc.model import units
from sable_hpc.model.functionals import Functional
from sable_hpc.model.libxc import functional_named
from sable_hpc.records.inversion import Inversion
from sable_hpc.solvers.progress import Callback
from sable_hpc.solvers.results import GroundState

MILLIHARTREE = 1e-3
GAPS = "fundamental_gap", "own_fundamental_gap", "gap", "own_gap"
ENERGIES = "energy", "density_driven", "functional_driven", "error"
_NUMBERS = "rms", *GAPS, "density_error", *ENERGIES


@dataclass(frozen=True, kw_only=True)
class Score:
    """One functional, in hartree per cell. A potential with no energy has only `rms` and its gaps.

    Attributes:
        rms: Of its v_xc less the inversion's, as `Comparison.rms`.
        fundamental_gap: Of its potential at the inverted density, over the whole Brillouin zone.
        own_fundamental_gap: Of its self-consistent ground state; for a meta-GGA, the generalised gap. None
            for a hybrid.
        gap: As `fundamental_gap`, but on the mesh.
        own_gap: As `own_fundamental_gap`, but on the mesh; for a hybrid too.
        density_error: ∫ |ρ - ρ_ref| of that state, as a share of the electrons.
        converged: Whether all of these are.
        is_inverted: Whether `rms`, `fundamental_gap` and `gap` are those of its own density's inversion, as
            they are for a hybrid or a meta-GGA, which has no local potential.
        energy: Its total energy at the reference density.
        density_driven: Its self-consistent energy, less `energy`.
        functional_driven: `energy` less the reference's total energy, if that is known.
        error: The half-width of those two. It leaves out any error of the total energy.
        refused: Why the functional cannot be scored, if it cannot.
        withheld: For each of these that is None because an assumption fails, the reason.
        warnings: The inversion's notes.
    """

    rms: float | None = None
    fundamental_gap: float | None = None
    own_fundamental_gap: float | None = None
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
    withheld: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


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
    fundamental_gap: float | None = None
    fundamental_gap_error: float | None = None
    gap: float | None = None
    gap_error: float | None = None
    v_xc_error: float | None = None

    @property
    def leading_gap(self) -> str:
        """The name of the one that is shown. A metal, or a result of an earlier release, has the mesh's."""
        return "gap" if self.fundamental_gap is None else "fundamental_gap"

    def _gap_columns(self) -> dict[str, Callable[[Score], str]]:
        name, ev = self.leading_gap, units.ELECTRONVOLT
        truth, error = getattr(self, name) or 0.0, getattr(self, f"{name}_error")

        def own(row: Score) -> str:
            if getattr(row, f"own_{name}") is None and row.own_gap is not None:
                return f"{row.own_gap / ev:.3f}†"
            return _cell(getattr(row, f"own_{name}"), ev, ".3f")

        where = " on the mesh" * (name == "gap")
        return {
            f"gap{where} (eV)": lambda row: _cell(getattr(row, name), ev, ".3f", error, truth),
            "own gap (eV)": own,
        }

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
        lines = [self.heading]
        lines += self._table(
            {
                "v_xc rms (Ha)": lambda row: _cell(row.rms, 1, ".2e", self.v_xc_error),
                **self._gap_columns(),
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
        legend += ["† is a hybrid's generalised gap, on the mesh only."] * any("†" in line for line in lines)
        reasons = dict.fromkeys(reason for row in self.values() for reason in row.withheld.values())
        legend += [f"- is withheld, because {reason}." for reason in reasons]
        refusals = [f"{name} is REFUSED: {row.refused}" for name, row in self.items() if row.refused]
        return "\n".join([*lines, *legend, *refusals])


def _density_error(result: Inversion, state: GroundState) -> float:
    apart = (state.density_components - result.reference_components).densities()
    return float(sum(np.abs(np.asarray(each)).mean() for each in apart)) / result.reference.mean


def _score(result: Inversion, functional: Functional, callback: Callback | None) -> Score:
    if result.foreign_term is not None:  # every functional's Hamiltonian would lack that term too
        return Score(converged=result.converged, withheld=dict.fromkeys(_NUMBERS, result.foreign_term))
    state = own_ground_state(result, functional.name, callback) if functional.has_energy else None
    own = None if state is None or functional.is_local else own_inversion(result, state, callback)
    found = (
        compare(result, functional.name) if own is None else with_own_inversion(result, own, functional.name)
    )
    row = Score(
        rms=found.rms,
        fundamental_gap=found.functional_gaps["fundamental_gap"],
        gap=found.functional_gaps["gap"],
        converged=found.converged,
        is_inverted=found.is_inverted,
    )
    if state is None:
        return row
    own_gaps, reason = gaps_alike(result, state), result.withheld.get("decomposition.xc")
    return replace(
        row,
        own_fundamental_gap=own_gaps["fundamental_gap"],
        own_gap=own_gaps["gap"],
        density_error=_density_error(result, state),
        converged=found.converged and state.converged,
        withheld={} if reason is None else {"functional_driven": reason},
        **energy_errors(result, functional, state, own),
    )


def _heading(result: Inversion) -> str:
    text = f"The inversion: {result.gap_in_words()}"
    if "gap" in result.withheld and result.foreign_term is None:
        text += f", because {result.withheld['gap']}"
    if result.errors is not None and result.foreign_term is None:
        text += f"; its v_xc has an error of about {result.errors.total:.1e} hartree"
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
            row = _score(result, functional_named(name), callback)
        except InputError as error:
            row = Score(converged=False, refused=str(error))
        table[name] = replace(row, warnings=result.notes)
    table.heading = _heading(result)
    table.fundamental_gap, table.fundamental_gap_error = result.fundamental_gap, result.fundamental_gap_error
    table.gap, table.gap_error = result.gap, result.gap_error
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
