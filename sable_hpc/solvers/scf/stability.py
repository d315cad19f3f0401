"""Whether a stationary determinant is a minimum, and the way down if it is not.

Conjugate gradients on the orbital Hessian, from a random right-hand side, either converge or meet a
direction of negative curvature (Steihaug, SIAM J. Numer. Anal. 20, 626).
The wider the gap, the sooner they converge. The rotations keep the
cell's periodicity, time reversal and any space group in use; they may part the spins if those are free.
"""

from dataclasses import dataclass

import numpy as np

from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.operators.hamiltonian import Hamiltonian
from sable_hpc.solvers.scf.descent import Rotations
from sable_hpc.solvers.scf.mean_field import Fock, MeanField
from sable_hpc.solvers.starts import random_potential

_PROBE = 1e-5  # the angle of a finite difference of the gradient
_REDUCTION = 2e-3  # an unstable mode would hold more of a random vector than this
_FLAT = 1e-5  # a curvature within this of zero is a symmetry's, or the finite difference's error
_DOUBTFUL = 0.1  # a stiffness
_MAX_STEPS = 60
_FIRST_ANGLE, _LAST_ANGLE = 0.4, 1e-3


@dataclass(frozen=True)
class Verdict:
    lower: Fock | None  # a state of less energy
    stiffness: float  # the least curvature found, over that of electrons in a fixed Fock operator
    finished: bool = True


def examine(field: MeanField, fock: Fock) -> Verdict:
    """A coarse grid changes the stiffness by a few thousandths, so it settles all but the doubtful cases."""
    if field.coarse is not None:
        verdict = _probe(field.coarse, field.coarse.evaluate(fock.orbitals, fock.occupations))
        if verdict.finished and verdict.stiffness > _DOUBTFUL:
            return verdict
    return _probe(field, fock)


def _downhill(rotations: Rotations, fock: Fock, direction: Orbitals) -> Fock | None:
    angle = _FIRST_ANGLE
    while angle > _LAST_ANGLE:
        for sign in (1, -1):
            trial = rotations.moved(fock, direction * (sign * angle))
            if rotations.basis.comm.max(trial.energy - fock.energy) < -rotations.noise(fock):
                return trial
        angle /= 3
    return None


def _probe(field: MeanField, fock: Fock) -> Verdict:
    basis, rotations = field.basis, Rotations(field)
    precondition = rotations.preconditioner(fock)

    def dot(left: Orbitals, right: Orbitals) -> float:
        return basis.comm.max(rotations.dot(left, right))

    pushed = Hamiltonian.of_potential(basis, random_potential(basis, seed=0)).apply(fock.orbitals)
    residual = rotations.tangent(fock, pushed)
    direction = precondition(residual)
    first = size = dot(residual, direction)
    diagonal: list[float] = []  # of Lanczos's matrix, from the steps' lengths
    beside: list[float] = []
    carried, stiffness = 0.0, 1.0
    for _ in range(_MAX_STEPS):
        if size <= _REDUCTION**2 * first or first < 1e-20:
            return Verdict(None, stiffness)
        length = dot(direction, direction) ** 0.5
        probed = rotations.moved(fock, direction * (_PROBE / length))
        image = rotations.tangent(fock, probed.error - fock.error) * (length / _PROBE)
        curvature = dot(direction, image)
        if curvature <= _FLAT * length**2:
            return Verdict(_downhill(rotations, fock, direction * (1 / length)), 0.0)
        diagonal.append(curvature / size + carried)
        stiffness = float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1))[0])
        residual = residual - image * (size / curvature)
        smoothed = precondition(residual)
        size, previous = dot(residual, smoothed), size
        carried = curvature * size / previous**2
        beside.append(curvature / previous * (abs(size) / previous) ** 0.5)
        direction = smoothed + direction * (size / previous)
    return Verdict(None, stiffness, finished=False)
