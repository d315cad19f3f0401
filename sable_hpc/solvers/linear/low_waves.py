"""An approximate inverse of H - λ: exact among the lowest plane waves, and diagonal above them.

As in Wood and Zunger, J. Phys. A 18, 1343.
"""

from typing import Any

import numpy as np

from sable_hpc.basis.grid import from_hartley
from sable_hpc.basis.layout import LargeLayout, Layout, is_real
from sable_hpc.basis.overlap_operator import OverlapOperator, root_of_overlap
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.operators.hamiltonian import Hamiltonian
from sable_hpc.runtime.backend import Array, dagger, in_double, in_single, largest
from sable_hpc.runtime.fusion import fused
from sable_hpc.terms.low_rank import LowRank
from sable_hpc.terms.term import Action

_LARGEST_PARTIAL = 300  # past this its eigh costs more than the iterations that it saves
_LARGEST_WITH_ATOMS = 120  # no affordable block resolves a pseudopotential, so the long waves will do
# Every rank diagonalises this block, so a very large cell gets little more than its bands.
_LARGEST_AMPLE = 1000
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
        ample = min(max(4 * bands, _LARGEST_WITH_ATOMS), _LARGEST_AMPLE)
        return min(basis.fewest_waves, max(ample, 3 * bands // 2))
    shells = np.sort(basis.shell_energies)
    values = basis.on_grid(hamiltonian.potential)
    depth = float(values.max() - values.min())
    wanted = max(3 * bands, int(np.searchsorted(shells, shells[bands - 1] + 16 * depth)))
    affordable = basis.size <= _LARGEST_PARTIAL or (not basis.matrix_free and basis.system.dimension == 1)
    if 2 * wanted > basis.size and affordable:
        return basis.size
    return min(wanted, max(3 * bands, min(basis.size // 3, _LARGEST_PARTIAL)))


def _is_real(hamiltonian: Hamiltonian) -> bool:
    """Whether a large cell has real orbitals at Γ alone, so that the matrix can be real too."""
    basis = hamiltonian.basis
    is_at_gamma = not basis.k.whole.any() and not basis.system.has_spinors
    return is_at_gamma and basis.settings.has_large_blocks and hamiltonian.is_real


@fused
def _inverse_spacings(levels: Array, energies: Array, floor: Array, *, xp: Any) -> Array:
    return 1 / xp.maximum(levels - energies.astype(levels.dtype), floor)


class LowWaves:
    """The eigenpairs of H among the lowest plane waves. If those are all, they are H's own."""

    def __init__(self, hamiltonian: Hamiltonian, bands: int) -> None:
        basis, backend = hamiltonian.basis, hamiltonian.basis.backend
        self.hamiltonian = hamiltonian
        self.bands = bands
        self.xp = basis.xp
        self._overlap = OverlapOperator.of(basis) if basis.system.is_augmented else None
        order = _order(hamiltonian, bands)
        self._is_real = _is_real(hamiltonian)
        if self._is_real:  # with each wave's mirror image
            order = int((basis.shell_energies <= np.sort(basis.shell_energies)[order - 1]).sum())
        self.whole = order == basis.size
        self._waves = basis.low_block(order)[0]
        # On a fine mesh, whole eigenvector matrices would outgrow everything else: keep the low ones.
        room = _KEPT_BYTES // (16 * order * -(-basis.k.count // basis.comm.size))
        self._kept = min(order, max(room, 3 * bands))

        def block(ks: slice) -> tuple[Array, Array]:
            values, vectors = self._eigenpairs(order, ks)
            rows = self.xp.ascontiguousarray(vectors[:, :, : self._kept].swapaxes(1, 2))
            if self._is_real:
                rows = from_hartley(rows)
            if basis.mask is not None:
                rows *= basis.mask[ks][:, None, self._waves]
            return values, in_single(rows) if basis.settings.spares_transforms and not self.whole else rows

        parts = backend.map(block, backend.blocks(len(basis.k), 16 * order**2))
        self.values, self._vectors = (self.xp.concatenate(part) for part in zip(*parts, strict=True))
        if not self.whole:  # it outlives that Hamiltonian, and needs none of its grids
            self.hamiltonian = Hamiltonian(basis, hamiltonian.potential, hamiltonian.operators)
        self._shares: dict[tuple[int, int, bool], tuple[Array, Array, Action]] = {}
        self._levels: dict[tuple[int, int], tuple[Array, Array]] = {}
        self._edge = self.values[:, min(bands, order - 1), None]
        # No denominator falls below a fraction of the mean spacing of the levels.
        self._floor = (0.2 / bands * (self._edge - self.values[:, :1]) + 1e-8)[:, :, None]

    def _narrowed(self, matrices: Array) -> Array:
        """Between the waves cos Gx + sin Gx, if that makes them real."""
        return matrices.real + matrices.imag[:, :, ::-1] if self._is_real else matrices

    def _eigenpairs(self, order: int, ks: slice) -> tuple[Array, Array]:
        """Of H c = e S c."""
        basis, matrices = self.hamiltonian.basis, self._narrowed(self.hamiltonian.matrices(order, ks))
        if self._overlap is None or not len(matrices):
            return basis.backend.eigh(matrices)
        charges = LowRank(basis, self._overlap.projectors, self._overlap.charges).matrices(self._waves, ks)
        inverse = basis.backend.inverse_cholesky(self._narrowed(charges) + self.xp.eye(order))
        values, vectors = basis.backend.eigh(inverse @ matrices @ dagger(inverse))
        return values, dagger(inverse) @ vectors

    def _in_layout(self, layout: Layout) -> tuple[Array, Array, Action]:
        """The places of the low waves among this rank's, the kept eigenvectors there, and their overlap."""
        key = layout.ks.start, layout.ks.stop, isinstance(layout, LargeLayout)
        if key not in self._shares:
            places, vectors = self._waves, self._vectors[layout.ks]
            if isinstance(layout, LargeLayout):
                places, vectors = layout.low_part(places, vectors)
                vectors = self.xp.ascontiguousarray(vectors.real) if self._is_real else vectors
            self._shares[key] = places, vectors, layout.overlap_with(vectors)
        return self._shares[key]

    def orbitals(self, layout: Layout) -> Array:
        """The lowest eigenvectors, as rows."""
        places, vectors, _ = self._in_layout(layout)
        width = len(range(layout.basis.size)[layout.columns])
        rows = self.xp.zeros((len(vectors), self.bands, width), dtype=float if is_real(vectors) else complex)
        rows[:, :, places] = vectors[:, : self.bands]
        return root_of_overlap(0.5, layout, single=False)(rows)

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

    def _levels_of(self, layout: Layout) -> tuple[Array, Array]:
        """(k, 1, all): the low waves' levels and then the diagonal's, none under the edge; and the floor."""
        ks = layout.ks
        if (key := (ks.start, ks.stop)) not in self._levels:
            xp, kind, mask = self.xp, self._vectors.real.dtype, self.hamiltonian.basis.mask
            diagonal = self.hamiltonian.diagonal(ks)
            diagonal = diagonal if mask is None else xp.where(mask[ks], diagonal, float("inf"))
            levels = xp.concatenate([self.values[ks, : self._kept + 1], diagonal[:, layout.columns]], axis=1)
            levels = xp.maximum(levels, self._edge[ks])[:, None]
            self._levels[key] = levels.astype(kind), self._floor[ks].astype(kind)
        return self._levels[key]

    def _scales(self, energies: Array, layout: Layout) -> tuple[Array, Array, Array | None]:
        """Of the kept eigenvectors, of the plane waves, and of the other low waves if there are any."""
        levels, floor = self._levels_of(layout)
        scales = _inverse_spacings(levels, energies[:, :, None], floor, xp=self.xp)
        low = scales[:, :, : self._kept]
        high = scales[:, :, min(self._kept + 1, len(self._waves)) :]
        if self._kept == len(self._waves):
            return low, high, None
        rest = scales[:, :, self._kept, None]
        return low - rest, high, rest

    def inverse(self, layout: Layout, energies: Array) -> Action:
        """About (H - λ)⁻¹ on the states above the carried bands, and positive on all; λ is (k, band)."""
        inverse = self.inverse_on_psi(layout, energies)
        root = root_of_overlap(0.5, layout, single=True)
        return lambda residuals: root(inverse(root(residuals)))

    def inverse_on_psi(self, layout: Layout, energies: Array) -> Action:
        """The same for (H - λ S)⁻¹, which acts on ψ and not on S^½ ψ."""
        low, high, rest = self._scales(energies, layout)
        places, vectors, on_vectors = self._in_layout(layout)
        in_precision = in_single if vectors.real.dtype == np.float32 else in_double

        def apply(residuals: Array) -> Array:
            part = in_precision(residuals[:, :, places])
            solved = layout.combine(on_vectors(part) * low, vectors)
            if rest is not None:
                solved += part * rest
            result = residuals * high
            result[:, :, places] = solved.real if is_real(result) else solved
            return result

        return apply
