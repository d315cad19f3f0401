"""Preconditioned L-BFGS on the occupied space, for the problems on which DIIS stalls or finds a saddle.

DIIS seeks any stationary point. This only ever lowers the energy. The two-loop recursion is Nocedal's
(Math. Comp. 35, 773).
"""

from collections.abc import Callable
from dataclasses import replace

from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.operators.state import State
from sable_hpc.runtime.backend import dagger
from sable_hpc.solvers.linear.eigensolver import ROUND_OFF
from sable_hpc.solvers.linear.low_waves import LowWaves
from sable_hpc.solvers.scf.mean_field import Fock, MeanField
from sable_hpc.solvers.scf.time_reversal import TimeReversal

_MEMORY = 20
_LARGEST_ANGLE = 0.4
_MAX_CUTS = 12


class Rotations:
    """Moves of the occupied orbitals. The energy's slope along a move d is 4 `dot`(fock.error, d)."""

    def __init__(self, field: MeanField) -> None:
        self.field, self.basis = field, field.basis
        self._symmetry, self._symmetric = TimeReversal(field.basis), True

    def dot(self, left: Orbitals, right: Orbitals) -> float:
        return self.basis.k.average(left.dots(right).sum(axis=1))

    def noise(self, fock: Fock) -> float:
        """Of the energy."""
        return 100 * ROUND_OFF * self.basis.system.electrons * fock.hamiltonian.size

    def tangent(self, fock: Fock, change: Orbitals) -> Orbitals:
        """The part of a change that leads out of the occupied space."""
        return change.outside(fock.orbitals) * fock.occupations

    def preconditioner(self, fock: Fock) -> Callable[[Orbitals], Orbitals]:
        layout = fock.orbitals.layout
        levels, vectors = map(layout.broadcast, self.basis.backend.eigh(fock.matrix))
        inverse = LowWaves(fock.hamiltonian, self.basis.occupied).inverse(layout, levels)

        def apply(change: Orbitals) -> Orbitals:
            canonical = change.combined(dagger(vectors))
            return self.tangent(fock, canonical.like(inverse(canonical.rows)).combined(vectors))

        return apply

    def moved(self, fock: Fock, step: Orbitals) -> Fock:
        """Orthonormalised symmetrically, which keeps the orbitals comparable with the steps before."""
        orbitals = fock.orbitals + step
        absent = 1 - fock.occupations[:, None, :]
        values, vectors = self.basis.backend.eigh(
            orbitals.overlap(orbitals) + absent * self.basis.xp.eye(orbitals.count)
        )
        inverse_root = (vectors * values[:, None, :] ** -0.5) @ dagger(vectors)
        return self.field.evaluate(orbitals.combined(inverse_root), fock.occupations)


class _Descent(Rotations):
    def __init__(self, field: MeanField) -> None:
        super().__init__(field)
        self.pairs: list[tuple[Orbitals, Orbitals, float]] = []  # step, change of gradient, and their product

    def direction(self, fock: Fock) -> Orbitals:
        direction = fock.error * -1.0
        factors = []
        for step, change, product in reversed(self.pairs):
            factors.append(self.dot(step, direction) / product)
            direction = direction - change * factors[-1]
        direction = self.preconditioner(fock)(direction)
        for (step, change, product), factor in zip(self.pairs, reversed(factors), strict=True):
            direction = direction + step * (factor - self.dot(change, direction) / product)
        direction = self.tangent(fock, direction)
        self._symmetric = self._symmetric and self._symmetry.holds(fock.orbitals, fock.residual)
        return self._symmetry.project(fock.orbitals, direction) if self._symmetric else direction

    def advance(self, fock: Fock) -> Fock:
        direction = self.direction(fock)
        slope = 4 * self.dot(fock.error, direction)
        length = min(1.0, _LARGEST_ANGLE / (self.dot(direction, direction) ** 0.5 + 1e-300))
        for _ in range(_MAX_CUTS):
            trial = self.moved(fock, direction * length)
            gain = self.basis.comm.max(trial.energy - fock.energy)
            if abs(gain) < self.noise(fock):
                gain = length * (slope + 4 * self.dot(trial.error, direction)) / 2
            if gain <= 1e-4 * length * slope:
                break
            length /= 3
        step = direction * length
        change = trial.error - fock.error
        product = self.dot(step, change)
        # Along a direction of negative curvature the remembered metric is of no use.
        self.pairs = [*self.pairs[1 - _MEMORY :], (step, change, product)] if product > 0 else []
        return trial


def iterate_descent(
    field: MeanField, state: State, tolerance: float, report: Callable[[Fock, State], None]
) -> tuple[Fock, State]:
    """Iterate until the residual is within `tolerance`, or `report` raises."""
    descent = _Descent(field)
    fock = field.evaluate(state.orbitals.first(field.basis.occupied), state.filling.occupations)
    while True:
        state = replace(state, orbitals=fock.orbitals)
        report(fock, state)
        if fock.residual <= tolerance:
            return fock, state
        fock = descent.advance(fock)
