"""What is added to a solver's result: its errors, its observables, and the audit of its source."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from sable_hpc.dual.maximiser import Maximiser
from sable_hpc.dual.solution import Solution
from sable_hpc.inversion.audit import audit
from sable_hpc.inversion.random_phase import add_sources, with_rpa
from sable_hpc.inversion.withholding import with_reasons
from sable_hpc.model.premises import Withheld
from sable_hpc.observables.context import Context
from sable_hpc.observables.energies import decomposition, determinant_exchange
from sable_hpc.observables.fundamental_gap import fundamental_gap
from sable_hpc.observables.mesh_gaps import mesh_gap_errors
from sable_hpc.observables.occupied_width import occupied_width
from sable_hpc.observables.work_function import work_function
from sable_hpc.options import InversionOptions
from sable_hpc.records.inversion import Inversion
from sable_hpc.records.observed import Correlation
from sable_hpc.records.vacuum import surface_of
from sable_hpc.references.source import Reference
from sable_hpc.response.cut_off import high_g_penalty
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.progress import Callback
from sable_hpc.solvers.random_phase import RandomPhase
from sable_hpc.solvers.results import GroundState
from sable_hpc.uncertainty import resampling
from sable_hpc.uncertainty.budget import with_errors
from sable_hpc.uncertainty.propagation import Propagation
from sable_hpc.uncertainty.sources import Sources


def with_notes(result: Inversion, *notes: str) -> Inversion:
    return replace(result, notes=(*result.notes, *notes))


# By the name under which each is withheld. The audit needs the first ones, and decides on the others.
Observables: TypeAlias = dict[str, Callable[[Context], dict[str, Any]]]
_BEFORE_AUDIT: Observables = {"gap": mesh_gap_errors, "decomposition": decomposition}
OBSERVABLES: Observables = {
    "fundamental_gap": fundamental_gap,
    "occupied_width": occupied_width,
    "work_function": work_function,
}


def _observe(context: Context, observables: Observables) -> None:
    for name, observable in observables.items():
        if name not in context.result.withheld:
            try:
                found = observable(context)
            except Withheld as reason:
                found = {"withheld": context.result.withheld | {name: str(reason)}}
            context.result = replace(context.result, **found)


def _hartree_fock_energy(solution: Solution) -> float:
    return sum(solution.energies().values()) + determinant_exchange(solution)


@dataclass(frozen=True)
class Findings:
    maximiser: Maximiser
    solution: Solution
    reference: Reference
    options: InversionOptions
    callback: Callback | None

    def of(self, result: Inversion, draws: list[Array], hartree_fock: GroundState | None) -> Inversion:
        """`draws` are changes of the density, from its error bars."""
        result = self._with_errors_and_observables(result, draws)
        result = self._with_determinant_energies(
            result, self.options.coupling is not None, hartree_fock is not None
        )
        result = self._with_generalised_gap(result)
        if hartree_fock is not None and not result.is_correlated:
            result = self._with_exchange_part(result, hartree_fock)
        if self._rpa is not None and result.converged and not result.is_correlated:
            result = with_rpa(result, self._rpa)
        return result

    @property
    def _rpa(self) -> RandomPhase | None:
        """Of the reference, if its density is RPA's own."""
        state = self.reference.state
        is_own = state is not None and not (self.reference.density - state.density).norm()
        return state.rpa if state is not None and is_own else None

    def _with_errors_and_observables(self, result: Inversion, draws: list[Array]) -> Inversion:
        solution, reference = self.solution, self.reference

        def audited(result: Inversion) -> Inversion:
            return with_reasons(result, audit(solution, result, reference))

        if not result.converged:
            return audited(result)
        resampled, moves = resampling.resample(self.maximiser, solution, result, draws, self.callback)
        self.maximiser.make_room()
        result = replace(
            result,
            resampling=resampled,
            surface=surface_of(result, bool(reference.local) and self._rpa is None),
        )
        sources = Sources(solution, result, reference, moves)
        if self._rpa is not None:
            add_sources(sources, self._rpa)
        result, uniform = with_errors(result, sources)
        if result.is_correlated:  # whose gap is an excitation of interacting electrons
            return audited(result)
        errors, kept = Propagation(sources, uniform), result.error_fields
        result = replace(result, error_fields=kept and replace(kept, changes=errors.on_host()))
        context = Context(solution, result, reference, errors, self.callback)
        del sources  # with its approximate response, for which a large cell has no room beside a search
        _observe(context, _BEFORE_AUDIT)
        context.result = audited(context.result)
        _observe(context, OBSERVABLES)
        return context.result

    def _with_determinant_energies(
        self, result: Inversion, wants_interaction: bool, wants_split: bool
    ) -> Inversion:
        """Those that need the exchange of the Kohn-Sham orbitals, which is dear in a solid."""
        exact = self.reference.state
        splits = (
            exact is not None and exact.is_correlated and not (self.reference.density - exact.density).norm()
        )
        if result.is_correlated or not (wants_interaction or splits or wants_split):
            return result
        exchange = determinant_exchange(self.solution)
        if (parts := result.decomposition) is not None:
            rest = None if parts.xc is None else parts.xc - exchange
            parts = replace(parts, exchange=exchange, correlation=rest)
            view = Correlation.of(parts, exact.energy) if exact is not None and splits else None
            result = replace(result, decomposition=parts, correlation=view)
        if wants_interaction:
            result = replace(result, interaction_energy=result.energy.hartree + exchange)
        return result

    def _with_generalised_gap(self, result: Inversion) -> Inversion:
        """And all else that a calculation with a non-local operator is compared by."""
        state, levels = self.reference.state, self.reference.levels
        if self.reference.local is not False or result.coupling:
            return result
        if state is not None and not state.is_correlated:
            # It takes one more build of exchange, which a sweep of given ε would pay for many times.
            if state.kind == "hartree-fock" and result.band_limited and result.converged:
                result = replace(result, determinant_energy=_hartree_fock_energy(self.solution))
            return replace(result, generalised_gap=state.gap)
        if levels is not None and levels.gap is None:
            note = "the calculation holds no empty band, so its generalised gap is not known: raise nbnd"
            return with_notes(result, note)
        return result if levels is None else replace(result, generalised_gap=levels.gap)

    def _with_exchange_part(self, result: Inversion, hartree_fock: GroundState) -> Inversion:
        """v_x is the potential of the Hartree-Fock density at the same parameters."""
        basis, problem = self.maximiser.basis, self.solution.problem
        of_oep = self.reference.state is not None and self.reference.state.kind == "oep"
        if of_oep and not self.options.is_the_papers_problem:
            problem = problem.changed(high_g_penalty=high_g_penalty(basis, problem.reference))
        density = basis.vector(hartree_fock.density_components.on(basis.fields))
        found = self.maximiser.solve(problem.for_density(density), self.callback)
        if found.failure or not hartree_fock.converged:
            return with_notes(result, "v_xc is not split: Hartree-Fock or its inversion did not converge")
        if of_oep:
            result = replace(result, determinant_energy=_hartree_fock_energy(found))
        return replace(result, v_x_components=basis.spin_field(found.v_xc))
