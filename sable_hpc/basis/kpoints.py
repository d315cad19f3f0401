"""The blocks that are solved for, one for each k-point and spin, and this rank's share of them."""

import numpy as np

from sable_hpc.basis.spin import Spin
from sable_hpc.runtime.backend import Array, Backend
from sable_hpc.runtime.comm import Communicator, shares

_ALONE = Communicator()


class KPoints:
    """Each rank holds a contiguous share of the blocks, which may be empty. Or, `in_teams`, several ranks
    hold each block, and divide the work on it.

    `points` (N, d) lists the k of a result's arrays; with two `spins` all up blocks come first. A point
    whose partner comes later in the list is not solved for: it is that one's mirror image,
    C_G(-k) = C_{-G}(k)*.
    """

    def __init__(
        self,
        points: np.ndarray,
        weights: np.ndarray,
        partners: np.ndarray | None,
        spin: Spin,
        backend: Backend,
        comm: Communicator,
        in_teams: bool = False,
    ) -> None:
        self.backend, self.comm = backend, comm
        self.spins = spins = spin.blocks
        self._kind_of_spin = spin
        self.points, self.point_weights, self.partners = points, weights, partners
        self.whole = np.tile(points, (spins, 1))
        own = np.arange(len(self.whole))
        if partners is not None:
            partners = np.concatenate([partners + each * len(points) for each in range(spins)])
        partners = own if partners is None else partners
        self.solved = np.flatnonzero(partners <= own)
        source = np.searchsorted(self.solved, np.maximum(partners, own))
        self._source, self._mirrored = map(backend.to_device, (source, np.flatnonzero(partners > own)))
        self.count = len(self.solved)
        # In points of an even mesh, so that a count of electrons is exact.
        self.multiplicity = np.bincount(source, np.tile(np.round(weights * len(points), 14), spins))
        self.mine, self.in_teams, self._counted = shares(self.count, comm.size)[comm.rank], in_teams, True
        if in_teams:
            block = comm.rank * self.count // comm.size
            self.mine = slice(block, block + 1)
            # The first rank of a team speaks for it.
            self._counted = (comm.rank - 1) * self.count // comm.size != block
        self.fractional = self.whole[self.solved][self.mine]
        self.all_weights = backend.to_device(self.multiplicity / len(self.whole))
        self.weights = backend.to_device(self.multiplicity[self.mine] / len(self.whole))
        # The electrons per cell in a full band.
        self.capacity = backend.to_device(
            spin.electrons_per_orbital * self.multiplicity[self.mine] / len(self.whole)
        )
        self.host_spin = (self.solved // len(points))[self.mine]
        self.spin = backend.to_device(self.host_spin)

    def __len__(self) -> int:
        return len(self.fractional)

    def on(self, comm: Communicator, in_teams: bool = False) -> "KPoints":
        return KPoints(
            self.points, self.point_weights, self.partners, self._kind_of_spin, self.backend, comm, in_teams
        )

    @property
    def team(self) -> Communicator:
        """The ranks that hold this rank's blocks."""
        return self.comm.team(self.count) if self.in_teams else _ALONE

    def of_spin(self, spin: int) -> slice:
        """Among all the blocks that are solved for."""
        return slice(spin * self.count // self.spins, (spin + 1) * self.count // self.spins)

    def mine_of_spin(self, spin: int) -> slice:
        """Among this rank's blocks."""
        return slice(*np.searchsorted(self.host_spin, [spin, spin + 1]).tolist())

    def per_block(self, by_spin: tuple[float, ...]) -> Array | float:
        """A number for each spin, as a column over this rank's blocks."""
        return by_spin[0] if self.spins == 1 else by_spin[0] + (by_spin[1] - by_spin[0]) * self.spin[:, None]

    def sum(self, partial: Array) -> Array:
        """Complete a sum over k."""
        return self.sum_of_shares(partial if self._counted else self.backend.xp.zeros_like(partial))

    def sum_of_shares(self, partial: Array) -> Array:
        """Of work that all ranks have divided."""
        return self.backend.summed_over(self.comm, partial)

    def broadcast(self, array: Array) -> Array:
        """The root's array on every rank, so that round-off never lets the ranks drift apart."""
        return array if self.comm.size == 1 else self.sum(array * (self.comm.rank == 0))

    def average(self, values: Array) -> float:
        """The mean over mesh and spin of one number per local block."""
        return float(self.sum((self.weights * values).sum()))

    def trace(self, occupations: Array, values: Array) -> float:
        """The sum over the electrons of one cell of a number for each orbital, (block, band)."""
        per_block = (occupations * values[:, : occupations.shape[1]]).sum(axis=1)
        return float(self.sum(self.capacity @ per_block))

    def gather(self, local: Array) -> Array:
        """Rows for this rank's blocks, to rows for all that are solved for."""
        if self.comm.size == 1:
            return local
        return self.backend.to_device(
            self.comm.concatenate(self.backend.to_host(local if self._counted else local[:0]))
        )

    def unfold(self, local: Array, *, orbitals: bool = False) -> Array:
        """Rows for this rank's blocks, to rows for the whole set."""
        whole = self.gather(local)
        if self.count == len(self.whole):
            return whole
        whole = whole[self._source]
        if orbitals:
            whole[self._mirrored] = whole[self._mirrored][..., ::-1].conj()
        return whole

    def share(self, whole: np.ndarray) -> Array:
        """Host rows for the whole set, to rows for this rank's blocks."""
        return self.backend.to_device(whole[self.solved[self.mine]])
