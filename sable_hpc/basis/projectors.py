"""The pseudopotentials' projectors in plane waves (Kleinman and Bylander, Phys. Rev. Lett. 48, 1425).

⟨k + G|β⟩ = (-i)^l exp(-i(k + G)·τ) F_plm(k + G) / √Ω for an atom at τ.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from sable_hpc.basis.atom_blocks import AtomBlocks, species_of
from sable_hpc.basis.layout import EVERY, LargeLayout, Layout, working_layouts
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.sizes import KEPT_PROJECTOR_BYTES
from sable_hpc.basis.spinor_projectors import SpinorProjectors
from sable_hpc.basis.spinors import Spinors
from sable_hpc.model.pseudopotential import Pseudopotential
from sable_hpc.runtime.backend import Array, complex_type, dagger
from sable_hpc.runtime.comm import shares

_PIECE = 192  # projectors, which are enough for a matrix product to run at full speed


class _Held(list[Array]):
    """Pieces that all who use them at one time share."""


class _MadeAnew:
    """Pieces that are made as they are used, and so take no room."""

    def __init__(self, make: Callable[[], Iterator[Array]]) -> None:
        self._make = make

    def __iter__(self) -> Iterator[Array]:
        return self._make()


class Projectors:
    """Of this rank's blocks."""

    def __init__(self, basis: PlaneWaveBasis) -> None:
        self.basis = basis
        self.species = list(species_of(basis.system, basis.system.has_spinors))
        self.count = self.species[-1].rows.stop
        to_device = basis.backend.to_device
        self._as_spinors = None
        if isinstance(spin := basis.spin, Spinors):
            self._as_spinors = [
                SpinorProjectors(each.pseudopotential, spin, basis.backend) for each in self.species
            ]
        self._forms = [self._form_factors(place) for place in range(len(self.species))]
        # exp(-iG·τ) is a product over the axes. As one table it would outgrow a rank's orbitals.
        lowest = basis.m.min(axis=0)
        self._places = to_device((basis.m_of_coefficients - lowest).T)
        steps = lowest[:, None] + np.arange(np.ptp(basis.m, axis=0).max() + 1)
        positions = [basis.system.positions[each.atoms] for each in self.species]
        self._axis_phases = [to_device(np.exp(-2j * np.pi * each[:, :, None] * steps)) for each in positions]
        self._k_phases = [to_device(np.exp(-2j * np.pi * basis.k.fractional @ each.T)) for each in positions]
        self._held: WeakValueDictionary[Any, _Held] = WeakValueDictionary()
        self._kept: Array | None = None
        if not basis.k.in_teams and 16 * len(basis.k) * self.count * basis.size <= KEPT_PROJECTOR_BYTES:
            self._kept = self.vectors(EVERY)

    @classmethod
    def of(cls, basis: PlaneWaveBasis) -> "Projectors":
        return basis.cached("projectors", lambda: cls(basis))

    def _form_factors(self, species: int) -> Array:
        """(-i)^l F / √Ω, as (k, projector of one atom, G)."""
        basis, own = self.basis, self.species[species].pseudopotential
        assert basis.mask is not None
        momenta = (basis.k.fractional[:, None, :] + basis.m) @ basis.system.cell.reciprocal
        forms = own.form_factors(momenta).swapaxes(0, 1) / np.sqrt(basis.system.cell.volume)
        # The factor cancels, and the table stays real, unless two l are coupled or β is to be real.
        if basis.system.is_augmented or basis.settings.has_large_blocks:
            forms = forms * (-1j) ** own.angular_momenta[own.rows[0], None]
        if self._as_spinors is not None:
            forms = self._as_spinors[species].form_factors(forms)
        return basis.backend.to_device(np.ascontiguousarray(forms)) * basis.mask[:, None]

    def _formed(
        self, species: int, atoms: slice, ks: slice | Array, kind: str, waves: slice | Array
    ) -> Array:
        tables = self._axis_phases[species][atoms]
        # An index would put the waves first in memory, and all that follows with them.
        take = self.basis.xp.take
        first, second, third = (take(tables[:, axis], self._places[axis][waves], axis=1) for axis in range(3))
        phases = self._k_phases[species][ks][:, atoms, None] * (first * second * third)
        forms = self._forms[species][ks][:, :, waves]
        product = phases[:, :, None].astype(kind) * forms[:, None].astype(kind)
        return product.reshape(len(product), product.shape[1] * product.shape[2], product.shape[3])

    def vectors(self, ks: slice | Array, kind: str = "complex128", waves: slice | Array = EVERY) -> Array:
        """β, as (k, projector, G)."""
        if self._kept is not None:
            kept = self._kept[ks] if waves is EVERY else self._kept[ks][:, :, waves]
            return kept if kept.dtype == kind else kept.astype(kind)
        parts = [self._formed(species, EVERY, ks, kind, waves) for species in range(len(self.species))]
        return parts[0] if len(parts) == 1 else self.basis.xp.concatenate(parts, axis=1)

    def _pieces(
        self, ks: slice | Array, kind: str, waves: slice | Array, real: bool = False
    ) -> Iterator[Array]:
        """Of whole atoms, in order. The `RealWaves` of a real function are Re c + Im c."""
        if self.count <= _PIECE or not self.basis.settings.has_large_blocks:
            vectors = self.vectors(ks, kind, waves)
            yield vectors.real + vectors.imag if real else vectors
            return
        for species, each in enumerate(self.species):
            parts = min(len(each.atoms), -(-len(each.atoms) * each.width // _PIECE))
            for atoms in shares(len(each.atoms), parts):
                piece = self._formed(species, atoms, ks, kind, waves)
                yield piece.real + piece.imag if real else piece

    def at_waves(self, ks: slice | Array, waves: Array | slice) -> Iterator[Array]:
        """β at a few plane waves, in pieces (k, projector, wave)."""
        return self._pieces(ks, "complex128", waves)

    def in_layout(self, layout: Layout, single: bool) -> Iterable[Array]:
        """β in pieces (k, projector, G), at this rank's own plane waves."""
        real = layout.real_waves is not None
        pieces = _MadeAnew(lambda: self._pieces(layout.ks, complex_type(single), layout.columns, real))
        is_large = isinstance(layout, LargeLayout)
        # A solve needs double precision once, unless it has the overlap S to apply.
        if is_large and self.count > _PIECE and not single and not self.basis.system.is_augmented:
            return pieces
        key = layout.ks.start, layout.ks.stop, is_large, single
        held = self._held.get(key)
        if held is None:
            held = self._held[key] = _Held(pieces)
        return held

    def layouts(self) -> list[Layout]:
        return working_layouts(self.basis, 16 * self.count * self.basis.size)

    def projections(self, orbitals: Orbitals) -> Array:
        """⟨β_i|ψ_n⟩, as (k, n, i)."""

        def block(layout: Layout) -> Array:
            return projected(layout, orbitals.rows_in(layout), self.in_layout(layout, single=False))

        return self.basis.backend.join(block, self.layouts())

    def blocks(self, by_species: list[Array]) -> AtomBlocks:
        """From each species' (1, spin or component, atom, i, j), between its scalar projectors."""
        if self._as_spinors is not None:
            by_species = [own.coupling(each) for own, each in zip(self._as_spinors, by_species, strict=True)]
        return AtomBlocks(self.species, by_species, self.basis.xp)

    def of_every_atom(self, matrix: Callable[[Pseudopotential], np.ndarray]) -> AtomBlocks:
        """From one matrix between each pseudopotential's radial projectors."""
        found = []
        for each in self.species:
            one = each.pseudopotential.between_rows(matrix(each.pseudopotential))
            found.append(self.basis.backend.to_device(np.tile(one, (1, len(each.atoms), 1, 1))))
        return self.blocks(found)

    def occupancies(self, projections: Array, weights: Array, partners: Array | None = None) -> list[Array]:
        """Σ weights Re ⟨ψ|β_i⟩⟨β_j|ψ⟩ of each species, as (c, atom, i, j), for `weights` (c, k, band)."""
        states = weights.shape[1] * weights.shape[2]
        found = []
        for place, each in enumerate(self.species):
            left, right = (
                part[:, :, each.rows].reshape(states, len(each.atoms), each.width).swapaxes(0, 1)
                for part in (projections, projections if partners is None else partners)
            )
            if self._as_spinors is None:
                found.append((dagger(left) @ (weights.reshape(len(weights), 1, states, 1) * right)).real)
            else:
                found.append(
                    self._as_spinors[place].occupancies(
                        dagger(left) @ (weights[0].reshape(states, 1) * right)
                    )
                )
        return found


def projected(layout: Layout, rows: Array, pieces: Iterable[Array]) -> Array:
    """The overlaps (k, n, i) of rows with vectors that come in pieces."""
    parts = [layout.overlap(rows, piece) for piece in pieces]
    return parts[0] if len(parts) == 1 else layout.xp.concatenate(parts, axis=2)


def expanded(layout: Layout, amounts: Array, pieces: Iterable[Array]) -> Array:
    """Σ_i amounts_ni |piece_i⟩."""
    total = None
    first = 0
    for piece in pieces:
        part = layout.combine(amounts[:, :, first : first + piece.shape[1]], piece)
        total = part if total is None else total + part
        first += piece.shape[1]
    assert total is not None
    return total
