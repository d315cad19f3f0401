"""The response of the occupied orbitals at a few k-points, with a free electron's Green function.

    A δv ≈ (4 / Ω) Σ_n f_n Re u_n* (Q K_n Q + Σ_m |m⟩⟨m| / (e_m - e_n)) δv u_n

m runs over the empty bands that are carried, Q removes all carried ones, and K_n is the inverse of H's
diagonal less e_n. This knows where the electrons are, how fast they are there, and which final states the
cut-off forbids.
"""

import math
from collections.abc import Iterable

import numpy as np

from sable_hpc.basis.atom_blocks import AtomBlocks
from sable_hpc.basis.coarse_grid import CoarseGrid
from sable_hpc.basis.layout import EVERY, LargeLayout, Layout, is_real
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.overlap_operator import overlap_power
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.projectors import Projectors, expanded, projected
from sable_hpc.operators.state import State
from sable_hpc.runtime.backend import Array, in_single
from sable_hpc.runtime.comm import Communicator, shares
from sable_hpc.runtime.fusion import fused, subtract_scaled

# With their images by symmetry. Fewer leave short waves that no sampled orbital can scatter by.
_ORBITALS = 48
_LEAST_EXCITATION = 0.1  # hartree, to the states that are not carried
_LEAST_GAP = 0.02  # hartree, to those that are; nearer levels belong to a Fermi surface


def _sampled_blocks(basis: PlaneWaveBasis, spin: int) -> np.ndarray:
    """Of the largest stars, which cover the zone best once they are symmetrised."""
    own, weights = basis.k.of_spin(spin), basis.k.multiplicity[basis.k.of_spin(spin)]
    images = len(basis.group.point_group) * max(1, basis.system.bands_filled[spin])
    count = min(math.ceil(_ORBITALS / images), len(weights))
    largest = np.flatnonzero(weights > 0.999 * np.sort(weights)[-count])
    return own.start + largest[((np.arange(count) + 0.5) * len(largest) / count).astype(int)]


def is_dear(basis: PlaneWaveBasis) -> bool:
    """Whether the sample is so much of a solid's mesh that a few products cost as much as a ground state."""
    return basis.mask is not None and 4 * len(_sampled_blocks(basis, 0)) * basis.k.spins >= basis.k.count


@fused
def _propagate(pushed: Array, among_carried: Array, green: Array) -> None:
    pushed -= among_carried
    pushed *= green


class Sample:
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
        self._entering = in_single(basis.spin.shares(slice(spin, spin + 1)))
        self.is_idle = not filled or (k.in_teams and not len(self._here))
        if self.is_idle:
            return
        if k.in_teams:
            self._layout = state.orbitals.layout
        elif len(chosen) == 1:
            self._layout = LargeLayout(basis, EVERY, k.whole[k.solved[chosen[0]]], Communicator())
        else:
            self._layout = Layout(basis)
        bands = slice(filled) if k.in_teams else shares(filled, basis.comm.size)[basis.comm.rank]

        energies = self._sampled(state.energies)
        own = energies[:, bands, None]
        occupations = xp.minimum(electrons - xp.arange(filled)[bands], 1.0)[:, None] / len(chosen)
        weights = 2 * basis.spin.capacity / basis.system.cell.volume * occupations
        diagonal = state.hamiltonian.diagonal(EVERY)
        if basis.mask is not None:
            diagonal = xp.where(basis.mask, diagonal, float("inf"))
        diagonal = xp.maximum(self._sampled(diagonal)[:, None, self._layout.columns], energies[:, -1:, None])
        self._green = in_single(weights / xp.maximum(diagonal - own, _LEAST_EXCITATION))
        spacings = xp.maximum(energies[:, None] - own, _LEAST_GAP + 3 * state.filling.temperature)
        self._to_empty = in_single(weights / spacings * (xp.arange(energies.shape[1]) >= filled))

        # ψ and S ψ, of which Q is made.
        self._orbitals = self._duals = self._rows(state.orbitals, -0.5)
        self._on_orbitals = self._on_duals = self._layout.overlap_with(self._orbitals)
        if basis.system.is_augmented:
            self._duals = self._rows(state.orbitals, 0.5)
            self._on_duals = self._layout.overlap_with(self._duals)
            self._projectors = self._sampled_projectors()
            self._projections = projected(self._layout, self._orbitals[:, bands], self._projectors)
            typical = xp.maximum(diagonal - energies[:, :filled].mean(), _LEAST_EXCITATION)
            self._mean_green = 2 * basis.spin.capacity * basis.system.cell.volume / len(chosen) / typical
        self._bands = bands

    def _sampled(self, local: Array) -> Array:
        return local if self.basis.k.in_teams else self.basis.k.gather(local[self._here])

    def _rows(self, orbitals: Orbitals, power: float) -> Array:
        orbitals = overlap_power(power, orbitals)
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

    def move_to(self, grid: CoarseGrid) -> None:
        """The one on which it multiplies from now on."""
        self._fft = fft = grid.orbital_fft
        own = self._own_waves(self._orbitals[:, self._bands])
        self._blocks = self.basis.backend.blocks(len(own), 8 * fft.points)
        self._values: list[Array] = []  # the old ones go first
        self._values = [fft.to_grid(own[some]) for some in self._blocks]

    def on_site(self) -> list[tuple[Array, Array]]:
        """Each species' occupancies and Green function between its projectors, (atom, i, j).

        One of the two is this rank's share, so that products of them sum over the ranks.
        """
        basis, layout = self.basis, self._layout
        projectors = Projectors.of(basis)
        rows = basis.xp.concatenate(list(self._projectors), axis=1)
        rows = rows - layout.combine(layout.overlap(rows, self._orbitals), self._duals)
        greens = projectors.occupancies(rows.swapaxes(1, 2), in_single(self._mean_green.swapaxes(0, 1)))
        points, bands = self._projections.shape[:2]
        weights = basis.xp.full((1, points, bands), 1 / (points * basis.spin.parts))
        occupancies = projectors.occupancies(self._projections, weights)
        return [(own[0], green[0]) for own, green in zip(occupancies, greens, strict=True)]

    def apply(self, potential: Array, coupling: AtomBlocks | None) -> tuple[Array, list[Array]]:
        """From δv on the grid and its ∫ δv Q, to each component of δρ there and of the occupancies."""
        basis, layout = self.basis, self._layout
        fft, xp = self._fft, basis.xp
        multiply = basis.spin.multiplier(potential, self._spin, in_place=False)
        parts = basis.backend.map(lambda values: fft.from_grid(multiply(values)), self._values)
        points, bands = self._green.shape[:2]
        pushed = parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-2)
        del parts
        pushed = pushed.reshape(points, pushed.shape[-2] // points, basis.size)
        pushed = layout.from_own_bands(pushed, bands, is_real(self._orbitals), in_pairs=True)
        if coupling is not None:
            amounts = coupling.acting(self._spin, pushed.dtype)(self._projections, 0)
            pushed += expanded(layout, amounts, self._projectors)
        elements = self._on_orbitals(pushed)
        _propagate(pushed, layout.combine(elements, self._duals), self._green)
        amounts = self._on_duals(pushed)
        subtract_scaled(amounts, self._to_empty, elements)
        pushed -= layout.combine(amounts, self._orbitals)
        own = self._own_waves(pushed)

        def products(block: tuple[slice, Array]) -> Array:
            changes, values = fft.to_grid(own[block[0]]), block[1]
            if basis.system.has_spinors:
                return basis.spin.summed(xp.ones((1, len(values))), values, changes)
            return basis.backend.summed_products(changes, values)

        total = basis.backend.total(products, list(zip(self._blocks, self._values, strict=True)))
        occupancies = []
        if coupling is not None:
            # Every rank of a team has all the projections, and the sum over the ranks must count them once.
            weights = xp.full((1, points, bands), basis.system.cell.volume / basis.k.team.size)
            moved = projected(layout, pushed, self._projectors)
            occupancies = Projectors.of(basis).occupancies(self._projections, weights, moved)
        return self._entering * total, [self._entering[:, :, None, None] * each for each in occupancies]
