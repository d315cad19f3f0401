"""Two-component orbitals. Spin up's plane waves, or grid points, are followed by those of spin down.

A density has the components ρ and m = ⟨σ⟩, and a potential v and b, in H = v + b·σ (von Barth and Hedin,
J. Phys. C 5, 1629). Without magnetisation each has its first component alone.
"""

from operator import imul, mul
from typing import Any

from sable_hpc.basis.grid import Transform
from sable_hpc.basis.spin import Multiplier, Spin
from sable_hpc.model.spinors import PAULI
from sable_hpc.runtime.backend import Array, Backend, squares


def by_spin(array: Array) -> Array:
    """(..., 2n) as (..., 2, n)."""
    return array.reshape((*array.shape[:-1], 2, array.shape[-1] // 2))


def joined(array: Array) -> Array:
    return array.reshape((*array.shape[:-2], 2 * array.shape[-1]))


class SpinorTransform(Transform):
    """A scalar transform, of both components."""

    def __init__(self, scalar: Transform) -> None:
        self.backend = scalar.backend
        self.shape = scalar.shape
        self.points = 2 * scalar.points
        self._scalar = scalar

    def to_grid(self, coefficients: Array) -> Array:
        return joined(self._scalar.to_grid(by_spin(coefficients)))

    def from_grid(self, scratch: Array) -> Array:
        return joined(self._scalar.from_grid(by_spin(scratch)))


class Spinors(Spin):
    """One block at each k holds both spins. Nothing mixes a field's components."""

    parts = 2

    def __init__(self, backend: Backend, components: int) -> None:
        super().__init__(backend, 1, 1)
        self.components = components
        self.capacity = self.electrons_per_orbital = 1
        self._xp = backend.xp
        self.pauli = backend.to_device(PAULI[:components])

    def with_one_potential(self) -> "Spinors":
        return Spinors(self._backend, 1)

    def transform(self, scalar: Transform) -> Transform:
        return SpinorTransform(scalar)

    def felt_by_blocks(self, components: Array) -> Array:
        return components[:1]

    def shares(self, spins: Array | slice) -> Array:
        return self._xp.ones((self.components, 1)) * super().shares(spins)

    def multiplier(self, potentials: Array, spins: Array, in_place: bool = True) -> Multiplier:
        if self.components == 1:
            return super().multiplier(self._xp.concatenate([potentials] * 2, axis=1), spins, in_place)
        v, x, y, z = (potentials[place] for place in range(4))
        diagonal = self._xp.stack([v + z, v - z])
        flips = self._xp.stack([x - 1j * y, x + 1j * y])

        def multiply(values: Array) -> Array:
            values = by_spin(values)
            flipped = values[..., ::-1, :] * flips
            flipped += (imul if in_place else mul)(values, diagonal)
            return joined(flipped)

        return multiply

    def matrices(self, potentials: Array, spins: Array, parts: Array) -> Array:
        return (potentials * self.pauli[:, parts[:, None], parts]).sum(axis=0)[None]

    def summed(self, weights: Array, values: Array, partners: Array | None) -> Array:
        weights = weights[0].astype(values.real.dtype)
        products = squares(values) if partners is None else (values.conj() * partners).real
        diagonal = by_spin(weights @ products)
        up, down = diagonal[0], diagonal[1]
        if self.components == 1:
            return (up + down)[None]
        left, right = by_spin(values), by_spin(values if partners is None else partners)
        flips = left[:, 0].conj() * right[:, 1]
        flips += flips if partners is None else left[:, 1] * right[:, 0].conj()
        across = weights.astype(flips.dtype) @ flips
        return self._xp.stack([up + down, across.real, across.imag, up - down])

    def pair_densities(self, values: Array, conjugates: Array) -> Array:
        left, right = by_spin(values), by_spin(conjugates)
        return left[..., 0, :] * right[..., 0, :] + left[..., 1, :] * right[..., 1, :]

    def times_orbitals(self, scratch: Array, orbitals: Array) -> Array:
        return joined(scratch[..., None, :] * by_spin(orbitals))


def spin_of(system: Any, backend: Backend) -> Spin:
    if system.has_spinors:
        return Spinors(backend, 4 if system.non_collinear else 1)
    return Spin(backend, len(system.bands_filled), len(system.bands_filled))
