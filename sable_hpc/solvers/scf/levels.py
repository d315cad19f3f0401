"""The levels of a Fock operator with the whole of its exchange, which the iterations know only in part."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.operators.hamiltonian import Hamiltonian
from sable_hpc.operators.state import Filling, State
from sable_hpc.runtime.backend import Array, largest
from sable_hpc.solvers.linear import eigensolver
from sable_hpc.solvers.progress import Stall
from sable_hpc.terms.exchange import compress
from sable_hpc.terms.low_rank import GivenVectors
from sable_hpc.terms.term import OnOrbitals

_ORBITAL_ACCURACY = 1e-10
# On the residual of an empty band. Its level's error is about the square, and the solve after the test
# gains another factor of ten.
_BAND_RESIDUAL = 3e-5
_SHORT_WAVES = 10.0  # hartree
_ROUGH_LEVEL = 5e-3  # hartree: well above the error that a coarse grid gives a level
_MAX_ROUNDS = 40
_SLOW_ROUNDS = 2  # without halving the error
_MULTIPLET = 6  # the largest in a cubic crystal
_MOST_BANDS = 4  # times those that are wanted


def _more_bands(state: State, wanted: int) -> int:
    """Twice the buffer and more, or 0 at the limit.

    The compression lifts every state that is not carried by its whole exchange. So when displaced atoms have
    barely split a multiplet, and the buffer holds only part of it, the bands creep toward the right ones.
    """
    carried = state.orbitals.count
    more = min(wanted + 2 * (carried - wanted) + _MULTIPLET, state.hamiltonian.basis.fewest_waves // 2)
    return more if carried < more <= _MOST_BANDS * (wanted + _MULTIPLET) else 0


def exact_levels(
    hamiltonian: Hamiltonian,
    exchange: OnOrbitals | None,
    weight: float,
    fill: Callable[[Array], Filling],
    start: State | None,
    known: Orbitals | None = None,
    rough: OnOrbitals | None = None,
    bands: int = 0,
) -> tuple[State, bool]:
    """Compress K on the current eigenstates, solve, and repeat. The second result says if that converged.

    The `known` orbitals span the lowest bands, and the Hamiltonian's own K is exact on them.
    A `rough` K stands in until the bands have converged with it. It carries at least `bands`.
    """
    basis, xp = hamiltonian.basis, hamiltonian.basis.xp
    tolerance = _BAND_RESIDUAL * max(1.0, 1e-5 * hamiltonian.size)  # round-off grows with H
    state = eigensolver.solve(hamiltonian, fill, start, _ORBITAL_ACCURACY, least_bands=bands)
    if exchange is None:
        return state, state.error <= tolerance
    sources = state.orbitals.like(state.orbitals.rows.astype(complex))
    exchanged = sources.like(xp.zeros_like(sources.rows))
    # The eigensolver would not move for a residual in the short waves, which stands for a far smaller error.
    damping = xp.maximum(basis.kinetic / _SHORT_WAVES, 1) ** -1
    first, last = 0, sources.count
    if known is not None and hamiltonian.exchange is not None:
        first = known.count
        projectors = cast(GivenVectors, hamiltonian.exchange.vectors).orbitals
        sources.rows[:, :first] = known.rows
        exchanged.rows[:, :first] = projectors.combined(known.overlap(projectors)).rows
    stall = Stall(_SLOW_ROUNDS, gain=0.5)
    for _ in range(_MAX_ROUNDS):
        if state.orbitals.count != sources.count:  # the filling has called for more bands
            return exact_levels(hamiltonian, exchange, weight, fill, state)
        sources.rows[:, first:last] = state.orbitals.rows[:, first:last]
        exchanged.rows[:, first:last] = (rough or exchange)(sources.bands(slice(first, last))).rows
        hamiltonian = hamiltonian.with_operator("exchange", compress(basis, sources, exchanged, weight))
        wanted = min(state.filling.active + 1, sources.count)
        orbitals = state.orbitals.first(last)
        misfit = hamiltonian.apply(orbitals) - orbitals * state.energies[:, :last]
        damped = misfit.times_diagonal(damping)
        residuals = xp.sqrt(misfit.dots(misfit))
        errors = xp.sqrt(damped.dots(damped))
        error = basis.comm.max(largest(errors[:, :wanted]))
        converged = wanted <= last and error <= tolerance
        if not converged and stall.is_shown_by(error) and (more := _more_bands(state, wanted)):
            return exact_levels(hamiltonian, exchange, weight, fill, state, known, rough, more)
        state = eigensolver.solve(
            hamiltonian, fill, replace(state, hamiltonian=hamiltonian), _ORBITAL_ACCURACY
        )
        if converged and rough is None:
            return state, state.error <= tolerance
        if rough is not None:
            residuals = residuals + _ROUGH_LEVEL
            if converged:
                rough, stall = None, Stall(_SLOW_ROUNDS, gain=0.5)
        # A higher band needs K again only while its error could bring it below a wanted one.
        rivals = state.energies[:, :last] - residuals <= state.energies[:, wanted - 1, None]
        last = int(basis.comm.max(largest(rivals * xp.arange(1, last + 1))))
        last = min(max(last, state.filling.active + 1), sources.count)
    return state, False
