"""The paper's orbital rotations: steepest descent along [P, F], with a second-order line search.

The rotation moves the occupied orbitals to u - t r, with r = (1 - P) F u, and orthonormalises
them, which keeps P idempotent. To second order the energy is E - B t + A t² (arXiv:2510.24330).
"""

from collections.abc import Callable
from dataclasses import replace

from sable_hpc.basis.density import density
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.operators.state import State
from sable_hpc.solvers.scf.mean_field import Fock, MeanField
from sable_hpc.solvers.scf.time_reversal import TimeReversal


def line_coefficients(field: MeanField, fock: Fock) -> tuple[float, float]:
    """B and A."""
    basis = field.basis
    u, r = fock.orbitals, fock.error

    def trace(left: Orbitals, right: Orbitals) -> float:
        return basis.k.average(left.dots(right).sum(axis=1))

    length_squared = trace(r, r)
    local = fock.hamiltonian.with_operator("exchange", None)
    exchange = None if fock.hamiltonian.exchange is None else fock.hamiltonian.exchange.exact
    change = 2 * density(basis, u, fock.occupations, r)
    curvature = 2 * trace(r, local.apply(r) - r.combined(fock.matrix))
    curvature += 0.5 * basis.pair(field.model.kernel * change, change)
    if exchange is not None and field.exchange is not None:
        # |r⟩⟨u| + |u⟩⟨r| is a difference of two projectors, scaled so that neither drowns the other.
        length = length_squared**0.5
        sources = (u + r * (1 / length)).joined(u - r * (1 / length))
        signs = basis.xp.concatenate([fock.occupations, -fock.occupations], axis=1) * (length / 2)
        of_change = field.exchange.build(sources, signs)
        curvature -= 2 * field.weights.lambda_x * trace(r, exchange(r) + of_change(u))
    return 4 * length_squared, curvature


def iterate_rotation(
    field: MeanField, state: State, tolerance: float, report: Callable[[Fock, State], None]
) -> tuple[Fock, State]:
    """Iterate until the residual is within `tolerance`, or `report` raises."""
    basis = field.basis
    symmetry = TimeReversal(basis) if field.exchange is not None else None
    orbitals = state.orbitals.first(basis.occupied)
    residual = 1.0
    while True:
        if symmetry is not None and symmetry.holds(orbitals, residual):
            orbitals = symmetry.enforce(orbitals)
        fock = field.evaluate(orbitals, state.filling.occupations)
        residual = fock.residual
        state = replace(state, orbitals=orbitals)
        report(fock, state)
        if residual <= tolerance:
            return fock, state
        slope, curvature = line_coefficients(field, fock)
        step = slope / (2 * curvature) if curvature > 0 else 0.1 / fock.hamiltonian.size
        # The quadratic model holds only for angles well under a radian.
        moved = orbitals - fock.error * min(step, 0.5 / residual)
        orbitals = moved.combined(basis.backend.inverse_cholesky(moved.overlap(moved)))
