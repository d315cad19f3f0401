"""An approximate inverse of A + c for solids, from the orbitals of a few k-points.

    A δv ≈ (4 / Ω) Σ_n f_n Re u_n* Q K_n Q δv u_n + (states at the Fermi level) δv

K_n is a free electron's Green function within the cut-off, and Q removes the occupied orbitals. This knows
where the electrons are, how fast they are there, and which final states the cut-off forbids. In single
precision it costs a small part of one iteration over the mesh, so conjugate gradients can invert it.
"""

import math
from typing import Any

import numpy as np

from sable_hpc.basis.augmentation import Augmentation
from sable_hpc.basis.kpoints import ELECTRONS_PER_ORBITAL
from sable_hpc.basis.orbitals import overlap
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.projectors import Projectors
from sable_hpc.basis.real_waves import RealWaves
from sable_hpc.operators.density import density
from sable_hpc.operators.state import State
from sable_hpc.runtime.backend import Array, in_single, squares
from sable_hpc.solvers.linear.conjugate_gradients import conjugate_gradients
from sable_hpc.solvers.linear.known_responses import KnownResponses
from sable_hpc.solvers.linear.local_gas import LocalGas
from sable_hpc.terms.term import Action

_REDUCTION = 0.15  # of the residual in one solve; the model is no better than this
_MAX_STEPS = 40
# Many past products spare most steps in a small cell, whose hard directions are few. In a large cell they
# would outgrow the orbitals and still be too few.
_MEMORY, _LARGE_MEMORY, _SMALL_CELL = 24, 160, 50_000  # pairs; pairs; components of a vector
# With their images by symmetry. Fewer leave short waves that no sampled orbital can scatter by.
_ORBITALS = 48
_FERMI_WINDOW = 5.0  # times the temperature
_FEW_LEVELS = 12
_LEAST_EXCITATION = 0.1  # hartree
_ATTRACTION = 1.3  # the atoms draw the final states in, so electrons respond more than free ones would


def _sampled_blocks(basis: PlaneWaveBasis, spin: int) -> np.ndarray:
    """Of the largest stars, which cover the zone best once they are symmetrised."""
    own, weights = basis.k.of_spin(spin), basis.k.multiplicity[basis.k.of_spin(spin)]
    images = len(basis.group.point_group) * max(1, basis.system.bands_filled[spin])
    count = min(math.ceil(_ORBITALS / images), len(weights))
    largest = np.flatnonzero(weights > 0.999 * np.sort(weights)[-count])
    return own.start + largest[((np.arange(count) + 0.5) * len(largest) / count).astype(int)]


class _Sample:
    """One spin's k-points. Every rank has their orbitals, and works on a share of the bands."""

    def __init__(self, state: State, spin: int) -> None:
        self.basis = basis = state.hamiltonian.basis
        xp, k, comm, count = basis.xp, basis.k, basis.comm, basis.system.bands_filled[spin]
        chosen, filled = _sampled_blocks(basis, spin), math.ceil(count)
        here = basis.backend.to_device(
            chosen[(chosen >= k.mine.start) & (chosen < k.mine.stop)] - k.mine.start
        )
        energies, kinetic = k.gather(state.energies[here]), k.gather(basis.kinetic[here])[:, None]
        inside = 1.0 if basis.mask is None else k.gather(1.0 * basis.mask[here])[:, None]
        orbitals = k.gather(state.orbitals[here, : basis.occupied])[:, :filled]
        mine = slice(filled * comm.rank // comm.size, filled * (comm.rank + 1) // comm.size)
        excitations = xp.maximum(energies[:, filled, None] - energies[:, mine], _LEAST_EXCITATION)[:, :, None]
        shares = xp.minimum(count - xp.arange(filled)[mine], 1.0)[:, None] / len(chosen)
        scale = _ATTRACTION * 2 * ELECTRONS_PER_ORBITAL / (k.spins * basis.system.cell.volume) * shares
        green = scale * inside / (kinetic + excitations)
        self._green = green.astype(np.float32)
        rows = [orbitals]
        if basis.system.is_augmented:
            projectors, own = Projectors.of(basis), state.orbitals[here, : basis.occupied]
            rows = [k.gather(projectors.overlap_power(power, here)(own))[:, :filled] for power in (-0.5, 0.5)]
            rows.append(k.gather(projectors.vectors(here)))
        self._real = RealWaves.at(basis, k.whole[k.solved[chosen[0]]]) if len(chosen) == 1 else None
        if self._real is not None:
            real = [each for each in map(self._real.if_real, rows) if each is not None]
            self._real, rows = (self._real, real) if len(real) == len(rows) else (None, rows)
        # ψ and S ψ, of which Q is made.
        self._orbitals = self._duals = in_single(rows[0])
        if basis.system.is_augmented:
            self._duals, self._projectors = map(in_single, rows[1:])
            self._projections = overlap(self._orbitals[:, mine], self._projectors)
        packed = self._packed(self._orbitals[:, mine])
        self._values = xp.empty((len(packed), basis.orbital_fft.points), dtype=np.complex64)
        for some in basis.backend.blocks(len(packed), 8 * basis.orbital_fft.points, shared=False):
            self._values[some] = basis.orbital_fft.to_grid(packed[some])

    def _packed(self, rows: Array) -> Array:
        return (rows if self._real is None else self._real.packed(rows)).reshape(-1, self.basis.size)

    def apply(self, potential: Array, coupling: Array | None) -> tuple[Array, list[Array]]:
        """From δv on the orbitals' grid and its ∫ δv Q, to δρ there and the change of the occupancies."""
        fft, xp, backend = self.basis.orbital_fft, self.basis.xp, self.basis.backend
        blocks, factor = backend.blocks(len(self._values), 8 * fft.points), potential.astype(np.complex64)
        pushed = backend.join(lambda some: fft.from_grid(self._values[some] * factor), blocks)
        if self._real is not None:
            pushed = self._real.unpacked(pushed, self._green.shape[1])
        pushed = pushed.reshape(self._green.shape)
        if coupling is not None:
            pushed += (self._projections @ coupling.astype(pushed.dtype)) @ self._projectors
        pushed -= overlap(pushed, self._orbitals) @ self._duals
        pushed *= self._green
        pushed -= overlap(pushed, self._duals) @ self._orbitals
        rows = self._packed(pushed)

        def products(some: slice) -> Array:
            return xp.einsum(
                "bx,bx->x", *(each.view(np.float32) for each in (fft.to_grid(rows[some]), self._values[some]))
            )

        total, occupancies = backend.total(products, blocks), []
        if coupling is not None:
            weights = xp.full((1, *pushed.shape[:2]), self.basis.system.cell.volume)
            moved = overlap(pushed, self._projectors)
            occupancies = Projectors.of(self.basis).occupancies(self._projections, weights, moved)
        return total[::2] + total[1::2], occupancies


class _FermiSurface:
    """Transitions across the Fermi level: local, as in Thomas and Fermi's model, but for long waves only."""

    def __init__(self, state: State) -> None:
        self.basis = basis = state.hamiltonian.basis
        slopes, spins = abs(state.slopes), basis.k.spin[:, None]
        states = [density(basis, state.orbitals, slopes * (spins == spin)) for spin in range(basis.k.spins)]
        self._states = abs(basis.on_grid(basis.xp.stack(states))[:, 0])
        kinetic = (squares(state.orbitals) @ basis.kinetic[:, :, None])[:, :, 0]
        mean = basis.k.trace(slopes, kinetic) / (basis.k.trace(slopes, 1 + 0 * kinetic) + 1e-300)
        self._filter = basis.xp.exp(-basis.xp.minimum(basis.g_squared / (2 * mean + 1e-300), 50))

    def apply(self, potential: Array) -> Array:
        basis, states = self.basis, self._states
        values = basis.spin_signs @ basis.on_grid(self._filter * potential)
        shifts = (states * values).sum(axis=1) / (states.sum(axis=1) + 1e-300)
        return self._filter * basis.from_grid(basis.spin_signs.T @ (states * (values - shifts[:, None])))


class SampledResponse:
    """If it `preconditions` the exact response, it leaves to that a Fermi surface of only a few levels.

    Conjugate gradients soon find their transitions, whose 1/T a local model would spread over all long waves.
    """

    def __init__(self, state: State, preconditions: bool = False) -> None:
        self.basis = basis = state.hamiltonian.basis
        self._samples = [_Sample(state, spin) for spin in range(basis.k.spins)]
        self._surface = None
        if state.filling.temperature and state.filling.fractional:
            near = abs(state.above_fermi_level) < _FERMI_WINDOW * state.filling.temperature
            if not preconditions or float(basis.k.sum((1.0 * near).sum())) > _FEW_LEVELS:
                self._surface = _FermiSurface(state)
        self._gas = LocalGas(state)
        self._rough: tuple[Array, Action] | None = None  # the last c, and the gas's inverse for it
        pairs = _LARGE_MEMORY if len(basis.g_squared) <= _SMALL_CELL else _MEMORY
        self._known = KnownResponses(basis, pairs, dependent=1e-4, kind="float32")
        self._signs = basis.spin_signs.astype(np.float32)

    def apply(self, potential: Array) -> Array:
        basis, size = self.basis, abs(potential).max() + 1e-300  # single precision has a narrow range
        values = self._signs @ basis.on_orbital_grid((potential / size).astype(np.float32))
        couplings: Any = [None] * basis.k.spins
        if basis.system.is_augmented:
            integrals = Augmentation.of(basis).integrals(
                basis.spin_signs @ basis.by_channel(potential / size)
            )
            couplings = Projectors.of(basis).whole_matrix(integrals)
        changes, occupancies = zip(
            *(sample.apply(values[spin], couplings[spin]) for spin, sample in enumerate(self._samples)),
            strict=True,
        )
        total = basis.from_orbital_grid(self._signs.T @ basis.xp.stack(changes)).astype(float)
        if basis.system.is_augmented:
            by_species = [basis.xp.concatenate(each) for each in zip(*occupancies, strict=True)]
            total += (basis.spin_signs.T @ Augmentation.of(basis).density(by_species)).ravel()
        total = size * basis.k.sum_of_shares(total)
        return basis.symmetrised(total if self._surface is None else total + self._surface.apply(potential))

    def inverse(self, stiffness: Array) -> Action:
        if self._rough is None or self._rough[0] is not stiffness:
            self._rough = stiffness, self._gas.inverse(stiffness, single=True)
        rough = self._rough[1]

        def product(direction: Array) -> Array:
            response = self.apply(direction)
            self._known.add(direction, response)
            return response + stiffness * direction

        def solve(right: Array) -> Array:
            inverse = self._known.improve(rough, stiffness)
            return conjugate_gradients(
                self.basis, product, inverse, right, None, _REDUCTION, _MAX_STEPS
            ).solution

        return solve
