"""An atom's projectors as spinors, β_p times the spin-angle functions of its j.

In these a norm-conserving D is diagonal. An augmented one, and the occupancies, are those between the scalar
projectors, seen through them (Dal Corso and Mosca Conte, Phys. Rev. B 71, 115106).
"""

import numpy as np

from sable_hpc.basis.spinors import Spinors
from sable_hpc.model.pseudopotential import Pseudopotential
from sable_hpc.runtime.backend import Array, Backend, dagger


class SpinorProjectors:
    def __init__(self, own: Pseudopotential, spin: Spinors, backend: Backend) -> None:
        self._states = own.spinor_states[1]  # (spinor, spin, scalar row)
        self._width = self._states.shape[2]
        self._mixing = backend.to_device(self._states.reshape(len(self._states), 2 * self._width))
        self._pauli = spin.pauli.reshape(spin.components, 4)

    def form_factors(self, scalar: np.ndarray) -> np.ndarray:
        """From (k, scalar row, G) to (k, spinor, G of both spins)."""
        return np.concatenate([self._states[:, spin] @ scalar for spin in range(2)], axis=2)

    def coupling(self, scalar: Array) -> Array:
        """From the potential's components (c, atom, i, j) to the transposed D, (1, atom, a, b)."""
        count, atoms, width = len(scalar), scalar.shape[1], self._width
        by_spins = self._pauli[:count].T @ scalar.reshape(count, -1).astype(complex)
        whole = by_spins.reshape(2, 2, atoms, width, width).transpose(2, 0, 3, 1, 4)
        matrices = self._mixing.conj() @ whole.reshape(atoms, 2 * width, 2 * width) @ self._mixing.T
        return matrices.swapaxes(1, 2)[None]

    def occupancies(self, matrices: Array) -> Array:
        """From Σ f ⟨ψ|a⟩⟨b|ψ⟩ as (atom, a, b) to the density's components (c, atom, i, j)."""
        atoms, width = len(matrices), self._width
        whole = (dagger(self._mixing) @ matrices @ self._mixing).reshape(atoms, 2, width, 2, width)
        by_spins = whole.transpose(1, 3, 0, 2, 4).reshape(4, -1)
        return (self._pauli @ by_spins).real.reshape(len(self._pauli), atoms, width, width)
