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
        self._vector = vector
        self._fields = basis.spin.potentials(basis.by_component(vector))
        self._by_matrix = not basis.matrix_free and basis.size**2 < 80 * basis.orbital_fft.points

    @cached_property
    def _coefficients(self) -> Array:
        return from_hartley(self._fields)

    @cached_property
    def _factors(self) -> Array:
        basis = self.basis
        if not self._by_matrix:
            return basis.spin.potentials(basis.on_orbital_grid(self._vector))
        # Between the waves cos Gx + sin Gx the matrix is real, which halves the work.
        matrix = self._coefficients[:, basis.low_block(basis.size)[1]].swapaxes(1, 2)
        return (matrix.real + matrix.imag[:, :, ::-1]) / 2

    def _spins(self, ks: Blocks) -> Array:
        """Where they do not matter, a device is spared picking them out."""
        return self.basis.k.spin if self.basis.spin.channels == 1 else self.basis.k.spin[ks]

    @cached_property
    def _single_factors(self) -> Array:
        return self._factors if self._by_matrix else self._factors.astype(np.complex64)

    @cached_property
    def _coarse_factors(self) -> Array:
        return CoarseGrid.of(self.basis).values(self._fields)

    def action(self, ks: Blocks, single: bool = False, coarse: bool = False) -> Action:
        """`single` precision halves the time of the transforms, and the `coarse` grid does so again."""
        basis = self.basis
        if coarse:
            fft, factors = CoarseGrid.of(basis).orbital_fft, self._coarse_factors
        else:
            fft, factors = basis.orbital_fft, self._single_factors if single else self._factors
        spins = self._spins(ks)
        multiply = None if self._by_matrix else basis.spin.multiplier(factors, spins)

        def by_matrix(orbitals: Array) -> Array:
            mixed = orbitals - 1j * orbitals[..., ::-1]
            parts = basis.xp.stack([mixed.real, mixed.imag])
            if basis.spin.components > 1:
                parts = parts @ factors[spins]
            else:
                parts = (parts.reshape(parts.size // basis.size, basis.size) @ factors[0]).reshape(
                    parts.shape
                )
            mixed.real, mixed.imag = parts[0] - parts[1][..., ::-1], parts[1] + parts[0][..., ::-1]
            return mixed

        def by_transforms(orbitals: Array) -> Array:
            def some(bands: slice) -> Array:
                values = fft.to_grid(in_single(orbitals[:, bands]) if single else orbitals[:, bands])
                assert multiply is not None
                return fft.from_grid(multiply(values)).astype(orbitals.dtype, copy=False)

            blocks = basis.backend.blocks(
                orbitals.shape[1], 16 * len(orbitals) * fft.points // (1 + single), shared=False
            )
            parts = basis.backend.map(some, blocks)
            result = parts[0] if len(parts) == 1 else basis.xp.concatenate(parts, axis=1)
            if basis.mask is not None:
                result *= basis.mask[ks][:, None]
            return result

        return by_matrix if self._by_matrix else by_transforms

    def matrices(self, count: int, ks: Blocks) -> Array:
        basis = self.basis
        waves, differences = basis.low_block(count)
        parts = basis.cached(("parts", count), lambda: 1 * (waves >= len(basis.m)))
        return basis.spin.matrices(self._coefficients[:, differences], self._spins(ks), parts)
