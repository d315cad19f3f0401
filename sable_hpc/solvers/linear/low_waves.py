"""An approximate inverse of H - λ: exact among the lowest plane waves, and diagonal above them."""

from functools import cache, partial

import numpy as np

from sable_hpc.basis.layout import LargeLayout, Layout
from sable_hpc.basis.orbitals import overlap
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.projectors import Projectors
from sable_hpc.operators.hamiltonian import Hamiltonian
from sable_hpc.runtime.backend import Array, dagger, in_single, largest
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
    if not basis.settings.resolves_potential:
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
            rows = self.xp.ascontiguousarray(vectors[:, :, : self._kept].swapaxes(1, 2))
            if basis.mask is not None:
                rows *= basis.mask[ks][:, None, self._waves]
            return values, in_single(rows) if basis.settings.spares_transforms and not self.whole else rows

        parts = backend.map(block, backend.blocks(len(basis.k), 16 * order**2))
        self.values, self._vectors = (self.xp.concatenate(part) for part in zip(*parts, strict=True))
        self._shares: dict[tuple[int, bool], tuple[Array, Array]] = {}
        self._levels: dict[tuple[int, int], tuple[Array, Array]] = {}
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

    def orbitals(self, ks: slice) -> Array:
        low = self._vectors[ks, : self.bands]
        result = self.xp.zeros((*low.shape[:2], self.hamiltonian.basis.size), dtype=complex)
        result[:, :, self._waves] = low
        return self._overlap_root(ks, "complex128")(result)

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
        # A rough preconditioner stays as good, whatever the short waves do.
        if not basis.settings.resolves_potential:
            return basis.comm.max(float(difference @ (difference * (basis.g_squared < 10)))) < 0.1**2
        change = float(self.xp.abs(basis.on_grid(difference)).max())
        return basis.comm.max(largest(change - 0.1 * (self._edge[:, 0] - self.values[:, wanted - 1]))) <= 0

    def _levels_of(self, ks: slice) -> tuple[Array, Array]:
        """(k, 1, all): the low waves' levels and then the diagonal's, none under the edge; and the floor."""
        if (key := (ks.start, ks.stop)) not in self._levels:
            xp, kind, mask = self.xp, self._vectors.real.dtype, self.hamiltonian.basis.mask
            diagonal = self.hamiltonian.diagonal(ks)
            diagonal = diagonal if mask is None else xp.where(mask[ks], diagonal, float("inf"))
            levels = xp.concatenate([self.values[ks, : self._kept + 1], diagonal], axis=1)
            levels = xp.maximum(levels, self._edge[ks])[:, None]
            self._levels[key] = levels.astype(kind), self._floor[ks].astype(kind)
        return self._levels[key]

    def _scales(self, energies: Array, ks: slice) -> tuple[Array, Array, Array | None]:
        """Of the kept eigenvectors, of the plane waves, and of the other low waves if there are any."""
        levels, floor = self._levels_of(ks)
        scales = 1 / self.xp.maximum(levels - energies[:, :, None].astype(levels.dtype), floor)
        low, high = scales[:, :, : self._kept], scales[:, :, -self.hamiltonian.basis.size :]
        if self._kept == len(self._waves):
            return low, high, None
        rest = scales[:, :, self._kept, None]
        return low - rest, high, rest

    def inverse(self, layout: Layout, energies: Array) -> Action:
        """About (H - λ)⁻¹ on the states above the carried bands, and positive on all; λ is (k, band)."""
        if isinstance(layout, LargeLayout) and not self._projectors and self._kept == len(self._waves):
            return self._on_shares(layout, energies)
        whole = cache(lambda first, last: self._on_whole_rows(energies[:, first:last], layout.ks))
        return partial(layout.by_bands, lambda rows, some: whole(some.start, some.stop)(rows))

    def _on_whole_rows(self, energies: Array, ks: slice) -> Action:
        (low, high, rest), vectors = self._scales(energies, ks), self._vectors[ks]
        root = self._overlap_root(ks, "complex64")

        def apply(residuals: Array) -> Array:
            residuals = root(residuals)
            part = residuals[:, :, self._waves].astype(vectors.dtype, copy=False)
            solved = (overlap(part, vectors) * low) @ vectors
            solved = solved if rest is None else solved + part * rest
            result = residuals * high
            result[:, :, self._waves] = solved
            return root(result)

        return apply

    def _on_shares(self, layout: LargeLayout, energies: Array) -> Action:
        """On each rank's own plane waves, so that no orbital is moved."""
        ks, is_real = layout.ks, layout.real is not None
        low, high, _ = self._scales(energies, ks)
        high = high[:, :, layout.columns]
        if (ks.start, is_real) not in self._shares:
            self._shares[ks.start, is_real] = layout.low_part(self._waves, self._vectors[ks])
        places, vectors = self._shares[ks.start, is_real]

        def apply(residuals: Array) -> Array:
            part = residuals[:, :, places].astype(vectors.dtype, copy=False)
            solved = layout.combine(layout.overlap(part, vectors) * low, vectors)
            result = residuals * high
            result[:, :, places] = solved.real if is_real else solved
            return result

        return apply
