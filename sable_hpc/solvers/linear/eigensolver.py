"""The lowest eigenstates of a Hamiltonian, batched over k and warm-started from the last ones.

Small bases are diagonalised whole, and the others iteratively.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sable_hpc.basis.layout import Layout, is_real, resting_layout, working_layouts
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.operators.hamiltonian import Hamiltonian
from sable_hpc.operators.state import Filling, State
from sable_hpc.runtime.backend import Array, largest
from sable_hpc.runtime.fusion import fused
from sable_hpc.solvers.linear.converge import converge
from sable_hpc.solvers.linear.low_waves import LowWaves
from sable_hpc.solvers.linear.ritz import RitzPairs

ROUND_OFF = 2.2e-16
_EMPTY_BAND_TOLERANCE = 1e-6  # only its energy is needed, whose error is the square of this
_SCRAMBLING = 0.03  # of a cold start, which could else lack every state of some symmetry


@fused
def _to_stay_empty(above_fermi_level: Array, least: float, most: float, *, xp: Any) -> Array:
    """An empty level must be known well enough to stay empty."""
    return xp.maximum(xp.minimum(0.1 * above_fermi_level, most), least)


@fused
def _tighten(tolerances: Array, occupations: Array, of_full_band: float, *, xp: Any) -> None:
    filled = of_full_band / (xp.sqrt(xp.abs(occupations)) + 1e-30)
    tolerances[...] = xp.minimum(tolerances, xp.maximum(filled, of_full_band))


def _band_tolerances(basis: PlaneWaveBasis, state: State | None, bands: int, tolerance: float) -> Array:
    """For the active bands and one more, (k, band). The emptier a band, the less its error matters."""
    xp, tolerance = basis.xp, max(tolerance, 10 * ROUND_OFF)
    empty = max(tolerance, _EMPTY_BAND_TOLERANCE)
    active = basis.occupied if state is None else state.filling.active
    result = xp.full((len(basis.k), min(active + 1, bands)), empty)
    if state is None:
        result[:, :active] = tolerance
        return result
    known = min(result.shape[1], state.energies.shape[1])
    result[:, :known] = _to_stay_empty(
        state.above_fermi_level[:, :known], empty, 0.1 * math.sqrt(tolerance), xp=xp
    )
    _tighten(result[:, :active], state.filling.occupations, tolerance, xp=xp)
    return result


def _scrambled(layout: Layout, rows: Array) -> Array:
    basis = layout.basis
    if basis.mask is None:
        return rows
    draw = np.random.default_rng(0)
    envelope = (1 + basis.shell_energies) ** -2
    noise = np.empty(rows.shape[1:], dtype=complex)
    for band in range(len(noise)):  # drawn whole, so that it is the same on any number of ranks
        whole = draw.standard_normal(2 * basis.size).view(complex) * envelope
        noise[band] = whole[layout.columns] * (_SCRAMBLING / np.linalg.norm(whole))
    noise = noise.real + noise.imag if is_real(rows) else noise
    return rows + basis.backend.to_device(noise) * basis.mask[layout.ks][:, None, layout.columns]


def _eigenpairs(
    hamiltonian: Hamiltonian, start: State | None, bands: int, tolerances: Array
) -> tuple[Orbitals, Array, float, LowWaves]:
    """Orbitals, energies, the worst ratio of error to tolerance, and the preconditioner."""
    basis, backend, wanted = hamiltonian.basis, hamiltonian.basis.backend, tolerances.shape[1]
    old = None if start is None else start.preconditioner
    low = (
        old
        if isinstance(old, LowWaves) and old.serves(hamiltonian, bands, wanted)
        else LowWaves(hamiltonian, bands)
    )
    if low.whole and low is not old:
        resting = resting_layout(basis)
        return Orbitals(resting, low.orbitals(resting)), low.values[:, :bands], 0.0, low
    floor = 20 * ROUND_OFF * max(hamiltonian.size, 1.0)
    orbitals = Orbitals.to_be_filled(basis, bands)

    def solve(layout: Layout) -> tuple[Array, float]:
        block = RitzPairs(hamiltonian, low, layout)
        is_warm = start is not None and start.orbitals.count == bands
        if start is not None and is_warm:
            block.restart(start.orbitals.rows_in(layout))
        if is_warm and low is not old:
            # Fresh low-wave levels bound H's from above. A start that lies higher may have lost a state.
            excess = largest((block.energies - low.values[layout.ks, :bands])[:, :wanted])
            is_warm = basis.k.team.max(excess) <= floor
        if not is_warm:
            block.restart(_scrambled(layout, low.orbitals(layout)))
        ratio = converge(block, tolerances[layout.ks], floor) if len(block.rows) else 0.0
        orbitals.put(layout, block.rows)
        return block.energies, ratio

    size = 8 * bands * basis.orbital_fft.points
    if basis.settings.spares_transforms:
        size //= 3  # most transforms are on the coarse grid

    def is_right(parts: list[tuple[Array, float]]) -> bool:
        """Orthonormal orbitals with small residuals are right, however they were found."""
        skew = largest(abs(orbitals.overlap(orbitals) - basis.xp.eye(bands)))
        return not basis.k.team.max(not (skew < 1e-10 and all(ratio <= 1 for _, ratio in parts)))

    parts = backend.checked_once(lambda: backend.map(solve, working_layouts(basis, size)), is_right)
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
    bands = max(bands, 0 if start is None else start.orbitals.count)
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
