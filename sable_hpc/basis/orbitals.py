"""The inner product of orbitals, which are rows of plane-wave coefficients.

The solvers' orbitals are orthonormal even where the overlap S is not 1: they are S^½ ψ (Löwdin).
"""

from sable_hpc.runtime.backend import Array, dagger


def overlap(left: Array, right: Array) -> Array:
    """⟨right_m|left_n⟩ as (k, n, m), so that `overlap(a, b) @ b` projects a on b."""
    if left.shape[-2] < right.shape[-2]:  # conjugating copies, so take the smaller
        return (left.conj() @ right.swapaxes(-1, -2)).conj()
    return left @ dagger(right)
