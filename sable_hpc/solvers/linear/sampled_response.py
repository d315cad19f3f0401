"""An approximate inverse of A + c for solids, from the orbitals of a few k-points.

    A δv ≈ (4 / Ω) Σ_n f_n Re u_n* Q K_n Q δv u_n + (states at the Fermi level) δv

K_n is a free electron's Green function within the cut-off, and Q removes the occupied orbitals. This knows
where the electrons are, how fast they are there, and which final states the cut-off forbids. In single
precision it costs a small part of one iteration over the mesh, so conjugate gradients can invert it.
"""

import math
from collections.abc import Iterable

import numpy as np

from sable_hpc.basis.atom_blocks import AtomBlocks
from sable_hpc.basis.augmentation import Augmentation
from sable_hpc.basis.density import density
from sable_hpc.basis.layout import EVERY, LargeLayout, Layout, is_real
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.overlap_operator import overlap_power
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.projectors import Projectors, expanded, projected
from sable_hpc.operators.state import State
from sable_hpc.runtime.backend import Array, in_single
from sable_hpc.runtime.comm import Communicator, shares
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
    """One spin's sampled k-points.

    A large block stays with its team. Small ones go to every rank, and each works on a share of their bands.
    """

    def __init__(self, state: State, spin: int) -> None:
        self.basis = basis = state.hamiltonian.basis
        xp, k = basis.xp, basis.k
        electrons = basis.system.bands_filled[spin]
        filled = math.ceil(electrons)
        chosen = _sampled_blocks(basis, spin)
        self._here = basis.backend.to_device(
            chosen[(chosen >= k.mine.start) & (chosen < k.mine.stop)] - k.mine.start
        )
        self._spin = basis.backend.to_device(np.array([spin]))
        self.is_idle = not filled or (k.in_teams and not len(self._here))
        if self.is_idle:
            return
        if k.in_teams:
            self._layout = state.orbitals.layout
        elif len(chosen) == 1:
            self._layout = LargeLayout(basis, EVERY, k.whole[k.solved[chosen[0]]], Communicator())
        else:
            self._layout = Layout(basis)
        bands = EVERY if k.in_teams else shares(filled, basis.comm.size)[basis.comm.rank]

        energies = self._sampled(state.energies)
        excitations = xp.maximum(
            energies[:, filled, None] - energies[:, :filled][:, bands], _LEAST_EXCITATION
        )
        occupations = xp.minimum(electrons - xp.arange(filled)[bands], 1.0)[:, None] / len(chosen)
        scale = _ATTRACTION * 2 * basis.spin.capacity / basis.system.cell.volume
        kinetic = basis.kinetic if basis.mask is None else xp.where(basis.mask, basis.kinetic, float("inf"))
        kinetic = self._sampled(kinetic)[:, None, self._layout.columns]
        self._green = (scale * occupations / (kinetic + excitations[:, :, None])).astype(np.float32)

        # ψ and S ψ, of which Q is made.
        occupied = state.orbitals.first(filled)
        self._orbitals = self._duals = self._rows(overlap_power(-0.5, occupied))
        if basis.system.is_augmented:
            self._duals = self._rows(overlap_power(0.5, occupied))
            self._projectors = self._sampled_projectors()
            self._projections = projected(self._layout, self._orbitals[:, bands], self._projectors)
        self._values = self._on_grid(self._orbitals[:, bands])

    def _sampled(self, local: Array) -> Array:
        return local if self.basis.k.in_teams else self.basis.k.gather(local[self._here])

    def _rows(self, orbitals: Orbitals) -> Array:
        if self.basis.k.in_teams:
            return in_single(orbitals.rows)
        return in_single(self._layout.enter(self._sampled(orbitals.whole())))

    def _sampled_projectors(self) -> Iterable[Array]:
        projectors, k = Projectors.of(self.basis), self.basis.k
        if k.in_teams:
            return projectors.in_layout(self._layout, single=True)
        rows = self._layout.enter(k.gather(projectors.vectors(self._here)))
        # Another code's k may miss its own mirror image by more than round-off.
        return [in_single(rows if self._layout.real_waves is None else rows.real)]

    def _own_waves(self, rows: Array) -> Array:
        """The orbitals that this rank transforms, (orbital, G)."""
        return self._layout.to_own_bands(rows, in_pairs=True).reshape(-1, self.basis.size)

    def _on_grid(self, rows: Array) -> Array:
        fft = self.basis.orbital_fft
        own = self._own_waves(rows)
        values = self.basis.xp.empty((len(own), fft.points), dtype=np.complex64)
        for some in self.basis.backend.blocks(len(own), 8 * fft.points, shared=False):
            values[some] = fft.to_grid(own[some])
        return values

    def apply(self, potential: Array, coupling: AtomBlocks | None) -> tuple[Array, list[Array]]:
        """From δv on the orbitals' grid and its ∫ δv Q, to δρ there and the change of the occupancies."""
        basis, layout = self.basis, self._layout
        fft, xp = basis.orbital_fft, basis.xp
        blocks = basis.backend.blocks(len(self._values), 8 * fft.points)
        multiply = basis.spin.multiplier(potential.astype(np.complex64), self._spin, in_place=False)
        pushed = basis.backend.join(lambda some: fft.from_grid(multiply(self._values[None, some])[0]), blocks)
        points, bands = self._green.shape[:2]
        pushed = pushed.reshape(points, len(pushed) // points, basis.size)
        pushed = layout.from_own_bands(pushed, bands, is_real(self._orbitals), in_pairs=True)
        if coupling is not None:
            amounts = coupling.acting(self._spin, pushed.dtype)(self._projections, 0)
            pushed += expanded(layout, amounts, self._projectors)
        pushed -= layout.combine(layout.overlap(pushed, self._orbitals), self._duals)
        pushed *= self._green
        pushed -= layout.combine(layout.overlap(pushed, self._duals), self._orbitals)
        own = self._own_waves(pushed)

        def products(some: slice) -> Array:
            changes, values = fft.to_grid(own[some]), self._values[some]
            if basis.system.has_spinors:
                return basis.spin.summed(xp.ones((1, len(values))), values, changes)
            parts = xp.einsum("bx,bx->x", changes.view(np.float32), values.view(np.float32))
            return parts[::2] + parts[1::2]

        total = basis.backend.total(products, blocks)
        occupancies = []
        if coupling is not None:
            # Every rank of a team has all the projections, and the sum over the ranks must count them once.
            weights = xp.full((1, points, bands), basis.system.cell.volume / basis.k.team.size)
            moved = projected(layout, pushed, self._projectors)
            occupancies = Projectors.of(basis).occupancies(self._projections, weights, moved)
        return total, occupancies


class _FermiSurface:
    """Transitions across the Fermi level: local, as in Thomas and Fermi's model, but for long waves only."""

    def __init__(self, state: State) -> None:
        self.basis = basis = state.hamiltonian.basis
        slopes, spins = abs(state.slopes), basis.k.spin[:, None]
        states = [density(basis, state.orbitals, slopes * (spins == spin)) for spin in range(basis.k.spins)]
        self._states = abs(basis.on_grid(basis.xp.stack(states))[:, 0])
        kinetic = state.orbitals.dots(state.orbitals.times_diagonal(basis.kinetic))
        mean = basis.k.trace(slopes, kinetic) / (basis.k.trace(slopes, 1 + 0 * kinetic) + 1e-300)
        self._filter = basis.xp.exp(-basis.xp.minimum(basis.g_squared / (2 * mean + 1e-300), 50))

    def apply(self, potential: Array) -> Array:
        basis, states = self.basis, self._states
        components = basis.on_grid(self._filter * potential)
        values = basis.spin.felt_by_blocks(components)
        shifts = (states * values).sum(axis=1) / (states.sum(axis=1) + 1e-300)
        if basis.spin.has_directions:
            components[:1] -= shifts[:, None]
            return self._filter * basis.from_grid(states * components)
        return self._filter * basis.from_grid(
            basis.spin.shares(EVERY) @ (states * (values - shifts[:, None]))
        )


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

    def apply(self, potential: Array) -> Array:
        basis = self.basis
        size = abs(potential).max() + 1e-300  # single precision has a narrow range
        values = basis.spin.potentials(basis.on_orbital_grid((potential / size).astype(np.float32)))
        coupling = None
        if basis.system.is_augmented:
            integrals = Augmentation.of(basis).integrals(
                basis.spin.potentials(basis.by_component(potential / size))
            )
            coupling = Projectors.of(basis).blocks(integrals)
        total = basis.xp.zeros_like(potential)
        for spin, sample in enumerate(self._samples):
            if sample.is_idle:
                continue
            change, occupancies = sample.apply(values, coupling)
            entering = basis.spin.shares(slice(spin, spin + 1))
            total += basis.from_orbital_grid(in_single(entering) * change)
            if coupling is not None:
                total += (entering * Augmentation.of(basis).density(occupancies)).ravel()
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
