"""The k-mesh, its reduction by time reversal, and this rank's share of it."""

import numpy as np

from sable_hpc.runtime.backend import Array, Backend
from sable_hpc.runtime.comm import Communicator


def mesh_indices(n_bvk: tuple[int, ...]) -> np.ndarray:
    """All j, of shape (N, d), with k = Σ (j_i / N_i) b_i."""
    return np.indices(n_bvk).reshape(len(n_bvk), -1).T - (np.array(n_bvk) - 1) // 2


def time_reversal_partners(n_bvk: tuple[int, ...]) -> np.ndarray:
    """The mesh index of -k; a point's own if -k is off the mesh, as on the zone edge of an even mesh."""
    counts, j = np.array(n_bvk), mesh_indices(n_bvk)
    mirrored = np.where((2 * j == counts).any(axis=1, keepdims=True), j, -j)
    return np.ravel_multi_index(tuple((mirrored + (counts - 1) // 2).T), n_bvk)


class KPoints:
    """The k-points that are solved for. Each rank holds a contiguous share, which may be empty.

    `fractional` (N, d) lists the whole set. A point whose `partner` comes later in the list is not
    solved for: it is the mirror image C_G(-k) = C_{-G}(k)* of that partner.
    """

    def __init__(
        self, fractional: np.ndarray, partners: np.ndarray | None, backend: Backend, comm: Communicator
    ) -> None:
        self.backend, self.comm, self.whole = backend, comm, fractional
        own = np.arange(len(fractional))
        partners = own if partners is None else partners
        self.solved = np.flatnonzero(partners <= own)
        self._mirrored = partners > own
        self._source = np.searchsorted(self.solved, np.maximum(partners, own))
        self.count = len(self.solved)
        self.multiplicity = np.bincount(self._source)
        self.mine = slice(self.count * comm.rank // comm.size, self.count * (comm.rank + 1) // comm.size)
        self.fractional = fractional[self.solved][self.mine]
        self.all_weights = backend.to_device(self.multiplicity / len(fractional))
        self.weights = self.all_weights[self.mine]

    def __len__(self) -> int:
        return len(self.fractional)

    def sum(self, partial: Array) -> Array:
        """Complete a sum over k. It passes through the host, so MPI need not know of the GPU."""
        if self.comm.size == 1:
            return partial
        return self.backend.to_device(self.comm.sum(self.backend.to_host(partial)))

    def average(self, values: Array) -> float:
        """The mesh average of one number per local k-point."""
        return float(self.sum((self.weights * values).sum()))

    def gather(self, local: Array) -> Array:
        """Rows for this rank's k-points, to rows for all that are solved for."""
        if self.comm.size == 1:
            return local
        return self.backend.to_device(self.comm.concatenate(self.backend.to_host(local)))

    def unfold(self, local: Array, *, orbitals: bool = False) -> Array:
        """Rows for this rank's k-points, to rows for the whole set."""
        whole = self.gather(local)[self.backend.to_device(self._source)]
        if orbitals:
            mirrored = self.backend.to_device(np.flatnonzero(self._mirrored))
            whole[mirrored] = whole[mirrored][..., ::-1].conj()
        return whole

    def share(self, whole: np.ndarray) -> Array:
        """Host rows for the whole set, to rows for this rank's k-points."""
        return self.backend.to_device(whole[self.solved[self.mine]])
