"""Self-consistent iteration with Pulay's DIIS on the commutator [F, P] (J. Comput. Chem. 3, 556).

The history holds orbitals, local potentials and compressed exchange, never a Fock matrix.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from sable_hpc.operators.hamiltonian import Hamiltonian
from sable_hpc.operators.state import State
from sable_hpc.runtime.backend import Array, dagger
from sable_hpc.solvers.linear import eigensolver
from sable_hpc.solvers.progress import Stall
from sable_hpc.solvers.scf.descent import iterate_descent
from sable_hpc.solvers.scf.mean_field import Fock, MeanField
from sable_hpc.solvers.scf.mixing import pulay_weights
from sable_hpc.solvers.scf.time_reversal import TimeReversal
from sable_hpc.terms.low_rank import combination

DIIS_ERRORS = ("per-k", "averaged")
_HISTORY = 8
_STALLED = 8  # iterations that have not halved the residual
_ALIASED = 2
_COARSE_RESIDUAL, _COARSE_STALLED = 1e-4, 3  # where the coarse grid is left


def _without_exact_exchange(fock: Fock) -> Fock:
    """The history needs only the compressed form, which is far smaller."""
    if (exchange := fock.hamiltonian.exchange) is None:
        return fock
    return replace(
        fock, hamiltonian=fock.hamiltonian.with_operator("exchange", replace(exchange, exact=None))
    )


class Diis:
    def __init__(self, field: MeanField, error: str) -> None:
        self.basis, self.model = field.basis, field.model
        self.averaged = error == "averaged"
        self.history: list[Fock] = []
        self._products = self.basis.xp.zeros((0, 0))

    def _per_k_products(self, a: Fock, b: Fock) -> Array:
        """Tr e_a† e_b at each k, for e = Σ |y⟩⟨u| - h.c."""
        same = a.error.overlap(b.error) * a.orbitals.overlap(b.orbitals).conj()
        crossed = a.error.overlap(b.orbitals) * a.orbitals.overlap(b.error).conj()
        return 2 * (same - crossed).real.sum(axis=(1, 2)) + (a.mismatch * b.mismatch).sum(axis=1)

    def _averaged_error(self, fock: Fock) -> Array:
        basis = self.basis
        weighted = basis.k.weights[:, None, None] * fock.error.whole()
        half = basis.k.sum((weighted.swapaxes(1, 2) @ fock.orbitals.whole().conj()).sum(axis=0))
        error = half - dagger(half)
        return (error + error[::-1, ::-1].conj()) / 2 if basis.k.count < len(basis.k.whole) else error

    def _new_row(self, fock: Fock) -> Array:
        basis, xp = self.basis, self.basis.xp
        if self.averaged:
            new = self._averaged_error(fock).conj()
            return xp.stack([(new * self._averaged_error(old)).real.sum() for old in self.history])
        with_newest = partial(self._per_k_products, fock)
        if basis.k.in_teams:  # a thread must not communicate
            rows = list(map(with_newest, self.history))
        else:
            rows = basis.backend.map(with_newest, self.history)
        return basis.k.sum(xp.stack(rows) @ basis.k.weights)

    def extrapolate(self, fock: Fock) -> Hamiltonian:
        xp = self.basis.xp
        compatible = [old for old in self.history if old.mismatch.shape[1] == fock.mismatch.shape[1]]
        # An iterate far worse than the newest adds nothing but cost.
        while len(compatible) > 2 and compatible[0].residual > 1e5 * fock.residual:
            del compatible[0]
        self.history = [*compatible[1 - _HISTORY :], _without_exact_exchange(fock)]
        count = len(self.history)
        products = xp.zeros((count, count))
        if count > 1:
            products[:-1, :-1] = self._products[1 - count :, 1 - count :]
        products[-1] = products[:, -1] = self._new_row(fock)
        self._products = products
        return self.combine(pulay_weights(xp, products))

    def combine(self, weights: Array) -> Hamiltonian:
        xp, parts = self.basis.xp, [fock.hamiltonian for fock in self.history]
        potential = weights @ xp.stack([part.potential for part in parts])
        varying = [self.model.varying(part) for part in parts]
        operators = {name: combination([each[name] for each in varying], weights) for name in varying[0]}
        return self.model.hamiltonian(potential, operators)


def iterate_diis(
    field: MeanField,
    state: State,
    tolerance: float,
    error: str,
    report: Callable[[Fock, State], None],
    cold: bool = False,
) -> tuple[Fock, State]:
    """Iterate until the residual is within `tolerance`, or `report` raises.

    From a `cold` start the first iterations use the field's coarse form, if it has one.
    """
    basis, symmetry, diis = field.basis, TimeReversal(field.basis), Diis(field, error)
    # Exchange on the empty bands only speeds convergence, which pays unless it is by pairs on a large grid.
    sparing = basis.matrix_free and field.local
    coarse = field.coarse if cold else None
    enforcing = field.exchange is not None
    residual = 1.0
    stall = Stall(_STALLED - 1, gain=0.5)
    lowest = float("inf"), state
    while True:
        if enforcing and symmetry.holds(state.orbitals, residual):
            state = replace(state, orbitals=symmetry.enforce(state.orbitals))
        orbitals = state.orbitals.first(basis.occupied) if sparing else state.orbitals
        fock = (coarse or field).evaluate(orbitals, state.filling.occupations)
        residual = fock.residual
        report(fock, state)
        if residual <= tolerance and coarse is None:
            return fock, state
        has_stalled = stall.is_shown_by(residual)
        # At a low cut-off the aliasing of a crystal's pair densities breaks the symmetry, and would stall it.
        enforcing &= not (basis.settings.cut_follows_k and stall.idle >= _ALIASED)
        lowest = min(lowest, (basis.comm.max(fock.energy), state), key=lambda pair: pair[0])
        hamiltonian = diis.extrapolate(fock)
        # The paper's inversions are a baseline, and get plain DIIS.
        if has_stalled and not field.weights.zeta:
            if field.local:
                start = replace(lowest[1], orbitals=symmetry.enforce(lowest[1].orbitals))
                return iterate_descent(field, start, tolerance, report)
            hamiltonian = diis.combine(basis.xp.full(len(diis.history), 1 / len(diis.history)))
            stall = Stall(_STALLED - 1, gain=0.5)
            diis.history = []
        accuracy = min(1e-3, 0.01 * residual) / max(1.0, field.weights.zeta)
        if basis.settings.spares_transforms and not cold:
            # The residual may lie in the shortest waves, where it is e_cut times the orbitals' error.
            accuracy = min(accuracy, 0.1 * residual / basis.e_cut)
        state = eigensolver.solve(hamiltonian, field.fill, state, accuracy)
        if coarse is not None and (
            residual <= max(tolerance, _COARSE_RESIDUAL) or stall.idle >= _COARSE_STALLED
        ):
            return iterate_diis(field, state, tolerance, error, report)  # with a history of its own
