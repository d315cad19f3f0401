"""H as a sum: a local potential, the one-body terms of the basis, and any exchange."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sable_hpc.basis.grid import from_hartley
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.exchange import CompressedExchange
from sable_hpc.terms.kinetic import Kinetic
from sable_hpc.terms.projectors import Projectors
from sable_hpc.terms.term import Action, Blocks, Operator

EVERY_K = slice(None)


def one_body_terms(basis: PlaneWaveBasis) -> Sequence[Kinetic | Projectors]:
    """The terms that every model has in full."""
    if not basis.system.atoms:
        return [Kinetic(basis)]
    return [Kinetic(basis), basis.kept("projectors", lambda: Projectors(basis))]


class LocalPotential:
    """Multiplication by a real field: by its matrix where that is cheaper, and else by FFT."""

    def __init__(self, basis: PlaneWaveBasis, vector: Array) -> None:
        self.basis = basis
        self._coefficients = from_hartley(basis.spin_signs @ basis.by_channel(vector))
        self._by_matrix = not basis.matrix_free and basis.size**2 < 80 * basis.orbital_fft.points
        if self._by_matrix:
            # Between the waves cos Gx + sin Gx the matrix is real, which halves the work.
            matrix = self._coefficients[:, basis.low_block(basis.size)[1]].swapaxes(1, 2)
            self._factors = (matrix.real + matrix.imag[:, :, ::-1]) / 2
        else:
            self._factors = basis.spin_signs @ basis.on_grid(vector)

    def _of(self, by_spin: Array, ks: Blocks) -> Array:
        return by_spin[:1] if self.basis.channels == 1 else by_spin[self.basis.k.spin[ks]]

    @cached_property
    def _single_factors(self) -> Array:
        return self._factors if self._by_matrix else self._factors.astype(np.complex64)

    def action(self, ks: Blocks, single: bool = False) -> Action:
        """In `single` precision the transforms take half the time."""
        basis, factors = self.basis, self._of(self._single_factors if single else self._factors, ks)

        def by_matrix(orbitals: Array) -> Array:
            mixed = orbitals - 1j * orbitals[..., ::-1]
            parts = basis.xp.stack([mixed.real, mixed.imag])
            if basis.channels > 1:
                parts = parts @ factors
            else:
                parts = (parts.reshape(parts.size // basis.size, basis.size) @ factors[0]).reshape(
                    parts.shape
                )
            mixed.real, mixed.imag = parts[0] - parts[1][..., ::-1], parts[1] + parts[0][..., ::-1]
            return mixed

        def by_transforms(orbitals: Array) -> Array:
            def some(bands: slice) -> Array:
                values = basis.orbital_fft.to_grid(
                    orbitals[:, bands].astype(np.complex64) if single else orbitals[:, bands]
                )
                values *= factors[:, None]
                return basis.orbital_fft.from_grid(values).astype(complex, copy=False)

            blocks = basis.backend.blocks(
                orbitals.shape[1], 16 * len(orbitals) * factors.shape[1] // (1 + single), shared=False
            )
            result = (
                some(blocks[0]) if len(blocks) == 1 else basis.xp.concatenate(list(map(some, blocks)), axis=1)
            )
            if basis.mask is not None:
                result *= basis.mask[ks][:, None]
            return result

        return by_matrix if self._by_matrix else by_transforms

    def matrices(self, count: int, ks: Blocks) -> Array:
        return self._of(self._coefficients[:, self.basis.low_block(count)[1]], ks)


class Hamiltonian:
    def __init__(
        self, basis: PlaneWaveBasis, potential: Array, exchange: CompressedExchange | None = None
    ) -> None:
        self.basis, self.potential, self.exchange = basis, potential, exchange
        self._operators: list[Operator] = [*one_body_terms(basis), *([] if exchange is None else [exchange])]

    @cached_property
    def _local(self) -> LocalPotential:
        return LocalPotential(self.basis, self.potential)

    def action(self, ks: slice = EVERY_K, single: bool = False) -> Action:
        """H on orbitals (k, band, G) that belong to the local blocks `ks`."""
        local, others = (
            self._local.action(ks, single),
            [operator.action(ks, single) for operator in self._operators],
        )

        def apply(orbitals: Array) -> Array:
            self.basis.applications.add(orbitals.shape[0] * orbitals.shape[1])
            result = local(orbitals)
            for action in others:
                result += action(orbitals)
            return result

        return apply

    def apply(self, orbitals: Array) -> Array:
        """H on orbitals of all local blocks."""
        backend = self.basis.backend
        blocks = backend.blocks(len(orbitals), 16 * orbitals.shape[1] * self.basis.orbital_fft.points)
        return backend.join(lambda ks: self.action(ks)(orbitals[ks]), blocks)

    def matrices(self, count: int, ks: Blocks) -> Array:
        """H between the `count` lowest plane waves, (k, count, count). Those past the cut lie far above."""
        basis, waves = self.basis, self.basis.low_block(count)[0]
        result = sum(
            (operator.matrices(waves, ks) for operator in self._operators), self._local.matrices(count, ks)
        )
        if basis.mask is None:
            return result
        inside = basis.mask[ks][:, waves][:, None, :]
        return result * inside * inside.swapaxes(1, 2) + 10 * self.size * ~inside * basis.xp.eye(count)

    def diagonal(self, ks: slice) -> Array:
        """The diagonal of the kinetic and local parts, (k, G), for a potential of one spin."""
        return self.basis.kinetic[ks] + self.potential[self.basis.fields.origin]

    @cached_property
    def size(self) -> float:
        """A bound on the local part's norm, which sets the scale of round-off."""
        return self.basis.e_cut + float(self.basis.xp.abs(self.potential).sum())
