"""The levels of a Fock operator with the whole of its exchange, which the iterations know only in part."""

from collections.abc import Callable
from dataclasses import replace

from sable_hpc.basis.orbitals import overlap
from sable_hpc.operators.hamiltonian import Hamiltonian
from sable_hpc.operators.state import Filling, State
from sable_hpc.runtime.backend import Array, largest, squares
from sable_hpc.solvers.linear import eigensolver
from sable_hpc.terms.exchange import compress
from sable_hpc.terms.term import Action

_ORBITAL_ACCURACY = 1e-10
# On the residual of an empty band. Its level's error is about the square, and the solve after the test
# gains another factor of ten.
_BAND_RESIDUAL = 3e-5
_SHORT_WAVES = 10.0  # hartree
_ROUGH_LEVEL = 5e-3  # hartree: well above the error that a coarse grid gives a level
_MAX_ROUNDS = 40


def exact_levels(
    hamiltonian: Hamiltonian,
    exchange: Action | None,
    weight: float,
    fill: Callable[[Array], Filling],
    start: State | None,
    known: Array | None = None,
    rough: Action | None = None,
) -> tuple[State, bool]:
    """Compress K on the current eigenstates, solve, and repeat. The second result says if that converged.

    The `known` orbitals span the lowest bands, and the Hamiltonian's own K is exact on them.
    A `rough` K stands in until the bands have converged with it.
    """
    basis, xp = hamiltonian.basis, hamiltonian.basis.xp
    tolerance = _BAND_RESIDUAL * max(1.0, 1e-5 * hamiltonian.size)  # round-off grows with H
    state = eigensolver.solve(hamiltonian, fill, start, _ORBITAL_ACCURACY)
    if exchange is None:
        return state, state.error <= tolerance
    sources, exchanged = state.orbitals.copy(), xp.zeros_like(state.orbitals)
    # The eigensolver would not move for a residual in the short waves, which stands for a far smaller error.
    damping = xp.maximum(basis.kinetic / _SHORT_WAVES, 1)[:, None] ** -2
    first, last = 0, sources.shape[1]
    if known is not None and hamiltonian.exchange is not None:
        first, projectors = known.shape[1], hamiltonian.exchange.vectors(slice(None), "complex128")
        sources[:, :first], exchanged[:, :first] = known, overlap(known, projectors) @ projectors
    for _ in range(_MAX_ROUNDS):
        if state.orbitals.shape != sources.shape:  # the filling has called for more bands
            return exact_levels(hamiltonian, exchange, weight, fill, state)
        sources[:, first:last] = state.orbitals[:, first:last]
        exchanged[:, first:last] = (rough or exchange)(state.orbitals[:, first:last])
        hamiltonian = hamiltonian.with_operator("exchange", compress(basis, sources, exchanged, weight))
        wanted = min(state.filling.active + 1, sources.shape[1])
        orbitals, levels = state.orbitals[:, :last], state.energies[:, :last, None]
        misfit = squares(hamiltonian.apply(orbitals) - levels * orbitals)
        residuals, errors = xp.sqrt(misfit.sum(axis=2)), xp.sqrt((misfit * damping).sum(axis=2))
        converged = wanted <= last and basis.comm.max(largest(errors[:, :wanted])) <= tolerance
        state = eigensolver.solve(
            hamiltonian, fill, replace(state, hamiltonian=hamiltonian), _ORBITAL_ACCURACY
        )
        if converged and rough is None:
            return state, state.error <= tolerance
        if rough is not None:
            residuals, rough = residuals + _ROUGH_LEVEL, None if converged else rough
        # A higher band needs K again only while its error could bring it below a wanted one.
        rivals = state.energies[:, :last] - residuals <= state.energies[:, wanted - 1, None]
        last = int(basis.comm.max(largest(rivals * xp.arange(1, last + 1))))
        last = min(max(last, state.filling.active + 1), sources.shape[1])
    return state, False
