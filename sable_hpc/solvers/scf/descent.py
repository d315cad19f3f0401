"""Preconditioned L-BFGS on the occupied space, for the problems on which DIIS stalls or finds a saddle.

DIIS seeks any stationary point. This only ever lowers the energy.
"""

from collections.abc import Callable
from dataclasses import replace

from sable_hpc.basis.layout import Layout
from sable_hpc.basis.orbitals import overlap
from sable_hpc.operators.state import State
from sable_hpc.runtime.backend import Array, dagger
from sable_hpc.solvers.linear.eigensolver import ROUND_OFF
from sable_hpc.solvers.linear.low_waves import LowWaves
from sable_hpc.solvers.scf.mean_field import Fock, MeanField
from sable_hpc.solvers.scf.time_reversal import TimeReversal
from sable_hpc.terms.term import Action

_MEMORY = 20
_LARGEST_ANGLE = 0.4
_MAX_CUTS = 12


class Rotations:
    """Moves of the occupied orbitals. The energy's slope along a move d is 4 `dot`(fock.error, d)."""

    def __init__(self, field: MeanField) -> None:
        self.field, self.basis = field, field.basis
        self._symmetry, self._symmetric = TimeReversal(field.basis), True

    def dot(self, left: Array, right: Array) -> float:
        return self.basis.k.average((left.conj() * right).real.sum(axis=(1, 2)))

    def noise(self, fock: Fock) -> float:
        """Of the energy."""
        return 100 * ROUND_OFF * self.basis.system.electrons * fock.hamiltonian.size

    def tangent(self, fock: Fock, change: Array) -> Array:
        """The part of a change that leads out of the occupied space."""
        return (change - overlap(change, fock.orbitals) @ fock.orbitals) * fock.occupations[:, :, None]

    def preconditioner(self, fock: Fock) -> Action:
        levels, vectors = self.basis.backend.eigh(fock.matrix)
        inverse = LowWaves(fock.hamiltonian, self.basis.occupied).inverse(
            Layout(self.basis, slice(None)), levels
        )
        return lambda change: self.tangent(fock, vectors @ inverse(dagger(vectors) @ change))

    def moved(self, fock: Fock, step: Array) -> Fock:
        """Orthonormalised symmetrically, which keeps the orbitals comparable with the steps before."""
        orbitals, absent = fock.orbitals + step, 1 - fock.occupations[:, None, :]
        gram = overlap(orbitals, orbitals) + absent * self.basis.xp.eye(orbitals.shape[1])
        values, vectors = self.basis.backend.eigh(gram)
        orbitals = (vectors * values[:, None, :] ** -0.5) @ dagger(vectors) @ orbitals
        return self.field.evaluate(orbitals, fock.occupations)


class _Descent(Rotations):
    def __init__(self, field: MeanField) -> None:
        super().__init__(field)
        self.pairs: list[tuple[Array, Array, float]] = []  # step, change of gradient, and their product

    def direction(self, fock: Fock) -> Array:
        direction, factors = -fock.error, []
        for step, change, product in reversed(self.pairs):
            factors.append(self.dot(step, direction) / product)
            direction = direction - factors[-1] * change
        direction = self.preconditioner(fock)(direction)
        for (step, change, product), factor in zip(self.pairs, reversed(factors), strict=True):
            direction = direction + (factor - self.dot(change, direction) / product) * step
        direction = self.tangent(fock, direction)
        self._symmetric = self._symmetric and self._symmetry.holds(fock.orbitals, fock.residual)
        return self._symmetry.project(fock.orbitals, direction) if self._symmetric else direction

    def advance(self, fock: Fock) -> Fock:
        direction = self.direction(fock)
        slope = 4 * self.dot(fock.error, direction)
        length = min(1.0, _LARGEST_ANGLE / (self.dot(direction, direction) ** 0.5 + 1e-300))
        for _ in range(_MAX_CUTS):
            trial = self.moved(fock, length * direction)
            gain = self.basis.comm.max(trial.energy - fock.energy)
            if abs(gain) < self.noise(fock):
                gain = length * (slope + 4 * self.dot(trial.error, direction)) / 2
            if gain <= 1e-4 * length * slope:
                break
            length /= 3
        step, change = length * direction, trial.error - fock.error
        product = self.dot(step, change)
        # Along a direction of negative curvature the remembered metric is of no use.
        self.pairs = [*self.pairs[1 - _MEMORY :], (step, change, product)] if product > 0 else []
        return trial


def iterate_descent(
    field: MeanField, state: State, tolerance: float, report: Callable[[Fock, State], None]
) -> tuple[Fock, State]:
    """Iterate until the residual is within `tolerance`, or `report` raises."""
    descent = _Descent(field)
    fock = field.evaluate(state.orbitals[:, : field.basis.occupied], state.filling.occupations)
    while True:
        state = replace(state, orbitals=fock.orbitals)
        report(fock, state)
        if fock.residual <= tolerance:
            return fock, state
        fock = descent.advance(fock)
