"""The lowest eigenstates of a Hamiltonian, batched over k and warm-started from the last ones.

Small bases are diagonalised whole, and the others iteratively.
"""

import math
from collections.abc import Callable

import numpy as np

from sable_hpc.basis.orbitals import overlap
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.operators.hamiltonian import Hamiltonian
from sable_hpc.operators.state import Filling, State
from sable_hpc.runtime.backend import Array, largest
from sable_hpc.solvers.linear.converge import converge
from sable_hpc.solvers.linear.low_waves import LowWaves
from sable_hpc.solvers.linear.ritz import RitzPairs

ROUND_OFF = 2.2e-16
_EMPTY_BAND_TOLERANCE = 1e-6  # only its energy is needed, whose error is the square of this
_SCRAMBLING = 0.03  # of a cold start, which could else lack every state of some symmetry


def _band_tolerances(basis: PlaneWaveBasis, state: State | None, bands: int, tolerance: float) -> Array:
    """For the active bands and one more, (k, band). The emptier a band, the less its error matters."""
    xp, tolerance = basis.xp, max(tolerance, 10 * ROUND_OFF)
    empty = max(tolerance, _EMPTY_BAND_TOLERANCE)
    active = basis.occupied if state is None else state.filling.active
    result = xp.full((len(basis.k), min(active + 1, bands)), empty)
    if state is None:
        result[:, :active] = tolerance
        return result
    # An empty level must be known well enough to stay empty.
    known = min(result.shape[1], state.energies.shape[1])
    margins = xp.clip(0.1 * state.above_fermi_level[:, :known], 0, 0.1 * math.sqrt(tolerance))
    result[:, :known] = xp.maximum(result[:, :known], margins)
    filled = tolerance / (xp.sqrt(xp.abs(state.filling.occupations)) + 1e-30)
    result[:, :active] = xp.minimum(result[:, :active], xp.maximum(filled, tolerance))
    return result


def _scrambled(basis: PlaneWaveBasis, orbitals: Array, ks: slice) -> Array:
    if basis.mask is None:
        return orbitals
    noise = np.random.default_rng(0).standard_normal((orbitals.shape[1], 2 * basis.size)).view(complex)
    noise /= (1 + basis.shell_energies) ** 2
    noise *= _SCRAMBLING / np.linalg.norm(noise, axis=1, keepdims=True)
    return orbitals + basis.backend.to_device(noise) * basis.mask[ks][:, None]


def _eigenpairs(
    hamiltonian: Hamiltonian, start: State | None, bands: int, tolerances: Array
) -> tuple[Array, Array, float, LowWaves]:
    """Orbitals, energies, the worst ratio of error to tolerance, and the preconditioner."""
    basis, backend, wanted = hamiltonian.basis, hamiltonian.basis.backend, tolerances.shape[1]
    old = None if start is None else start.preconditioner
    low = (
        old
        if isinstance(old, LowWaves) and old.serves(hamiltonian, bands, wanted)
        else LowWaves(hamiltonian, bands)
    )
    if low.whole and low is not old:
        return low.orbitals(slice(None)), low.values[:, :bands], 0.0, low
    floor = 20 * ROUND_OFF * max(hamiltonian.size, 1.0)
    orbitals = basis.xp.empty((len(basis.k), bands, basis.size), dtype=complex)

    def solve(ks: slice) -> tuple[Array, float]:
        block = RitzPairs(hamiltonian, low, ks)
        warm = start is not None and start.orbitals.shape[1] == bands
        if start is not None and warm:
            block.restart(start.orbitals[ks])
        # Fresh low-wave levels bound H's from above. A start that lies higher may have lost a state.
        if not warm or (
            low is not old
            and basis.k.team.max(largest((block.energies - low.values[ks, :bands])[:, :wanted])) > floor
        ):
            block.restart(_scrambled(basis, low.orbitals(ks), ks))
        ratio = converge(block, tolerances[ks], floor) if ks.stop > ks.start else 0.0
        orbitals[ks] = block.orbitals
        return block.energies, ratio

    # A large block comes alone. With one block there are no threads here, so a team may communicate.
    size = 8 * bands * basis.orbital_fft.points
    if basis.settings.has_large_blocks:
        size = backend.block_bytes
    elif basis.settings.spares_transforms:
        size //= 3  # most transforms are on the coarse grid

    def is_right(parts: list[tuple[Array, float]]) -> bool:
        """Orthonormal orbitals with small residuals are right, however they were found."""
        skew = largest(abs(overlap(orbitals, orbitals) - basis.xp.eye(bands)))
        return not basis.k.team.max(not (skew < 1e-10 and all(ratio <= 1 for _, ratio in parts)))

    parts = backend.checked_once(lambda: backend.map(solve, backend.blocks(len(basis.k), size)), is_right)
    ratio = basis.comm.max(max(part[1] for part in parts))
    if ratio > 1 and low is old:
        return _eigenpairs(hamiltonian, None, bands, tolerances)
    return orbitals, basis.xp.concatenate([part[0] for part in parts]), ratio, low


def solve(
    hamiltonian: Hamiltonian,
    fill: Callable[[Array], Filling],
    start: State | None,
    tolerance: float,
    active: int = 0,
    least_bands: int = 0,
) -> State:
    """The state that `fill` makes of the levels, with as many bands as it turns out to need.

    `active` is how many it will fill, where that is known to be more than the basis's own count.
    """
    basis = hamiltonian.basis
    bands = max(basis.band_count, least_bands, min(active + 3, basis.fewest_waves) if active else 0)
    bands = max(bands, 0 if start is None else start.orbitals.shape[1])
    tolerances = _band_tolerances(basis, start, bands, tolerance)
    if start is None and tolerance > _EMPTY_BAND_TOLERANCE:
        tolerances[:, basis.occupied :] = min(10 * tolerance, math.sqrt(tolerance))
    if active:
        tolerances = basis.xp.full((len(basis.k), min(active + 1, bands)), tolerance)
    while True:
        orbitals, energies, ratio, low = _eigenpairs(hamiltonian, start, bands, tolerances)
        start = State(
            hamiltonian, orbitals, energies, fill(energies), ratio * max(tolerance, 10 * ROUND_OFF), low
        )
        needed, met = start.filling.active, tolerances
        if min(needed + 2, basis.fewest_waves) > bands:
            bands = basis.settings.band_count(needed + needed // 4, basis.fewest_waves)
            tolerances = _band_tolerances(basis, start, bands, tolerance)
            continue
        if low.whole and low.hamiltonian is hamiltonian:
            return start
        # The new filling may ask more of a band than the old one did.
        tolerances = _band_tolerances(basis, start, bands, tolerance)
        common = min(met.shape[1], tolerances.shape[1])
        stricter = basis.comm.max(largest(met[:, :common] / tolerances[:, :common]))
        if tolerances.shape[1] == common and stricter <= 4:
            return start
