"""A local potential as an operator on the orbitals' plane waves."""

from functools import cached_property

import numpy as np

from sable_hpc.basis.coarse_grid import CoarseGrid
from sable_hpc.basis.grid import from_hartley
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array, in_single
from sable_hpc.terms.term import Action, Blocks


class LocalPotential:
    """Multiplication by a real field: by its matrix where that is cheaper, and else by FFT."""

    def __init__(self, basis: PlaneWaveBasis, vector: Array) -> None:
        self.basis = basis
        self._coefficients = from_hartley(basis.spin.potentials(basis.by_component(vector)))
        self._by_matrix = not basis.matrix_free and basis.size**2 < 80 * basis.orbital_fft.points
        if self._by_matrix:
            # Between the waves cos Gx + sin Gx the matrix is real, which halves the work.
            matrix = self._coefficients[:, basis.low_block(basis.size)[1]].swapaxes(1, 2)
            self._factors = (matrix.real + matrix.imag[:, :, ::-1]) / 2
        else:
            self._factors = basis.spin.potentials(basis.on_orbital_grid(vector))

    def _of(self, by_spin: Array, ks: Blocks) -> Array:
        return by_spin[:1] if self.basis.spin.components == 1 else by_spin[self.basis.k.spin[ks]]

    @cached_property
    def _single_factors(self) -> Array:
        return self._factors if self._by_matrix else self._factors.astype(np.complex64)

    @cached_property
    def _coarse_factors(self) -> Array:
        grid = CoarseGrid.of(self.basis)
        return grid.field_fft.to_grid(in_single(self._coefficients[:, grid.components]))

    def action(self, ks: Blocks, single: bool = False, coarse: bool = False) -> Action:
        """`single` precision halves the time of the transforms, and the `coarse` grid does so again."""
        basis = self.basis
        if coarse:
            fft, factors = CoarseGrid.of(basis).orbital_fft, self._of(self._coarse_factors, ks)
        else:
            fft, factors = basis.orbital_fft, self._of(self._single_factors if single else self._factors, ks)

        def by_matrix(orbitals: Array) -> Array:
            mixed = orbitals - 1j * orbitals[..., ::-1]
            parts = basis.xp.stack([mixed.real, mixed.imag])
            if basis.spin.components > 1:
                parts = parts @ factors
            else:
                parts = (parts.reshape(parts.size // basis.size, basis.size) @ factors[0]).reshape(
                    parts.shape
                )
            mixed.real, mixed.imag = parts[0] - parts[1][..., ::-1], parts[1] + parts[0][..., ::-1]
            return mixed

        def by_transforms(orbitals: Array) -> Array:
            def some(bands: slice) -> Array:
                values = fft.to_grid(in_single(orbitals[:, bands]) if single else orbitals[:, bands])
                values *= factors[:, None]
                return fft.from_grid(values).astype(orbitals.dtype, copy=False)

            blocks = basis.backend.blocks(
                orbitals.shape[1], 16 * len(orbitals) * factors.shape[1] // (1 + single), shared=False
            )
            parts = basis.backend.map(some, blocks)
            result = parts[0] if len(parts) == 1 else basis.xp.concatenate(parts, axis=1)
            if basis.mask is not None:
                result *= basis.mask[ks][:, None]
            return result

        return by_matrix if self._by_matrix else by_transforms

    def matrices(self, count: int, ks: Blocks) -> Array:
        return self._of(self._coefficients[:, self.basis.low_block(count)[1]], ks)
