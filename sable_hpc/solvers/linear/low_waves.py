"""An approximate inverse of H - λ: exact among the lowest plane waves, and diagonal above them."""

from operator import imul

import numpy as np

from sable_hpc.basis.layout import LargeLayout, Layout
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.projectors import Projectors
from sable_hpc.operators.hamiltonian import Hamiltonian
from sable_hpc.runtime.backend import Array, dagger, largest
from sable_hpc.terms.low_rank import LowRank
from sable_hpc.terms.term import Action

_LARGEST_PARTIAL = 300  # past this its eigh costs more than the iterations that it saves
_LARGEST_WITH_ATOMS = 120  # no affordable block resolves a pseudopotential, so the long waves will do
_KEPT_BYTES = 2**28


def _is_tiny(basis: PlaneWaveBasis, bands: int) -> bool:
    """Whether diagonalising afresh is cheaper than iterating."""
    return basis.fewest_waves <= max(40, 6 * bands)


def _order(hamiltonian: Hamiltonian, bands: int) -> int:
    """Enough plane waves that the potential is a weak perturbation of all the others."""
    basis = hamiltonian.basis
    if _is_tiny(basis, bands):
        return basis.size
    if basis.system.atoms:
        return min(basis.fewest_waves, max(4 * bands, _LARGEST_WITH_ATOMS))
    shells = np.sort(basis.shell_energies)
    values = basis.on_grid(hamiltonian.potential)
    depth = float(values.max() - values.min())
    wanted = max(3 * bands, int(np.searchsorted(shells, shells[bands - 1] + 16 * depth)))
    affordable = basis.size <= _LARGEST_PARTIAL or (not basis.matrix_free and basis.system.dimension == 1)
    if 2 * wanted > basis.size and affordable:
        return basis.size
    return min(wanted, max(3 * bands, min(basis.size // 3, _LARGEST_PARTIAL)))


class LowWaves:
    """The eigenpairs of H among the lowest plane waves. If those are all, they are H's own."""

    def __init__(self, hamiltonian: Hamiltonian, bands: int) -> None:
        basis, backend = hamiltonian.basis, hamiltonian.basis.backend
        self.hamiltonian, self.bands, self.xp = hamiltonian, bands, basis.xp
        self._projectors = Projectors.of(basis) if basis.system.is_augmented else None
        order = _order(hamiltonian, bands)
        self.whole = order == basis.size
        self._waves = basis.low_block(order)[0]
        # On a fine mesh, whole eigenvector matrices would outgrow everything else: keep the low ones.
        room = _KEPT_BYTES // (16 * order * -(-basis.k.count // basis.comm.size))
        self._kept = min(order, max(room, 3 * bands))

        def block(ks: slice) -> tuple[Array, Array]:
            values, vectors = self._eigenpairs(order, ks)
            return values, self.xp.ascontiguousarray(vectors[:, :, : self._kept].swapaxes(1, 2))

        parts = backend.map(block, backend.blocks(len(basis.k), 16 * order**2))
        self.values, self._vectors = (self.xp.concatenate(part) for part in zip(*parts, strict=True))
        self._in_layout: dict[int, tuple[bool, Array, Array]] = {}
        self._edge = self.values[:, min(bands, order - 1), None]
        # No denominator falls below a fraction of the mean spacing of the levels.
        self._floor = (0.2 / bands * (self._edge - self.values[:, :1]) + 1e-8)[:, :, None]

    def _eigenpairs(self, order: int, ks: slice) -> tuple[Array, Array]:
        """Of H c = e S c."""
        basis, matrices = self.hamiltonian.basis, self.hamiltonian.matrices(order, ks)
        if self._projectors is None or not len(matrices):
            return basis.backend.eigh(matrices)
        charges = LowRank(basis, self._projectors.vectors, self._projectors.charges).matrices(self._waves, ks)
        inverse = basis.backend.inverse_cholesky(charges + self.xp.eye(order))
        values, vectors = basis.backend.eigh(inverse @ matrices @ dagger(inverse))
        return values, dagger(inverse) @ vectors

    def _overlap_root(self, ks: slice, kind: str) -> Action:
        """From ψ, in which this works, to the solvers' orbitals."""
        return (
            (lambda rows: rows) if self._projectors is None else self._projectors.overlap_power(0.5, ks, kind)
        )

    def _masked(self, rows: Array, ks: slice) -> Array:
        mask = self.hamiltonian.basis.mask
        return rows if mask is None else rows * mask[ks][:, None]

    def orbitals(self, ks: slice) -> Array:
        low = self._vectors[ks, : self.bands]
        result = self.xp.zeros((*low.shape[:2], self.hamiltonian.basis.size), dtype=complex)
        result[:, :, self._waves] = low
        return self._overlap_root(ks, "complex128")(self._masked(result, ks))

    def serves(self, hamiltonian: Hamiltonian, bands: int, wanted: int) -> bool:
        """Whether a later Hamiltonian is near enough to this one, next to the levels' spacing."""
        basis, own = hamiltonian.basis, self.hamiltonian
        if (
            bands != self.bands
            or hamiltonian.operators.keys() != own.operators.keys()
            or _is_tiny(basis, bands)
        ):
            return False
        difference = hamiltonian.potential - own.potential
        if basis.system.atoms:  # a rough preconditioner stays as good, whatever the short waves do
            return basis.comm.max(float(difference @ (difference * (basis.g_squared < 10)))) < 0.1**2
        change = float(self.xp.abs(basis.on_grid(difference)).max())
        return basis.comm.max(largest(change - 0.1 * (self._edge[:, 0] - self.values[:, wanted - 1]))) <= 0

    def _scales(self, energies: Array, ks: slice, waves: slice) -> tuple[Array, Array, Array | None]:
        """Of the kept eigenvectors, of the plane waves, and of the other low waves if there are any."""
        xp, edge, floor = self.xp, self._edge[ks], self._floor[ks]

        def scale(levels: Array) -> Array:
            return 1 / xp.maximum(xp.maximum(levels, edge)[:, None, :] - energies[:, :, None], floor)

        low, high = scale(self.values[ks, : self._kept]), scale(self.hamiltonian.diagonal(ks)[:, waves])
        rest = scale(self.values[ks, self._kept, None]) if self._kept < len(self._waves) else None
        return low if rest is None else low - rest, high, rest

    def inverse(self, energies: Array, ks: slice) -> Action:
        """About (H - λ)⁻¹ on the states above the carried bands, and positive on all; λ is (k, band)."""
        (low, high, rest), vectors = self._scales(energies, ks, slice(None)), self._vectors[ks]
        root = self._overlap_root(ks, "complex64")

        def apply(residuals: Array) -> Array:
            residuals = root(residuals)
            part = residuals[:, :, self._waves]
            solved = ((part.conj() @ vectors.swapaxes(1, 2)).conj() * low) @ vectors
            result = residuals * high
            result[:, :, self._waves] = solved if rest is None else solved + part * rest
            return root(self._masked(result, ks))

        return apply

    def solve_in(self, layout: Layout, energies: Array, residuals: Array) -> Array:
        """`inverse` on rows in a layout."""
        ks, xp = layout.ks, self.xp
        if not isinstance(layout, LargeLayout) or self._projectors or self._kept < len(self._waves):
            return layout.by_bands(lambda rows, some: self.inverse(energies[:, some], ks)(rows), residuals)
        low, high, _ = self._scales(energies, ks, layout.columns)
        if ks.start not in self._in_layout or self._in_layout[ks.start][0] != (layout.real is None):
            self._in_layout[ks.start] = (
                layout.real is None,
                *layout.low_part(self._waves, self._vectors[ks]),
            )
        _, places, vectors = self._in_layout[ks.start]
        part, result = residuals[:, :, places], residuals * high
        solved = layout.combine(layout.overlap(part.astype(complex), vectors) * low, vectors)
        result[:, :, places] = solved if layout.real is None else xp.real(solved)
        mask = self.hamiltonian.basis.mask
        return result if mask is None else imul(result, mask[ks, None, layout.columns])
