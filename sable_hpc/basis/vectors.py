"""Fields as the solvers hold them: real vectors on the backend.

A vector is the Hartley coefficients of a field's components, one after the other.
"""

from functools import cached_property
from typing import Any

import numpy as np

from sable_hpc.basis.field import Field, FieldSpace
from sable_hpc.basis.grid import Transform, from_hartley, to_hartley
from sable_hpc.basis.kpoints import KPoints
from sable_hpc.basis.spin import Spin, SpinField
from sable_hpc.basis.symmetrisers import AxialSymmetriser, Symmetriser
from sable_hpc.basis.symmetry import SpaceGroup
from sable_hpc.model.system import System
from sable_hpc.runtime.backend import Array, Backend


def picked(fields: Array, places: Array | slice) -> Array:
    """The coefficients at some `places`; a slice stands for all."""
    return fields if isinstance(places, slice) else fields[..., places]


def placed(xp: Any, hartley: Array, places: Array | slice, count: int) -> Array:
    """All `count` coefficients of each component, from those at some `places`."""
    if isinstance(places, slice):
        return hartley
    whole = xp.zeros((len(hartley), count))
    whole[:, places] = hartley
    return whole


class FieldVectors:
    """The half of a basis that concerns densities and potentials."""

    system: System
    fields: FieldSpace
    field_fft: Transform
    product_fft: Transform  # of the fields' components that products of orbitals have, on the orbitals' grid
    products: Array | slice  # their places
    group: SpaceGroup
    spin: Spin
    k: KPoints
    backend: Backend
    xp: Any

    @cached_property
    def g_squared(self) -> Array:
        """|G|² of each component of a vector."""
        return self.backend.to_device(np.tile(self.fields.g_squared, self.spin.components))

    @cached_property
    def varying(self) -> Array:
        """False at G = 0, where the count of electrons fixes a density, and a potential is arbitrary.

        Spinors have only one count, so that the mean of their magnetisation varies.
        """
        return (self.g_squared > 0) | (~self.is_charge & self.spin.has_directions)

    @cached_property
    def is_charge(self) -> Array:
        return self.xp.arange(len(self.g_squared)) < len(self.fields.m)

    @cached_property
    def hartree_kernel(self) -> Array:
        """w(G) in the component of the charge, and zero in that of the spin."""
        return self.system.interaction(self.g_squared) * self.is_charge

    @cached_property
    def _symmetriser(self) -> Symmetriser:
        return Symmetriser(self.group, self.fields, self.backend)

    @cached_property
    def _axial_symmetriser(self) -> AxialSymmetriser:
        return AxialSymmetriser(self.group, self.fields, self.backend)

    def by_component(self, vector: Array) -> Array:
        return vector.reshape((*vector.shape[:-1], self.spin.components, len(self.fields.m)))

    def symmetrised(self, vector: Array) -> Array:
        """The part of a vector that has the symmetry by which the mesh is reduced."""
        if len(self.group) == 1:
            return vector
        if self.spin.components == 1:
            return self._symmetriser(vector)
        components = self.by_component(vector)
        if not self.spin.has_directions:
            return self._symmetriser(components).reshape(vector.shape)
        parts = self._symmetriser(components[..., :1, :]), self._axial_symmetriser(components[..., 1:, :])
        return self.xp.concatenate(parts, axis=-2).reshape(vector.shape)

    def star_means(self, multiplier: Array) -> Array:
        """A function (..., G) of the wave vector, with the symmetry of the mesh."""
        return multiplier if len(self.group) == 1 else self._symmetriser.star_means(multiplier)

    def vector(self, field: Field | SpinField) -> Array:
        """Components that the field lacks are zero, and those that the basis lacks are left out."""
        given = field.components if isinstance(field, SpinField) else (field,)
        coefficients = np.zeros((self.spin.components, len(self.fields.m)), dtype=complex)
        for row, component in zip(coefficients, given, strict=False):
            row[:] = component.coefficients
        return self.backend.to_device(to_hartley(coefficients.ravel()))

    def field(self, vector: Array) -> Field:
        """The first component of a vector."""
        return self.fields.field(from_hartley(self.backend.to_host(vector[: len(self.fields.m)])))

    def spin_field(self, vector: Array) -> SpinField:
        return self.spin_field_on_host(self.backend.to_host(vector))

    def spin_field_on_host(self, vector: np.ndarray) -> SpinField:
        return SpinField(tuple(map(self.fields.field, from_hartley(self.by_component(vector)))))

    def on_grid(self, vector: Array) -> Array:
        """Values on the FFT grid, (..., component, points)."""
        return self.field_fft.real_to_grid(self.by_component(vector))

    def from_grid(self, values: Array) -> Array:
        """The inverse of `on_grid`."""
        hartley = self.field_fft.real_from_grid(values)
        return hartley.reshape((*values.shape[:-2], self.spin.components * len(self.fields.m)))

    def on_orbital_grid(self, vector: Array) -> Array:
        """All of a potential that the orbitals' plane waves feel, (..., component, points)."""
        values = self.product_fft.real_to_grid(picked(self.by_component(vector), self.products))
        return self.xp.ascontiguousarray(values)

    def from_orbital_grid(self, values: Array) -> Array:
        """The vector of products of orbitals, (component, points)."""
        found = self.product_fft.real_from_grid(values)
        return placed(self.xp, found, self.products, len(self.fields.m)).ravel()

    def pair(self, left: Array, right: Array) -> float:
        """The integral over the cell of the product of two vectors' fields."""
        return self.system.cell.volume * float(left @ right)
