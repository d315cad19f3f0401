"""H = T + v - Σ_p s_p |ξ_p⟩⟨ξ_p|: kinetic, local and low-rank parts. Orbitals are rows, (k, band, G)."""

from sable_hpc.basis.grid import from_hartley
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array, dagger

EVERY_K = slice(None)


class LocalPotential:
    """Multiplication by a real field: by its matrix where that is cheaper, and else by FFT."""

    def __init__(self, basis: PlaneWaveBasis, vector: Array) -> None:
        self.basis, self.coefficients = basis, from_hartley(vector)
        self._by_matrix = not basis.matrix_free and basis.size**2 < 80 * basis.orbital_fft.points
        if self._by_matrix:
            self._factor = self.coefficients[basis.low_block(basis.size)[1]].T
        else:
            self._factor = basis.on_grid(vector)

    def apply(self, orbitals: Array) -> Array:
        if self._by_matrix:
            rows = orbitals.reshape(orbitals.size // self.basis.size, self.basis.size)
            return (rows @ self._factor).reshape(orbitals.shape)
        values = self.basis.orbital_fft.to_grid(orbitals)
        values *= self._factor
        return self.basis.orbital_fft.from_grid(values)


class Hamiltonian:
    """`projectors` (k, p, G) with real `strengths` (p,) carry the non-local part, such as exchange."""

    def __init__(
        self, basis: PlaneWaveBasis, potential: Array, projectors: Array = None, strengths: Array = None
    ) -> None:
        self.basis, self.potential = basis, potential
        self.projectors, self.strengths = projectors, strengths
        self._local = LocalPotential(basis, potential)
        self._kinetic = basis.kinetic

    def apply(self, orbitals: Array, ks: slice = EVERY_K) -> Array:
        """H on orbitals that belong to the local k-points `ks`."""
        self.basis.applications.add(orbitals.shape[0] * orbitals.shape[1])
        result = self._local.apply(orbitals)
        result += self._kinetic[ks, None, :] * orbitals
        if self.projectors is not None:
            projectors = self.projectors[ks]
            overlaps = (orbitals.conj() @ projectors.swapaxes(1, 2)).conj()
            result -= (overlaps * self.strengths) @ projectors
        return result

    def apply_in_blocks(self, orbitals: Array) -> Array:
        backend = self.basis.backend
        blocks = backend.blocks(len(orbitals), 16 * orbitals.shape[1] * self.basis.orbital_fft.points)
        return backend.join(lambda ks: self.apply(orbitals[ks], ks), blocks)

    def matrices(self, count: int, ks: slice | Array) -> Array:
        """H between the `count` lowest plane waves, (k, count, count)."""
        waves, differences = self.basis.low_block(count)
        kinetic = self._kinetic[ks][:, waves]
        result = self._local.coefficients[differences] + kinetic[:, None, :] * self.basis.xp.eye(count)
        if self.projectors is not None:
            projectors = self.projectors[ks][:, :, waves]
            result -= (projectors.swapaxes(1, 2) * self.strengths) @ projectors.conj()
        return result

    def diagonal(self, ks: slice) -> Array:
        """The diagonal of the kinetic and local parts, (k, G)."""
        return self._kinetic[ks] + self.potential[self.basis.fields.origin]

    def size(self) -> float:
        """A bound on the local part's norm, which sets the scale of round-off."""
        return self.basis.e_cut + float(self.basis.xp.abs(self.potential).sum())


def overlap(left: Array, right: Array) -> Array:
    """⟨right_m|left_n⟩ as (k, n, m), so that `overlap(a, b) @ b` projects a on b."""
    return left @ dagger(right)
