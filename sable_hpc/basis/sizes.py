"""How large a calculation is, known before any of it is allocated."""

import math
from dataclasses import dataclass

import numpy as np

from sable_hpc.errors import InputError
from sable_hpc.model.lattice import Lattice
from sable_hpc.runtime.backend import Backend
from sable_hpc.runtime.comm import Communicator

MAX_PLANE_WAVES = 500_000
MAX_K_POINTS = 100_000
MAX_GRID_POINTS = 2**26
KEPT_PROJECTOR_BYTES = 2**25  # past this, projectors are formed anew for each block of k-points
_GRID_COPIES = 8
_PROGRAM_BYTES = 140e6  # Python with its libraries
KEPT_GRID_BYTES = 2**29  # up to this, exchange holds every occupied orbital on the grid
# The largest bases that take dense matrices unasked. The response has 2^d times their order.
DENSE_PLANE_WAVES = {1: 2049, 2: 600, 3: 300}


def index_reach(cell: Lattice, radius: float) -> np.ndarray:
    """An upper bound on |m_i| over all |G| ≤ radius, as floats."""
    return np.floor(radius * np.linalg.norm(cell.vectors, axis=1) / (2 * np.pi) + 1e-9)


def plane_waves(cell: Lattice, radius: float) -> float:
    d = cell.dimension
    return cell.volume * (2, np.pi, 4 * np.pi / 3)[d - 1] * (min(radius, 1e30) / (2 * np.pi)) ** d


def check_limits(cell: Lattice, radius: float, n_bvk: tuple[int, ...], cutoff_key: str) -> None:
    if math.prod(n_bvk) > MAX_K_POINTS:
        raise InputError(f"n_bvk gives {math.prod(n_bvk):,} k-points; the limit is {MAX_K_POINTS:,}")
    estimate = plane_waves(cell, radius)
    if estimate > MAX_PLANE_WAVES:
        raise InputError(
            f"{cutoff_key} gives about {estimate:.3g} plane waves; the limit is {MAX_PLANE_WAVES:,}"
        )
    if (4 * index_reach(cell, radius) + 1).prod() > MAX_GRID_POINTS:
        raise InputError(
            f"{cutoff_key} needs an FFT grid past the limit of {MAX_GRID_POINTS:,} points; "
            "lower it, or choose a less oblique lattice"
        )


def check_orbitals_fit(
    cell: Lattice, radius: float, bands: int, ranks: int, available: float, where: str
) -> None:
    """A first refusal, of what is far too large, before anything that grows with the atoms is made."""
    needed = 16 * bands * plane_waves(cell, radius) / ranks
    if needed > available:
        raise InputError(
            f"its {bands:,} orbitals alone need about {needed / 1e9:.3g} GB per rank, but {where} has "
            f"{available / 1e9:.3g} GB for each. Take a smaller cell or cut-off"
        )


def leaves_room_for_whole_orbitals(shape: tuple[int, ...], available: float) -> bool:
    """Whether each rank can spare a copy of all (k, band, G), and the one in which they are gathered."""
    return 4 * 16 * math.prod(shape) < available


@dataclass(frozen=True, kw_only=True)
class Size:
    plane_waves: int
    components: int
    grid_points: int
    k_points: int  # of the whole mesh
    local_k_points: int
    bands: int
    projectors: int
    dense: bool
    has_atoms: bool
    has_large_blocks: bool = False
    team: int = 1  # ranks that share a block
    block_bytes: int = 0  # of the batches in which a GPU works; 0 on the host

    @property
    def peak_bytes(self) -> float:
        """An estimate of one rank's whole process."""
        return _PROGRAM_BYTES + self.bytes

    @property
    def bytes(self) -> float:
        """An estimate of the peak of its arrays."""
        held = self._of_large_blocks() if self.has_large_blocks else self._of_batches()
        # A GPU takes as many orbitals to the grid at once as a batch allows, with copies and FFT work areas.
        blocks = 1 if self.has_large_blocks else self.local_k_points
        return held + _GRID_COPIES * min(
            self.block_bytes, 16 * self.grid_points * self.bands * blocks / self.team
        )

    def _of_large_blocks(self) -> float:
        orbitals = 16 * self.bands * self.plane_waves
        held = 3 * self.local_k_points * orbitals  # two iterates, and the result
        eigensolver = 3 * orbitals + 4 * self.projectors * self.plane_waves
        sampled_response = 4 * self.bands * self.grid_points
        past_steps = 8 * 60 * self.components
        shared = held + eigensolver + sampled_response + past_steps
        # Every rank holds the fields, and diagonalises Davidson's matrix of four times the bands.
        repeated = 8 * 100 * self.components + 8 * 5 * (4 * self.bands) ** 2
        return shared / self.team + repeated

    def _of_batches(self) -> float:
        orbital = 16 * self.bands * self.plane_waves
        # The iterates, and for a model the DIIS history; then the arrays of the results.
        copies = 7 if self.has_atoms else 50
        total: float = (copies * self.local_k_points + 4 * self.k_points) * orbital
        total += 16 * self.grid_points * self.bands * (1 if self.has_atoms else 8)
        projectors = 16 * self.projectors * self.plane_waves
        total += 3 * projectors + min(self.local_k_points * projectors, KEPT_PROJECTOR_BYTES)
        if self.dense:
            return total + 8 * 6 * self.components**2 + 16 * 12 * self.plane_waves**2
        return total + 20 * orbital + 8 * 800 * self.components

    def check_fits(self, backend: Backend, comm: Communicator) -> None:
        """Beside a GPU the host must hold the result: the orbitals of every k-point, and the fields."""
        needs = [(self.bytes, *backend.memory(comm))]
        if self.block_bytes:
            result = 2 * 16 * self.bands * self.plane_waves * self.k_points / self.team
            needs.append((result + 8 * 100 * self.components, *Backend().memory(comm)))
        for needed, available, where in needs:
            if needed > available:
                hint = ", or set matrix_free = true" if self.dense else ""
                raise InputError(
                    f"this needs about {needed / 1e9:.3g} GB per rank, but {where} has "
                    f"{available / 1e9:.3g} GB for each. Lower g_cut (or e_cut), n_bvk or electrons{hint}; "
                    "or use more nodes"
                )
