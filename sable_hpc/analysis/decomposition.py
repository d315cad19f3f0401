"""The energy of the reference density, by parts.

T_s there is the model's, less ∫ v_s (ρ_ref - ρ^ε). That is a lower bound, and errs to second order (Lieb,
Int. J. Quantum Chem. 24, 243).
"""

import math
from collections.abc import Sequence

from sable_hpc.analysis.energy_parts import Decomposition
from sable_hpc.analysis.results import Inversion
from sable_hpc.basis.error_band import COVERAGE
from sable_hpc.references.source import Reference
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.inversion.result import Solution

_OF_THE_DENSITY = "external", "hartree", "ions"
_ROUND_OFF = 1e-12  # of the largest part


def non_interacting_error(solution: Solution, lost: Sequence[Array], of_bases: Sequence[float]) -> float:
    """The fields `lost` of the potential would go with the rest of the density's misfit.

    `of_bases` are the changes of T_s on another mesh or with another cut-off.
    """
    basis = solution.problem.basis
    misfit = solution.density - solution.problem.reference
    second_order = math.hypot(*(basis.pair(each, misfit) for each in lost))
    return basis.comm.max(COVERAGE * math.hypot(second_order, *of_bases))


def decomposition(solution: Solution, result: Inversion, source: Reference, error: float) -> Decomposition:
    basis, reference = solution.problem.basis, solution.problem.reference
    of_orbitals = sum(energy for name, energy in result.energy.items() if name not in _OF_THE_DENSITY)
    total = source.total_energy
    heat = solution.temperature * solution.state.filling.entropy
    misfit = solution.density - reference
    parts = {
        "non_interacting": of_orbitals - heat + basis.pair(solution.v_s * basis.varying, misfit),
        "external": basis.pair(basis.external, reference),
        "hartree": basis.pair(basis.hartree_kernel * reference, reference) / 2,
        "ions": (result.energy.ions or 0.0) + source.boundary_energy,
    }
    error += _ROUND_OFF * max(map(abs, parts.values()))
    return Decomposition(
        **parts, xc=None if total is None else total - sum(parts.values()), total=total, error=error
    )
