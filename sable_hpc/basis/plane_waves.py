"""The discretisation of a system. The backend and the communicator ride on it."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from sable_hpc.basis import sizes, waves
from sable_hpc.basis.atom_blocks import species_of
from sable_hpc.basis.field import Field, FieldSpace
from sable_hpc.basis.grid import smallest_grid, transform
from sable_hpc.basis.kpoints import KPoints
from sable_hpc.basis.mesh import Mesh, folded
from sable_hpc.basis.settings import Settings
from sable_hpc.basis.spin import Spin
from sable_hpc.basis.spinors import spin_of
from sable_hpc.basis.symmetry import SpaceGroup
from sable_hpc.basis.vectors import FieldVectors
from sable_hpc.errors import InputError, integer, number
from sable_hpc.model.one_centre import Spheres
from sable_hpc.model.pseudopotential import Pseudopotential
from sable_hpc.model.system import System
from sable_hpc.runtime.backend import Array, Backend, Tally, select_backend
from sable_hpc.runtime.comm import Communicator, as_communicator

Value = TypeVar("Value")

EXACT_SYMMETRY = 1e-10  # the relative change of a field under an operation that round-off explains


def _even_mesh(system: System, n_bvk: Any, shift: Any) -> tuple[tuple[int, ...], tuple[bool, ...]]:
    periodic = np.array(system.periodic)
    if np.ndim(n_bvk) == 0:
        n_bvk = np.where(periodic, integer("n_bvk", n_bvk, least=1), 1)
    counts = tuple(integer("n_bvk", n, least=1) for n in n_bvk)
    if len(counts) != system.dimension:
        raise InputError(f"n_bvk must be one number, or one for each of {system.dimension} direction(s)")
    flags = periodic & shift if isinstance(shift, bool | np.bool_) else np.array(shift)
    if flags.dtype != bool or flags.shape != periodic.shape:
        raise InputError(f"shift must be true or false, or that for each of {system.dimension} direction(s)")
    if (((np.array(counts) > 1) | flags) & ~periodic).any():
        raise InputError("n_bvk must be 1, and not shifted, along a direction that is not periodic")
    return counts, tuple(flags.tolist())


class PlaneWaveBasis(FieldVectors):
    """Plane waves at each k-point of a mesh.

    With atoms the cut is |k + G|² / 2 ≤ e_cut, and results hold the irreducible k-points. Without
    them it is |G|² / 2 ≤ e_cut at every k, and results hold the whole mesh.

    Args:
        system: What is to be solved.
        n_bvk: k-points: one number, or one per direction.
        g_cut: The cut-off in units of |b1|; or
        e_cut: in hartree.
        density_cut: With atoms, fields have |G|² / 2 up to this; by default 4 e_cut.
        shift: Moves the mesh by half a step: one flag, or one per direction.
        symmetry: Whether to use the space group of the atoms, which changes no number.
        matrix_free: Overrides the choice by size between dense matrices and FFT-only operators.
        backend: "numpy", "cupy", or "auto", which takes a GPU if one works and the basis is large enough.
        comm: An mpi4py communicator whose ranks share the k-points, or a large cell's plane waves.
            Solvers are then collective.

    Attributes:
        m (np.ndarray): The integers (G, d) of the orbitals' plane waves.
        k_fractional (np.ndarray): The k of a result's arrays, (k, d), in units of the reciprocal vectors.
        k_weights (np.ndarray): Their weights, (k,), which sum to 1.
    """

    def __init__(
        self,
        system: System,
        *,
        n_bvk: int | Sequence[int] = 1,
        g_cut: float | None = None,
        e_cut: float | None = None,
        density_cut: float | None = None,
        shift: bool | Sequence[bool] = False,
        symmetry: bool | None = None,
        matrix_free: bool | None = None,
        backend: str | Backend = "auto",
        comm: Any = None,
        _mesh: Mesh | None = None,
        _group: SpaceGroup | None = None,
    ) -> None:
        if (g_cut is None) == (e_cut is None):
            raise InputError("give exactly one of g_cut and e_cut")
        self.system, cell = system, system.cell
        unit = float(np.linalg.norm(cell.reciprocal[0]))
        self.cutoff_key = "g_cut" if e_cut is None else "e_cut"
        given = number(self.cutoff_key, g_cut if e_cut is None else e_cut, above=0)
        self.g_cut = given if e_cut is None else math.sqrt(2 * given) / unit
        self.e_cut = (given * unit) ** 2 / 2 if e_cut is None else given
        self.n_bvk, self.shift = _even_mesh(system, n_bvk, shift)
        sizes.check_limits(cell, self.g_cut * unit, self.n_bvk, self.cutoff_key)
        self.occupied = math.ceil(max(system.bands_filled))
        self.settings = Settings.of(system, self.occupied)
        self.comm = as_communicator(comm)
        self.backend = select_backend(backend, self.comm)
        radius, parts = self.g_cut * unit, 1 + system.has_spinors
        sizes.check_orbitals_fit(
            cell, radius, self.occupied * parts, self.comm.size, *self.backend.memory(self.comm)
        )
        self.applications = Tally()  # of a Hamiltonian to one orbital, on this rank
        self.mesh, self.group = (
            _mesh or Mesh.even(self.n_bvk, self.shift),
            SpaceGroup.trivial(system.non_collinear),
        )
        if system.atoms:
            self._prepare_crystal(density_cut, matrix_free)
            self._find_symmetry(symmetry is not False, _mesh is None, _group)
        else:
            self._prepare_model(density_cut, symmetry, matrix_free)
        self.settings = replace(self.settings, spares_transforms=self.matrix_free and system.dimension == 3)
        # Each rank's share of the occupied orbitals, at about so many irreducible k-points.
        points = len(self.mesh.points)
        orbitals = math.ceil(points / (2 * len(self.group.point_group))) * sum(system.bands_filled) * parts
        self.backend = self.backend.suited(
            orbitals * sizes.plane_waves(cell, radius) / self.comm.size,
            self.matrix_free * points * self.occupied,
        )
        self.xp, self.spin = self.backend.xp, spin_of(system, self.backend)
        self.spheres: Spheres | None = None
        self._cache_of_fields: dict[Any, Any] = {}
        self._make_grids()
        self._settle(self._blocks(self.mesh))

    def _prepare_model(
        self, density_cut: float | None, symmetry: bool | None, matrix_free: bool | None
    ) -> None:
        if density_cut is not None or symmetry:
            raise InputError(f"{'symmetry' if symmetry else 'density_cut'} needs a system with atoms")
        cell = self.system.cell
        self.m, self.density_cut = waves.sphere(cell, math.sqrt(2 * self.e_cut)), 4 * self.e_cut
        large = len(self.m) > sizes.DENSE_PLANE_WAVES[cell.dimension]
        self.matrix_free = large if matrix_free is None else bool(matrix_free)
        self.fields = FieldSpace(cell, waves.differences(self.m), self.system.gamma)

    def _prepare_crystal(self, density_cut: float | None, matrix_free: bool | None) -> None:
        if matrix_free is not None and not matrix_free:
            raise InputError("matrix_free = false is for systems without atoms")
        cell, least = self.system.cell, 4 * self.e_cut
        self.matrix_free = True
        self.density_cut = least if density_cut is None else number("density_cut", density_cut, above=0)
        if self.density_cut < least * (1 - 1e-9):
            raise InputError(
                f"density_cut must be at least 4 e_cut = {least:g}, to hold the orbitals' density"
            )
        sizes.check_limits(cell, math.sqrt(self.density_cut / 2), self.n_bvk, "density_cut")
        self.fields = FieldSpace(cell, waves.sphere(cell, math.sqrt(2 * self.density_cut)), self.system.gamma)

    def _make_grids(self) -> None:
        """The orbitals' grid holds their products. The fields' is finer if their cut-off is higher."""
        m = self.fields.m
        self.field_fft = self.product_fft = transform(self.backend, m, smallest_grid(m))
        self.products = slice(None)
        if self.density_cut > 4 * self.e_cut * (1 + 1e-9):
            places = np.flatnonzero(waves.within(self.fields.g_squared / 2, 4 * self.e_cut))
            self.products = self.backend.to_device(places)
            self.product_fft = transform(self.backend, m[places], smallest_grid(m[places]))
        self.grid_shape = self.product_fft.shape

    def _find_symmetry(self, wanted: bool, complete: bool, known: SpaceGroup | None) -> None:
        """The mesh is completed even if the group is not to be used, so that both ways give one answer."""
        group = known or SpaceGroup.of(self.system)
        if self.system.potential and known is None:
            scale = self.v_ext.norm("X")
            group = group.keeping(group.asymmetry(self.added_potential, scale) <= EXACT_SYMMETRY)
        if complete:  # by the rotations that keep the unshifted mesh, so that a mesh through Γ stays as it is
            centred = Mesh.even(self.n_bvk, (False,) * 3)
            self.mesh = self.mesh.completed(np.array([r for r in group.on_k if centred.is_kept_by(r)]))
        if wanted:
            self.group = self._keeping_mesh(group, self.mesh)

    @staticmethod
    def _keeping_mesh(group: SpaceGroup, mesh: Mesh) -> SpaceGroup:
        kept = {rotation.tobytes() for rotation in group.on_k if mesh.is_kept_by(rotation)}
        return group.keeping([rotation.tobytes() in kept for rotation in group.signed_rotations])

    def _blocks(self, mesh: Mesh) -> KPoints:
        partners = None if self.settings.cut_follows_k else mesh.mirror_images()
        if self.settings.cut_follows_k:
            mesh = mesh.reduced(self.group.on_k, self.system.cell)
        return KPoints(mesh.points, mesh.weights, partners, self.spin, self.backend, self.comm)

    def _settle(self, k: KPoints) -> None:
        """Set all that depends on the k-points or on the ranks."""
        if k.in_teams != (self.settings.has_large_blocks and k.comm.size >= 2 * k.count):
            k = k.on(k.comm, not k.in_teams)
        self.k, self.comm, self.k_fractional, self.k_weights = k, k.comm, k.points, k.point_weights
        self._cache: dict[Any, Any] = {}
        if self.settings.cut_follows_k:
            self.m, self.fewest_waves = waves.union_of_spheres(self.system.cell, self.e_cut, k.points)
            self.fewest_waves *= self.spin.parts
        else:
            self.fewest_waves = int(waves.within(self.shell_energies, self.e_cut).sum())
        if self.fewest_waves <= self.occupied:
            raise InputError(
                f"electrons = {self.system.electrons} needs {self.occupied} bands and one more for the gap, "
                f"but {self.cutoff_key} = {getattr(self, self.cutoff_key):g} gives only {self.fewest_waves} "
                f"plane wave(s): raise {self.cutoff_key}"
            )
        self.size = self.spin.parts * len(self.m)  # coefficients of an orbital
        self.band_count = self.settings.band_count(self.occupied, self.fewest_waves)
        self.orbital_fft = self.spin.transform(transform(self.backend, self.m, self.grid_shape))

    def _copy(self, **attributes: Any) -> "PlaneWaveBasis":
        other = object.__new__(PlaneWaveBasis)
        other.__dict__.update(self.__dict__ | attributes)
        # All that is derived is made anew, but for the external potential, which nothing here changes.
        for name in set(other.__dict__) - {"v_ext", "added_potential"}:
            if isinstance(getattr(PlaneWaveBasis, name, None), cached_property):
                del other.__dict__[name]
        return other

    def _changed(self, k: KPoints | None = None, **attributes: Any) -> "PlaneWaveBasis":
        other = self._copy(**attributes)
        other._settle(other._blocks(other.mesh) if k is None else k)
        return other

    def on(self, comm: Communicator) -> "PlaneWaveBasis":
        """The same basis, shared among other ranks."""
        return self if comm is self.comm else self._changed(self.k.on(comm))

    def at(self, points: np.ndarray, weights: np.ndarray | None = None) -> "PlaneWaveBasis":
        """At the given k-points (n, d), every one solved for."""
        weights = np.full(len(points), 1 / len(points)) if weights is None else weights
        return self._changed(KPoints(points, weights, None, self.spin, self.backend, self.comm))

    def moved(self, step: np.ndarray) -> "PlaneWaveBasis":
        """With every k moved by a tiny `step`, but the same plane waves, for a derivative by k."""
        points = self.k.points + step
        k = KPoints(points, self.k_weights, None, self.spin, self.backend, self.comm, self.k.in_teams)
        other = self._copy(k=k, k_fractional=points, _cache={})
        other.__dict__["mask"] = self.mask
        return other

    def in_first_zone(self, points: np.ndarray) -> np.ndarray:
        """The images of k-points (n, d) that the plane waves are centred on."""
        if self.settings.cut_follows_k:
            return folded(points, self.system.cell)
        return points - np.ceil(points - 0.5) * (np.abs(points) > 0.5)

    def with_group(self, group: SpaceGroup) -> "PlaneWaveBasis":
        """With the mesh reduced by a subgroup only."""
        if group is self.group:
            return self
        key = group.rotations.tobytes(), group.translations.tobytes(), group.signed_rotations.tobytes()
        return self.cached(key, lambda: self._changed(group=group))

    def with_symmetry_of(
        self, fields: Sequence[Field], tolerance: float = EXACT_SYMMETRY
    ) -> tuple["PlaneWaveBasis", np.ndarray]:
        """With only the operations that change no field by more than `tolerance`; and each one's change."""
        if len(self.group) == 1:
            return self, np.zeros(1)
        scale = fields[0].norm("X")
        parts: Sequence[Any] = [fields[0], fields[1:]] if len(fields) == 4 else fields
        changes = np.max([self.group.asymmetry(each, scale) for each in parts], axis=0)
        return self.with_group(self.group.keeping(changes <= tolerance)), changes

    def with_one_potential(self) -> "PlaneWaveBasis":
        """With fields of one component: both spins share a potential, and only their total density counts."""
        if self.spin.components == 1:
            return self
        return self.cached("shared", lambda: self._changed(self.k, spin=self.spin.with_one_potential()))

    def with_unpaired(self, unpaired: float, moments: Sequence[float] | None = None) -> "PlaneWaveBasis":
        """With two spins and this moment; and with these to start from on the atoms."""
        system = self.system.with_unpaired(unpaired, moments)
        k = self.k if self.spin.blocks == 2 else None
        return self._changed(
            k, system=system, spin=Spin(self.backend, 2, 2), occupied=math.ceil(max(system.bands_filled))
        )

    def with_mesh(self, counts: tuple[int, ...]) -> "PlaneWaveBasis":
        """On another even mesh, with the same fields."""
        mesh = Mesh.even(counts, self.shift)
        mesh = mesh.completed(self.group.on_k) if self.settings.cut_follows_k else mesh
        return self._changed(mesh=mesh, n_bvk=counts)

    def with_lower_cut(self, e_cut: float) -> "PlaneWaveBasis":
        """With fewer plane waves in the orbitals, and the same fields."""
        m = self.m if self.settings.cut_follows_k else self.m[waves.within(self.shell_energies, e_cut)]
        return self._changed(self.k, m=m, e_cut=e_cut, g_cut=self.g_cut * math.sqrt(e_cut / self.e_cut))

    def with_coarse_grid(self) -> "PlaneWaveBasis":
        """With the orbitals on a grid that just holds them, on which their products are aliased."""
        images = np.unique(np.concatenate(self.m @ self.group.point_group), axis=0)
        return self._changed(self.k, grid_shape=smallest_grid(images))

    @cached_property
    def for_exchange(self) -> "PlaneWaveBasis":
        """Products of orbitals at two k-points reach a little further, so they get any finer grid."""
        finer = self.product_fft is not self.field_fft and self.grid_shape == self.product_fft.shape
        return self._changed(self.k, grid_shape=self.field_fft.shape) if finer else self

    def with_spheres(self, spheres: Spheres | None) -> "PlaneWaveBasis":
        """With PAW's one-centre terms frozen at these occupancies."""
        return self if spheres is self.spheres else self._changed(self.k, spheres=spheres)

    def cached(self, key: Any, make: Callable[[], Value], of_fields: bool = False) -> Value:
        """What `make` returns, made once for this basis; or once for all that have its fields."""
        cache = self._cache_of_fields if of_fields else self._cache
        if key not in cache:
            cache[key] = make()
        return cache[key]

    def forget(self) -> None:
        """Free what is cached. That refers back to the basis, and so would wait for the garbage collector."""
        self._cache.clear()

    @property
    def k_points(self) -> np.ndarray:
        """The Cartesian k of a result's arrays, (N, d), in 1/bohr. `k_weights` has their weights."""
        return self.k_fractional @ self.system.cell.reciprocal

    @cached_property
    def added_potential(self) -> Field:
        terms = (term.coefficients(self.system, self.fields.m) for term in self.system.potential)
        return self.fields.field(sum(terms, np.zeros(len(self.fields.m))))

    @cached_property
    def v_ext(self) -> Field:
        """The pseudopotentials' local part, and the terms of the system's `potential`."""
        if not self.system.atoms:
            return self.added_potential
        ions = self.system.atomic_sum(Pseudopotential.local_transform, self.fields.m)
        return self.added_potential + self.fields.field(ions)

    @cached_property
    def external(self) -> Array:
        """`v_ext` as a solver's vector."""
        return self.vector(self.v_ext)

    def hartree_potential(self, density: Field) -> Field:
        """w(G) ρ_G."""
        return self.fields.field(self.system.interaction(self.fields.g_squared) * density.coefficients)

    def check_memory(self, ranks: int | None = None) -> None:
        """Refuse a calculation that will not fit, with its k-points on `ranks`; by default on all."""
        self.size_on(ranks or self.comm.size).check_fits(self.backend, self.comm)

    def size_on(self, ranks: int) -> sizes.Size:
        system = self.system
        return sizes.Size(
            plane_waves=self.size,
            components=self.spin.components * len(self.fields.m),
            grid_points=self.orbital_fft.points,
            k_points=len(self.k.whole),
            local_k_points=-(-self.k.count // ranks),
            bands=self.band_count,
            projectors=sum(len(each.atoms) * each.width for each in species_of(system, system.has_spinors)),
            dense=not self.matrix_free,
            has_atoms=bool(system.atoms),
            has_large_blocks=self.settings.has_large_blocks,
            team=max(1, ranks // self.k.count),
            block_bytes=self.backend.block_bytes * self.backend.is_bound_by_launches,
        )

    @contextmanager
    def working(self) -> Iterator[None]:
        """Solvers run in this. It selects the device, holds BLAS to one thread, and guards the ranks."""
        with self.comm.guarded(), self.backend.working():
            yield

    @property
    def m_of_coefficients(self) -> np.ndarray:
        """`m`, once for each component of an orbital."""
        return np.tile(self.m, (self.spin.parts, 1))

    @cached_property
    def kinetic(self) -> Array:
        """|k + G|² / 2, of shape (local k, G)."""
        return self.backend.to_device(
            waves.kinetic_energies(self.system.cell, self.k.fractional, self.m_of_coefficients)
        )

    @cached_property
    def mask(self) -> Array | None:
        """Which G each local k admits, (local k, G); None if it admits all. Orbitals are zero elsewhere."""
        return waves.within(self.kinetic, self.e_cut) if self.settings.cut_follows_k else None

    @cached_property
    def shell_energies(self) -> np.ndarray:
        """|G|² / 2 of the plane waves, in basis order, on the host."""
        return 0.5 * ((self.m_of_coefficients @ self.system.cell.reciprocal) ** 2).sum(axis=1)

    @property
    def fermi_squared(self) -> float:
        """|G|² of the first wave that free electrons would leave empty; never 0."""
        return 2 * float(np.sort(self.shell_energies)[max(self.occupied, self.spin.parts)])

    def low_block(self, count: int) -> tuple[Array, Array]:
        """The `count` plane waves of least |G|, in basis order, and the field index of each G - G'."""

        def make() -> tuple[Array, Array]:
            low = np.sort(np.argsort(self.shell_energies, kind="stable")[:count])
            index = self.fields.index(self.m_of_coefficients[low, None] - self.m_of_coefficients[low])
            return self.backend.to_device(low), self.backend.to_device(index % len(self.fields.m))

        return self.cached(("low block", count), make)

    def __repr__(self) -> str:
        mesh = "×".join(map(str, self.n_bvk))
        return f"PlaneWaveBasis({len(self.m)} plane waves, {mesh} k-points, {self.backend.name})"
