"""Fields as the solvers hold them: real vectors on the backend.

A vector is the Hartley coefficients of one channel, or of two in a row. The two of a density are
ρ↑ + ρ↓ and ρ↑ - ρ↓, and those of a potential (v↑ + v↓) / 2 and (v↑ - v↓) / 2. So their pairing is the sum
over both spins, and every kernel stays diagonal.
"""

from functools import cached_property
from typing import Any

import numpy as np

from sable_hpc.basis.field import Field, FieldSpace
from sable_hpc.basis.grid import Transform, from_hartley, to_hartley
from sable_hpc.basis.kpoints import KPoints
from sable_hpc.basis.symmetry import SpaceGroup, Symmetriser
from sable_hpc.model.system import System
from sable_hpc.runtime.backend import Array, Backend

SPIN_SIGNS = np.array([[1.0, 1.0], [1.0, -1.0]])  # how each spin enters each channel


class FieldVectors:
    """The half of a basis that concerns densities and potentials."""

    system: System
    fields: FieldSpace
    field_fft: Transform
    product_fft: Transform  # of the fields' components that products of orbitals have, on the orbitals' grid
    products: Array | slice  # their places
    group: SpaceGroup
    channels: int
    k: KPoints
    backend: Backend
    xp: Any

    @cached_property
    def g_squared(self) -> Array:
        """|G|² of each component of a vector."""
        return self.backend.to_device(np.tile(self.fields.g_squared, self.channels))

    @cached_property
    def varying(self) -> Array:
        """False at G = 0, where the count of electrons fixes a density, and a potential is arbitrary."""
        return self.g_squared > 0

    @cached_property
    def hartree_kernel(self) -> Array:
        """w(G) in the channel of the charge, and zero in that of the spin."""
        charge = self.xp.arange(len(self.g_squared)) < len(self.fields.m)
        return self.system.interaction(self.g_squared) * charge

    @cached_property
    def spin_signs(self) -> Array:
        """(spin, channel), on the backend."""
        return self.backend.to_device(SPIN_SIGNS[: self.k.spins, : self.channels])

    @cached_property
    def _symmetriser(self) -> Symmetriser:
        return Symmetriser(self.group, self.fields, self.backend)

    def by_channel(self, vector: Array) -> Array:
        return vector.reshape((*vector.shape[:-1], self.channels, len(self.fields.m)))

    def symmetrised(self, vector: Array) -> Array:
        """The part of a vector that has the symmetry by which the mesh is reduced."""
        if len(self.group) == 1:
            return vector
        return self._symmetriser(self.by_channel(vector)).reshape(vector.shape)

    def vector(self, field: Field, spin_part: Field | None = None) -> Array:
        second = 0 * field.coefficients if spin_part is None else spin_part.coefficients
        return self.backend.to_device(
            to_hartley(np.concatenate([field.coefficients, second][: self.channels]))
        )

    def field(self, vector: Array) -> Field:
        """The first channel of a vector."""
        return self.fields.field(from_hartley(self.backend.to_host(vector[: len(self.fields.m)])))

    def channels_of(self, vectors: np.ndarray) -> list[Any]:
        """Of each vector on the host, (vector, component): its field, and that of its spin or None."""
        found = [[*map(self.fields.field, from_hartley(each)), None] for each in self.by_channel(vectors)]
        return [each[:2] for each in found]

    def spin_field(self, vector: Array) -> Field | None:
        """The second channel, if there is one."""
        return None if self.channels == 1 else self.field(vector[len(self.fields.m) :])

    def potentials_by_spin(self, potential: Array) -> tuple[Field, ...]:
        """One field, or those of up and down."""
        by_spin = self.backend.to_host(self.spin_signs[: self.channels] @ self.by_channel(potential))
        return tuple(map(self.fields.field, from_hartley(by_spin)))

    def on_grid(self, vector: Array) -> Array:
        """Values on the FFT grid, (..., channel, points)."""
        return self.field_fft.to_grid(from_hartley(self.by_channel(vector))).real

    def from_grid(self, values: Array) -> Array:
        """The inverse of `on_grid`."""
        hartley = to_hartley(self.field_fft.from_grid(values))
        return hartley.reshape((*values.shape[:-2], self.channels * len(self.fields.m)))

    def on_orbital_grid(self, vector: Array) -> Array:
        """All of a potential that the orbitals' plane waves feel, (..., channel, points)."""
        return self.product_fft.to_grid(from_hartley(self.by_channel(vector)[..., self.products])).real

    def from_orbital_grid(self, values: Array) -> Array:
        """The vector of products of orbitals, (channel, points)."""
        whole = self.xp.zeros((self.channels, len(self.fields.m)))
        whole[:, self.products] = to_hartley(self.product_fft.from_grid(values))
        return whole.ravel()

    def pair(self, left: Array, right: Array) -> float:
        """The integral over the cell of the product of two vectors' fields."""
        return self.system.cell.volume * float(left @ right)
