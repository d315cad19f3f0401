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
from sable_hpc.response.conjugate_gradients import conjugate_gradients
from sable_hpc.runtime.backend import Array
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
    kind = np.result_type(fock.orbitals.rows.dtype, fock.error.rows.dtype)
    roots = basis.xp.sqrt(basis.k.weights)[:, None, None]

    def flat(change: Orbitals) -> Array:
        return basis.xp.ascontiguousarray((change.rows * roots).astype(kind)).ravel().view(float)

    def unflat(vector: Array) -> Orbitals:
        return fock.orbitals.like(vector.view(kind).reshape(fock.error.rows.shape) / roots)

    def length(change: Orbitals) -> float:
        return basis.comm.max(rotations.dot(change, change)) ** 0.5

    def hessian(vector: Array) -> Array:
        angle = _PROBE / length(change := unflat(vector))
        probed = rotations.moved(fock, change * angle)
        return flat(rotations.tangent(fock, probed.error - fock.error)) / angle - _FLAT * vector

    pushed = Hamiltonian.of_potential(basis, random_potential(basis, seed=0)).apply(fock.orbitals)
    if length(right := rotations.tangent(fock, pushed)) < 1e-10:
        return Verdict(None, 1.0)
    actions = hessian, lambda vector: flat(precondition(unflat(vector)))
    found = conjugate_gradients(basis, *actions, flat(right), None, _REDUCTION, _MAX_STEPS, is_shared=True)
    if not found.curvatures[-1] > 0:
        down = unflat(found.direction)
        return Verdict(_downhill(rotations, fock, down * (1 / length(down))), 0.0)
    # Lanczos's matrix is Bᵀ B, with B bidiagonal.
    norms, factors = np.array(found.norms[:-1]), np.sqrt(found.curvatures)[:, None]
    bidiagonal = factors / norms[:, None] * (np.eye(len(norms)) + np.diag(norms[1:] / norms[:-1], 1))
    return Verdict(None, float(np.linalg.svd(bidiagonal, compute_uv=False)[-1] ** 2), found.converged)
