"""The discretisation of a system. The backend and the communicator ride on it."""

import copy
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np

from sable_hpc.basis import sizes
from sable_hpc.basis.field import Field, FieldSpace
from sable_hpc.basis.grid import fast_length, from_hartley, smallest_grid, to_hartley, transform
from sable_hpc.basis.kpoints import KPoints, mesh_indices, time_reversal_partners
from sable_hpc.errors import InputError, integer, number
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.system import System
from sable_hpc.runtime.backend import Array, Backend, Tally, select_backend
from sable_hpc.runtime.comm import Communicator, as_communicator


def _sphere(cell: Lattice, radius: float) -> np.ndarray:
    reach = sizes.index_reach(cell, radius).astype(int)
    box = np.indices(2 * reach + 1).reshape(cell.dimension, -1).T - reach
    return box[((box @ cell.reciprocal) ** 2).sum(axis=1) <= radius**2 * (1 + 1e-12)]


def _differences(m: np.ndarray) -> np.ndarray:
    """All m - m', in lexicographic order: where the set's autocorrelation is not zero."""
    shape = tuple(fast_length(4 * int(reach) + 1) for reach in np.abs(m).max(axis=0))
    indicator = np.zeros(shape)
    indicator[tuple(m.T)] = 1
    pairs = np.fft.ifftn(np.abs(np.fft.fftn(indicator)) ** 2).real
    return np.argwhere(np.fft.fftshift(pairs) > 0.5) - np.array(shape) // 2


def _mesh_counts(system: System, n_bvk: Any) -> tuple[int, ...]:
    if np.ndim(n_bvk) == 0:
        count = integer("n_bvk", n_bvk, least=1)
        return tuple(count if periodic else 1 for periodic in system.periodic)
    counts = tuple(integer("n_bvk", n, least=1) for n in n_bvk)
    if len(counts) != system.dimension:
        raise InputError(f"n_bvk must be one number, or one for each of {system.dimension} direction(s)")
    if any(n > 1 and not periodic for n, periodic in zip(counts, system.periodic, strict=True)):
        raise InputError("n_bvk must be 1 along a direction that is not periodic")
    return counts


class PlaneWaveBasis:
    """Plane waves with |G| ≤ g_cut·|b1|, or |G|²/2 ≤ e_cut, at each k of an `n_bvk` mesh.

    `matrix_free` overrides the choice by size between dense matrices and FFT-only operators.
    `comm` is an mpi4py communicator whose ranks share the k-points; solvers are then collective.
    """

    def __init__(
        self,
        system: System,
        *,
        n_bvk: int | Sequence[int] = 1,
        g_cut: float | None = None,
        e_cut: float | None = None,
        matrix_free: bool | None = None,
        backend: str | Backend = "auto",
        comm: Any = None,
    ) -> None:
        if (g_cut is None) == (e_cut is None):
            raise InputError("give exactly one of g_cut and e_cut")
        self.system, cell = system, system.cell
        unit = float(np.linalg.norm(cell.reciprocal[0]))
        key = "g_cut" if e_cut is None else "e_cut"
        given = number(key, g_cut if e_cut is None else e_cut, above=0)
        self.g_cut = given if e_cut is None else math.sqrt(2 * given) / unit
        self.e_cut = (self.g_cut * unit) ** 2 / 2
        self.n_bvk = _mesh_counts(system, n_bvk)
        sizes.check_limits(cell, self.g_cut * unit, self.n_bvk, key)

        self.m = _sphere(cell, self.g_cut * unit)
        self.size, self.occupied = len(self.m), system.electrons // 2
        if self.size <= self.occupied:
            raise InputError(
                f"electrons = {system.electrons} needs {self.occupied} bands and one more for the gap, "
                f"but {key} = {given:g} gives only {self.size} plane wave(s): raise {key}"
            )
        large = self.size > sizes.DENSE_PLANE_WAVES[cell.dimension]
        self.matrix_free = large if matrix_free is None else bool(matrix_free)
        self.band_count = sizes.band_count(self.occupied, cell.dimension, self.size)
        self.fields = FieldSpace(cell, _differences(self.m), system.gamma)
        self.grid_shape = smallest_grid(self.fields.m)
        self.k_fractional = mesh_indices(self.n_bvk) / np.array(self.n_bvk)

        self.comm = as_communicator(comm)
        self.backend = select_backend(backend, self.comm)
        self.xp = self.backend.xp
        self.k = KPoints(self.k_fractional, time_reversal_partners(self.n_bvk), self.backend, self.comm)
        self.orbital_fft = transform(self.backend, self.m, self.grid_shape)
        self.field_fft = transform(self.backend, self.fields.m, self.grid_shape)
        self.applications = Tally()  # of a Hamiltonian to one orbital, on this rank
        self._low_blocks: dict[int, tuple[Array, Array]] = {}

    @property
    def k_points(self) -> np.ndarray:
        """The Cartesian k of the whole mesh, (N, d), in the order of every result's arrays."""
        return self.k_fractional @ self.system.cell.reciprocal

    @cached_property
    def v_ext(self) -> Field:
        terms = (term.coefficients(self.system, self.fields.m) for term in self.system.potential)
        return self.fields.field(sum(terms, np.zeros(len(self.fields.m))))

    def hartree_potential(self, density: Field) -> Field:
        return self.fields.field(self.system.interaction(self.fields.g_squared) * density.coefficients)

    def check_memory(self, ranks: int | None = None) -> None:
        """Refuse a calculation that will not fit, with its k-points on `ranks`; by default on all."""
        counts = self.size, len(self.fields.m), self.orbital_fft.points, len(self.k_fractional)
        size = sizes.Size(
            *counts, -(-self.k.count // (ranks or self.comm.size)), self.band_count, not self.matrix_free
        )
        device = self.backend.device_bytes()
        if device is None:
            size.check_fits(sizes.host_bytes() / self.comm.node_size, "this machine")
        else:
            size.check_fits(device, "the GPU")

    def with_k(self, k: KPoints) -> "PlaneWaveBasis":
        """The same plane waves, solved for at other k-points or on other ranks."""
        other = copy.copy(self)
        other.k, other.comm = k, k.comm
        other.__dict__.pop("kinetic", None)
        return other

    def on(self, comm: Communicator) -> "PlaneWaveBasis":
        return self.with_k(KPoints(self.k_fractional, time_reversal_partners(self.n_bvk), self.backend, comm))

    def at(self, fractional: np.ndarray) -> "PlaneWaveBasis":
        """At the given k-points, every one solved for."""
        return self.with_k(KPoints(fractional, None, self.backend, self.comm))

    def working(self) -> AbstractContextManager[None]:
        """The context in which solvers run: it selects the device and divides the cores."""
        return self.backend.sharing_cores(self.k.count // self.comm.size)

    @cached_property
    def kinetic(self) -> Array:
        """|k + G|² / 2, of shape (local k, G)."""
        momenta = (self.k.fractional[:, None, :] + self.m) @ self.system.cell.reciprocal
        return self.backend.to_device(0.5 * (momenta**2).sum(axis=2))

    @cached_property
    def g_squared(self) -> Array:
        """|G|² of the field components."""
        return self.backend.to_device(self.fields.g_squared)

    def difference_index(self, waves: np.ndarray) -> Array:
        """For the plane waves `waves`, the matrix of field indices of G - G'."""
        shape, m = self.fields.exact_shape, self.m[waves]
        strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
        keys = m @ strides
        return self.backend.to_device(np.searchsorted(self.fields.m @ strides, keys[:, None] - keys))

    @cached_property
    def shell_energies(self) -> np.ndarray:
        """|G|² / 2 of the plane waves, in basis order, on the host."""
        return 0.5 * ((self.m @ self.system.cell.reciprocal) ** 2).sum(axis=1)

    def low_block(self, count: int) -> tuple[Array, Array]:
        """The `count` plane waves of least |G|, in basis order, and their difference index."""
        if count not in self._low_blocks:
            waves = np.sort(np.argsort(self.shell_energies, kind="stable")[:count])
            self._low_blocks[count] = self.backend.to_device(waves), self.difference_index(waves)
        return self._low_blocks[count]

    def vector(self, field: Field) -> Array:
        """A field as the solvers' real vector on the backend."""
        return self.backend.to_device(to_hartley(field.coefficients))

    def on_grid(self, vector: Array) -> Array:
        """The values of a solver's field on the FFT grid."""
        return self.field_fft.to_grid(from_hartley(vector)).real

    def from_grid(self, values: Array) -> Array:
        return to_hartley(self.field_fft.from_grid(values))

    def pair(self, left: Array, right: Array) -> float:
        """The integral over the cell of the product of two solver's fields."""
        return self.system.cell.volume * float(left @ right)

    def field(self, vector: Array) -> Field:
        return self.fields.field(from_hartley(self.backend.to_host(vector)))

    def __repr__(self) -> str:
        mesh = "×".join(map(str, self.n_bvk))
        return f"PlaneWaveBasis({self.size} plane waves, {mesh} k-points, {self.backend.name})"
