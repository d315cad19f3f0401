"""The energies of the Kohn-Sham determinant, and the parts of E_xc of a correlated reference."""

from sable_hpc.dual.solution import Solution
from sable_hpc.records.inversion import Inversion
from sable_hpc.records.observed import Correlation
from sable_hpc.solvers.results import GroundState
from sable_hpc.terms.exchange import Exchange
from sable_hpc.terms.term import Electrons


def determinant_exchange(solution: Solution) -> float:
    """Fock exchange of the Kohn-Sham orbitals, per cell."""
    state = solution.state
    occupied = Electrons(
        state.orbitals.first(state.filling.active), state.filling.occupations, solution.density
    )
    return Exchange(solution.problem.basis).evaluate(occupied).energy


def correlation(exact: GroundState, result: Inversion, exchange: float) -> Correlation:
    """With atoms, each kinetic energy includes that of the projectors."""
    kinetic, model = (each.energy.kinetic + (each.energy.non_local or 0.0) for each in (exact, result))
    # δT_s = -∫ v_s δρ carries T_s from the proximal density to the reference, but for an error of order ε².
    model += result.v_s_components.pair(result.density_components - result.reference_components)
    whole = kinetic - model + exact.energy.exchange + (exact.energy.correlation or 0.0)
    return Correlation(T_s=model, T_c=kinetic - model, E_x=exchange, E_c=whole - exchange, E_xc=whole)
