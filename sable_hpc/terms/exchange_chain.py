"""Exchange in one dimension, at a cost linear in the number of k-points and free of the number of bands.

Along each diagonal G - G' = d, K is a convolution of P with w, done by FFT. The kernel
w(k - q + g) is analytic in k and q, so a few dozen Chebyshev nodes stand for any mesh to round-off:
P is spread onto nodes in q, K is built at nodes in k, and is interpolated from there.
"""

import math

import numpy as np

from sable_hpc.basis.grid import fast_length
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.term import Action

_KEPT_KERNEL_BYTES = 2**27


def interpolation(points: np.ndarray, mine: np.ndarray, pole: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and weights (mine, node) exact to round-off for functions analytic within `pole` of the axis."""
    centre, half = (points.max() + points.min()) / 2, (points.max() - points.min()) / 2
    count = math.ceil(37 / math.asinh(pole / half)) + 1 if half else len(points)
    if count >= len(points):
        nodes = np.unique(points)
        return nodes, (mine[:, None] == nodes).astype(float)
    angles = np.pi * (np.arange(count) + 0.5) / count
    nodes = centre - half * np.cos(angles)
    offsets = mine[:, None] - nodes
    terms = (-1.0) ** np.arange(count) * np.sin(angles) / np.where(offsets == 0, 1e-200, offsets)
    return nodes, terms / terms.sum(axis=1, keepdims=True)


class ChainExchange:
    def __init__(self, basis: PlaneWaveBasis, target: PlaneWaveBasis) -> None:
        self.basis, self.target, to_device, n = basis, target, basis.backend.to_device, basis.size
        self._unit = float(basis.system.cell.reciprocal[0, 0])
        pole = basis.system.interaction.screening / abs(self._unit)
        mesh, solved = basis.k_fractional[:, 0], target.k.whole[target.k.solved, 0]
        self._q, spread = interpolation(mesh, basis.k.fractional[:, 0], pole)
        self._k, weights = interpolation(solved, target.k.fractional[:, 0], pole)
        # A mesh without the zone edge is solved on one half, and its nodes are symmetric.
        self._mirrored = basis.k.count < len(basis.k.whole)
        share = basis.k.multiplicity[basis.k.mine] / (1 + self._mirrored) / len(mesh)
        self._spread, self._weights = to_device(spread.T * share), to_device(weights)
        self._length = fast_length(2 * n - 1)

        # Only the lower triangles are kept and sent, packed diagonal by diagonal.
        diagonal, column = np.indices((n, n))
        inside = column + diagonal < n
        packed = np.cumsum(inside).reshape(n, n) - 1
        self._inside, self._entries = to_device(inside), to_device(packed)
        self._lower = to_device(((column + diagonal) * n + column)[inside])
        self._reflected = to_device(packed[diagonal, n - 1 - column - diagonal][inside])
        self._slots = to_device(packed[np.abs(diagonal - column), np.minimum(diagonal, column)].ravel())
        self._sign = to_device(np.sign(diagonal - column).astype(float))
        step = max(1, _KEPT_KERNEL_BYTES // (16 * self._length * len(self._q)))
        self._node_blocks = [slice(i, i + step) for i in range(0, len(self._k), step)]
        self._kept = self._kernel(slice(None)) if len(self._node_blocks) == 1 else None

    def _kernel(self, nodes: slice) -> Array:
        """The transform over g of w(k - q + g) / Ω, as (frequency, q, k)."""
        backend, system = self.basis.backend, self.basis.system
        g = backend.to_device(np.fft.fftfreq(self._length, 1 / self._length))
        shift = backend.to_device(self._k[nodes] - self._q[:, None])
        kernel = system.interaction((self._unit * (g[:, None, None] + shift)) ** 2)
        return backend.fft(kernel.astype(complex), 0) / (system.cell.volume * self._length)

    def _at_nodes(self, orbitals: Array, occupations: Array, spread: Array) -> Array:
        """The density matrix, spread onto the nodes in q: (packed entry, node)."""
        basis, n, bands = self.basis, self.basis.size, occupations.shape[1]

        def partial(qs: slice) -> Array:
            occupied = orbitals[qs, :bands]
            matrices = (occupied * occupations[qs, :, None]).swapaxes(1, 2) @ occupied.conj()
            return spread[:, qs] @ matrices.reshape(len(occupied), n * n).view(float)

        mine = basis.backend.total(partial, self._k_blocks(len(orbitals))).view(complex)
        total = basis.k.sum(mine.T[self._lower])
        return total + total[self._reflected, ::-1] if self._mirrored else total

    def _k_blocks(self, count: int) -> list[slice]:
        # Each block reads or writes the matrices of all nodes, so it should hold about as many itself.
        backend = self.basis.backend
        return backend.blocks(count, min(16 * self.basis.size**2, backend.block_bytes // 32))

    def _convolved(self, sources: Array, kernel: Array) -> Array:
        """K as (packed entry, node). The ranks divide the diagonals."""
        backend, comm, n = self.basis.backend, self.basis.comm, self.basis.size
        mine = slice(n * comm.rank // comm.size, n * (comm.rank + 1) // comm.size)
        entries, inside = self._entries[mine], self._inside[mine]

        def block(ds: slice) -> Array:
            padded = backend.xp.zeros((len(entries[ds]), self._length, len(self._q)), dtype=complex)
            padded[:, :n] = sources[entries[ds]] * inside[ds, :, None]
            spectrum = backend.fft(padded, 1).swapaxes(0, 1) @ kernel
            return backend.ifft(spectrum, 0)[:n].swapaxes(0, 1)[inside[ds]]

        blocks = backend.blocks(len(entries), 4 * self._length * len(self._q))
        return self.basis.k.gather(backend.join(block, blocks))

    def build(self, orbitals: Orbitals, occupations: Array) -> Action:
        """K on the orbitals of the target's local blocks. Collective."""
        k = self.target.k
        actions = [self._of_spin(orbitals.rows, occupations, spin) for spin in range(k.spins)]

        def apply(targets: Array) -> Array:
            parts = [action(targets[k.mine_of_spin(spin)]) for spin, action in enumerate(actions)]
            return parts[0] if k.spins == 1 else self.basis.xp.concatenate(parts)

        return apply

    def _of_spin(self, orbitals: Array, occupations: Array, spin: int) -> Action:
        backend, xp, n = self.basis.backend, self.basis.xp, self.basis.size
        own, weights = self.basis.k.mine_of_spin(spin), self._weights[self.target.k.mine_of_spin(spin)]
        sources = self._at_nodes(orbitals[own], occupations[own], self._spread[:, own])
        kernels = (self._kernel(nodes) if self._kept is None else self._kept for nodes in self._node_blocks)
        diagonals = xp.concatenate([self._convolved(sources, kernel) for kernel in kernels], axis=1)
        # Stored transposed, as orbitals are rows: the lower triangle is the conjugate one.
        matrices = xp.take(xp.ascontiguousarray(diagonals.T), self._slots, axis=1)
        matrices.imag *= -self._sign.ravel()

        def apply(targets: Array) -> Array:
            def block(ks: slice) -> Array:
                interpolated = (weights[ks] @ matrices.view(float)).view(complex)
                return targets[ks] @ interpolated.reshape(len(interpolated), n, n)

            return backend.join(block, self._k_blocks(len(targets)))

        return apply
