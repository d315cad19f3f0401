"""What the analysis adds to a solver's result. Each step takes an `Inversion`, and returns a fuller one."""

from dataclasses import replace

from sable_hpc.analysis import resampling
from sable_hpc.analysis.audit import audit
from sable_hpc.analysis.correlation import correlation, determinant_exchange
from sable_hpc.analysis.observed import Observer
from sable_hpc.analysis.results import Inversion
from sable_hpc.analysis.uncertainty import ErrorAnalysis
from sable_hpc.analysis.withholding import with_reasons
from sable_hpc.observables.levels import ErrorOf
from sable_hpc.references.source import Reference
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.inversion.inverter import Inverter
from sable_hpc.solvers.inversion.resolution import barrier
from sable_hpc.solvers.inversion.result import Solution
from sable_hpc.solvers.progress import Callback
from sable_hpc.solvers.results import GroundState


def with_notes(result: Inversion, *notes: str) -> Inversion:
    return replace(result, notes=(*result.notes, *notes))


def _hartree_fock_energy(solution: Solution) -> float:
    parts = solution.electrons.energies(solution.state, solution.density, solution.iterate)
    return sum(parts.values()) + determinant_exchange(solution)


class Findings:
    def __init__(
        self, inverter: Inverter, solution: Solution, reference: Reference, callback: Callback | None
    ) -> None:
        self.inverter, self.solution = inverter, solution
        self.reference, self.callback = reference, callback
        self._error_of: ErrorOf | None = None

    def with_errors(self, result: Inversion, draws: list[Array]) -> Inversion:
        """`draws` are changes of the density, from its error bars."""
        moves: list[Array] = []
        if draws:
            resampled, moves = resampling.resample(self.inverter, self.solution, result, draws, self.callback)
            result = replace(result, resampling=resampled)
        self.inverter.make_room()
        analysis = ErrorAnalysis(self.inverter, self.solution, result, self.reference, moves)
        result, self._error_of = analysis.applied(), analysis.error_of
        if draws and not moves:
            lost = "the density's error bars, as the inversion of a resampled density did not converge"
            result = replace(result, not_covered=(*result.not_covered, lost))
        return result

    def with_observables(self, result: Inversion) -> Inversion:
        """Those whose premises hold; and the reasons of all that are to be withheld."""
        result = with_reasons(result, audit(self.solution, result, self.reference))
        if self._error_of is None or result.is_correlated:
            return result
        return Observer(self.solution, result, self.reference, self._error_of, self.callback).observed()

    def with_determinant_energies(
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
            result = replace(result, decomposition=replace(parts, exchange=exchange, correlation=rest))
        if wants_interaction:
            result = replace(result, interaction_energy=result.energy.hartree + exchange)
        if exact is not None and splits and result.converged:
            result = replace(result, correlation=correlation(exact, result, exchange))
        return result

    def with_generalised_gap(self, result: Inversion) -> Inversion:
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

    def with_exchange_part(self, result: Inversion, hartree_fock: GroundState) -> Inversion:
        """v_x is the potential of the Hartree-Fock density at the same parameters."""
        basis, problem = self.inverter.basis, self.solution.problem
        of_oep = self.reference.state is not None and self.reference.state.kind == "oep"
        if of_oep and result.scan is not None:
            problem = problem.changed(barrier=barrier(basis, problem.reference))
        density = basis.vector(hartree_fock.density_components.on(basis.fields))
        found = self.inverter.solve(problem.for_density(density), self.callback)
        if found.failure or not hartree_fock.converged:
            return with_notes(result, "v_xc is not split: Hartree-Fock or its inversion did not converge")
        if of_oep:
            result = replace(result, determinant_energy=_hartree_fock_energy(found))
        return replace(result, v_x_components=basis.spin_field(found.v_xc))
