"""The energy of the reference density, by parts.

T_s there is the model's, less ∫ v_s (ρ_ref - ρ^ε). That is a lower bound, and errs to second order (Lieb,
Int. J. Quantum Chem. 24, 243).
"""

from dataclasses import replace
from typing import Any

from sable_hpc.dual.solution import Solution
from sable_hpc.model.statement import ENERGY_TOLERANCE
from sable_hpc.observables.context import Context
from sable_hpc.records.inversion import Inversion
from sable_hpc.records.observed import Decomposition
from sable_hpc.references.own_functional import own_functional
from sable_hpc.references.source import Reference
from sable_hpc.terms.exchange import Exchange
from sable_hpc.terms.term import Electrons

_OF_THE_DENSITY = "external", "hartree", "ions"
_ROUND_OFF = 1e-12  # of the largest part
_SAME_DENSITY = 2e-5  # of its norm in X, which is more than symmetrising changes
_WIDEST_MISS = 3.0  # times the error of T_s, which is only an estimate


def of_orbitals(solution: Solution, result: Inversion) -> float:
    """T_s of the proximal density, with -T S."""
    energy = sum(energy for name, energy in result.energy.items() if name not in _OF_THE_DENSITY)
    return energy - solution.temperature * solution.state.filling.entropy


def determinant_exchange(solution: Solution) -> float:
    """Fock exchange of the Kohn-Sham orbitals, per cell."""
    orbitals, filling = solution.state.orbitals, solution.state.filling
    occupied = Electrons(orbitals.first(filling.active), filling.occupations, solution.density)
    return Exchange(solution.problem.basis).evaluate(occupied).energy


def is_as_calculated(source: Reference) -> bool:
    """Whether it is a semilocal calculation's very density, on what is taken to be its mesh and cut-off."""
    stated, own = source.statement, source.stated_density
    if stated is None or own is None or not stated.is_semilocal:
        return False
    is_of_its_basis = source.has_this_basis or stated.is_of_later_run
    return is_of_its_basis and (source.density - own).norm("X") < _SAME_DENSITY * own.norm("X")


def xc_energy_miss(solution: Solution, parts: Decomposition, source: Reference) -> float | None:
    """The rest of the calculation's total energy less its own E_xc, where the two should be equal."""
    stated = source.statement
    if stated is None or stated.total is None or not source.has_this_basis or not is_as_calculated(source):
        return None
    own = stated.xc
    if own is None and (found := own_functional(source)) and found.is_exact:
        own = found.energy
    known = parts.non_interacting + parts.external + parts.hartree + parts.ions + stated.dispersion
    return None if own is None else solution.problem.basis.comm.max(stated.total - known - own)


def decomposition(context: Context) -> dict[str, Any]:
    solution, result, source = context.solution, context.result, context.reference
    basis, reference = solution.problem.basis, solution.problem.reference
    total, misfit = source.total_energy, solution.density - reference
    parts = {
        "non_interacting": of_orbitals(solution, result) + basis.pair(solution.v_s * basis.varying, misfit),
        "external": basis.pair(basis.external, reference),
        "hartree": basis.pair(basis.hartree_kernel * reference, reference) / 2,
        "ions": (result.energy.ions or 0.0) + source.boundary_energy,
        "dispersion": source.dispersion,
    }
    error = context.errors.of_non_interacting + _ROUND_OFF * max(map(abs, parts.values()))
    found = Decomposition(
        **parts, xc=None if total is None else total - sum(parts.values()), total=total, error=error
    )
    # The error reaches the calculation's own E_xc. If that lies too far for it, the audit fails the energy.
    miss = abs(xc_energy_miss(solution, found, source) or 0.0)
    is_near = error < miss < max(ENERGY_TOLERANCE, _WIDEST_MISS * error)
    return {"decomposition": replace(found, error=error + miss) if is_near else found}
