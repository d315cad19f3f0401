"""A local potential as an operator on the orbitals' plane waves."""

from functools import cached_property, partial
from operator import imul

import numpy as np

from sable_hpc.basis.coarse_grid import CoarseGrid
from sable_hpc.basis.grid import Transform, from_hartley
from sable_hpc.basis.line_matrices import LineMatrices, in_columns
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spin import Multiplier
from sable_hpc.runtime.backend import Array, in_single
from sable_hpc.terms.term import Action, Blocks

_SMALL_BYTES = 2**23


class LocalPotential:
    """Multiplication by a real field: by its whole matrix, by those of the grid's lines, or by FFT."""

    def __init__(self, basis: PlaneWaveBasis, vector: Array) -> None:
        self.basis = basis
        self._vector = vector
        self._fields = basis.spin.potentials(basis.by_component(vector))
        self._is_matrix = not basis.matrix_free and basis.size**2 < 80 * basis.orbital_fft.points

    @cached_property
    def _coefficients(self) -> Array:
        return from_hartley(self._fields)

    @cached_property
    def _factors(self) -> Array:
        basis = self.basis
        if not self._is_matrix:
            return basis.spin.potentials(basis.on_orbital_grid(self._vector))
        # Between the waves cos Gx + sin Gx the matrix is real, which halves the work.
        matrix = self._coefficients[:, basis.low_block(basis.size)[1]].swapaxes(1, 2)
        return (matrix.real + matrix.imag[:, :, ::-1]) / 2

    def _spins(self, ks: Blocks) -> Array:
        """Where they do not matter, a device is spared picking them out."""
        return self.basis.k.spin if self.basis.spin.channels == 1 else self.basis.k.spin[ks]

    @cached_property
    def _single_factors(self) -> Array:
        return self._factors.astype(np.complex64)

    @cached_property
    def _coarse_factors(self) -> Array:
        return CoarseGrid.of(self.basis).values(self._fields)

    def action(self, ks: Blocks, single: bool = False, coarse: bool = False) -> Action:
        """`single` precision halves the time of the transforms, and the `coarse` grid does so again."""
        basis = self.basis
        if self._is_matrix:
            return partial(self._by_matrix, self._spins(ks))
        fft = CoarseGrid.of(basis).orbital_fft if coarse else basis.orbital_fft
        lines = LineMatrices.of(basis, fft.shape)
        if lines is not None:
            product = partial(self._by_lines, lines, self._line_matrices(lines, single, coarse), ks)
        else:
            factors = self._coarse_factors if coarse else self._single_factors if single else self._factors
            product = partial(
                self._by_transforms, fft, basis.spin.multiplier(factors, self._spins(ks)), single
            )
        if basis.mask is None:
            return product
        inside = basis.mask[ks, None]
        return lambda orbitals: imul(product(orbitals), inside)

    def _by_matrix(self, spins: Array, orbitals: Array) -> Array:
        basis = self.basis
        mixed = orbitals - 1j * orbitals[..., ::-1]
        parts = basis.xp.stack([mixed.real, mixed.imag])
        if basis.spin.components > 1:
            parts = parts @ self._factors[spins]
        else:
            rows = parts.reshape(parts.size // basis.size, basis.size)
            parts = (rows @ self._factors[0]).reshape(parts.shape)
        mixed.real, mixed.imag = parts[0] - parts[1][..., ::-1], parts[1] + parts[0][..., ::-1]
        return mixed

    def _by_transforms(self, fft: Transform, multiply: Multiplier, single: bool, orbitals: Array) -> Array:
        backend = self.basis.backend

        def product(some: Array) -> Array:
            result = fft.from_grid(multiply(fft.to_grid(in_single(some) if single else some)))
            return result if result.dtype == some.dtype else result.astype(some.dtype)

        band_bytes = 16 * len(orbitals) * fft.points // (1 + single)
        blocks = backend.blocks(orbitals.shape[1], band_bytes, shared=False)
        if len(blocks) == 1:
            return product(orbitals)
        return backend.xp.concatenate(backend.map(lambda bands: product(orbitals[:, bands]), blocks), axis=1)

    def _line_matrices(self, lines: LineMatrices, single: bool, coarse: bool) -> list[Array]:
        """Of each spin. Only the last potential's are kept, and large ones only for other blocks."""
        kept: dict[tuple[bool, bool], tuple[Array, list[Array]]] = self.basis.cached("line matrices", dict)
        owner, matrices = kept.get((single, coarse), (None, []))
        if owner is not self._vector:
            values = self._coarse_factors.real if coarse else self._factors
            by_spin = np.ascontiguousarray(values, dtype=np.float32 if single else float)
            matrices = [lines.of_field(each) for each in by_spin]
            if len(self.basis.k) > 1 or matrices[0].nbytes < _SMALL_BYTES:
                kept[single, coarse] = self._vector, matrices
        return matrices

    def _by_lines(self, lines: LineMatrices, matrices: list[Array], ks: Blocks, orbitals: Array) -> Array:
        basis = self.basis
        rows = orbitals.reshape(-1, len(basis.m))
        result = np.empty_like(rows)
        first_down = (
            len(rows) if len(matrices) == 1 else orbitals.shape[1] * int((basis.k.spin[ks] == 0).sum())
        )
        places = [(matrices[0], some) for some in in_columns(0, first_down)]
        places += [(matrices[-1], some) for some in in_columns(first_down, len(rows))]

        def multiply(place: tuple[Array, slice]) -> None:
            own, some = place
            result[some] = lines.apply(own, rows[some])

        basis.backend.map(multiply, places)
        return result.reshape(orbitals.shape)

    def matrices(self, count: int, ks: Blocks) -> Array:
        basis = self.basis
        waves, differences = basis.low_block(count)
        parts = basis.cached(("parts", count), lambda: 1 * (waves >= len(basis.m)))
        return basis.spin.matrices(self._coefficients[:, differences], self._spins(ks), parts)
