"""Pauli's matrices, the spin-angle functions of spin-orbit coupling, and rotations of spins."""

from functools import cache

import numpy as np

from sable_hpc.model.harmonics import real_harmonics, sphere_quadrature

# With the unit matrix first, so that a potential is Σ_c v_c PAULI_c, and a density ρ_c = ⟨PAULI_c⟩.
PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_COMPLEX_STEP = 1e-20


def _angular_momentum(momentum: int) -> np.ndarray:
    """L = -i r × ∇ between the real harmonics, as (axis, m, m')."""
    directions, weights = sphere_quadrature(2 * momentum)
    turned = (directions + 1j * _COMPLEX_STEP * np.cross(axis, directions) for axis in np.eye(3))
    slopes = np.array([real_harmonics(momentum, each).imag / _COMPLEX_STEP for each in turned])
    return -1j * (real_harmonics(momentum, directions) * weights) @ slopes.swapaxes(1, 2)


@cache
def spin_angle_functions(momentum: int, total: float) -> np.ndarray:
    """The states of j = `total` in real harmonics, as (state, spin, m). A j of 0 stands for both."""
    size = 2 * momentum + 1
    if not total:
        return np.eye(2 * size, dtype=complex).reshape(-1, 2, size)
    coupling = sum(np.kron(*pair) for pair in zip(PAULI[1:], _angular_momentum(momentum), strict=True))
    values, states = np.linalg.eigh(coupling)
    wanted = total * (total + 1) - momentum * (momentum + 1) - 0.75  # σ·L
    return states[:, np.abs(values - wanted) < 0.1].T.reshape(-1, 2, size)


def spin_rotation(rotation: np.ndarray) -> np.ndarray:
    """U with U σ·a U† = σ·(R a), for a proper Cartesian rotation R."""
    from scipy.spatial.transform import Rotation

    *axis, cosine = Rotation.from_matrix(rotation).as_quat()
    return cosine * PAULI[0] - 1j * np.tensordot(axis, PAULI[1:], 1)
