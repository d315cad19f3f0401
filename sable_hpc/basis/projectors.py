"""The pseudopotentials' projectors in plane waves, and the overlap operator S = 1 + Σ |β_i⟩ q_ij ⟨β_j|.

⟨k + G|β⟩ = (-i)^l exp(-iG·τ) F_plm(k + G) / √Ω for an atom at τ, up to a phase that cancels.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import numpy as np

from sable_hpc.basis.layout import LargeLayout
from sable_hpc.basis.orbitals import overlap
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.sizes import KEPT_PROJECTOR_BYTES
from sable_hpc.errors import InputError
from sable_hpc.model.pseudopotential import Pseudopotential
from sable_hpc.model.system import System
from sable_hpc.runtime.backend import Array, dagger, largest
from sable_hpc.runtime.comm import shares

_ALL = slice(None)
_PIECE = 192  # projectors, which are enough for a matrix product to run at full speed


@dataclass(frozen=True)
class Species:
    """The projectors are listed species by species, and within each atom by atom."""

    pseudopotential: Pseudopotential
    atoms: np.ndarray  # their places in the system
    width: int  # projectors of one atom
    rows: slice


def species_of(system: System) -> Iterator[Species]:
    first, elements = 0, np.array([atom.element for atom in system.atoms])
    for element, pseudopotential in system.pseudopotentials.items():
        atoms, width = np.flatnonzero(elements == element), len(pseudopotential.rows[0])
        yield Species(pseudopotential, atoms, width, slice(first, first + len(atoms) * width))
        first += len(atoms) * width


class Projectors:
    """Of this rank's blocks."""

    def __init__(self, basis: PlaneWaveBasis) -> None:
        self.basis, self.species = basis, list(species_of(basis.system))
        self.count = self.species[-1].rows.stop
        assert basis.mask is not None
        system, to_device = basis.system, basis.backend.to_device
        momenta = (basis.k.fractional[:, None, :] + basis.m) @ system.cell.reciprocal
        self._factors = []
        for each in self.species:
            phases = np.exp(-2j * np.pi * system.positions[each.atoms] @ basis.m.T) / np.sqrt(
                system.cell.volume
            )
            forms = each.pseudopotential.form_factors(momenta).swapaxes(0, 1).copy()
            if system.is_augmented:  # otherwise nothing couples two l, and the factor cancels
                forms = (
                    forms * (-1j) ** each.pseudopotential.angular_momenta[each.pseudopotential.rows[0], None]
                )
            self._factors.append((to_device(phases), to_device(forms) * basis.mask[:, None]))
        fits = 16 * len(basis.k) * self.count * basis.size <= KEPT_PROJECTOR_BYTES
        self._cached = self._formed(slice(None), "complex128") if fits else None
        self._overlap_roots = self._find_overlap_roots() if system.is_augmented else {}

    @classmethod
    def of(cls, basis: PlaneWaveBasis) -> "Projectors":
        return basis.cached("projectors", lambda: cls(basis))

    def _formed(self, ks: slice | Array, kind: str, waves: slice | Array = _ALL) -> Array:
        parts = (
            phases[:, waves][:, None].astype(kind) * forms[ks][:, :, waves][:, None].astype(kind)
            for phases, forms in self._factors
        )
        flat = [part.reshape(len(part), part.shape[1] * part.shape[2], part.shape[3]) for part in parts]
        return flat[0] if len(flat) == 1 else self.basis.xp.concatenate(flat, axis=1)

    def vectors(self, ks: slice | Array, kind: str = "complex128", waves: slice | Array = _ALL) -> Array:
        """β, as (k, projector, G)."""
        if self._cached is None:
            return self._formed(ks, kind, waves)
        return self._cached[ks][:, :, waves].astype(kind, copy=False)

    def in_layout(self, layout: LargeLayout, single: bool) -> Iterator[Array]:
        """β of one block in pieces (1, projector, G), at the layout's own plane waves, and real if it is."""
        basis, kind = self.basis, "complex64" if single else "complex128"
        for each, (phases, forms) in zip(self.species, self._factors, strict=True):
            phases, forms = phases[:, layout.columns], forms[layout.ks.start][:, layout.columns]
            if layout.real is not None:  # with the phases that otherwise cancel; Re (1 - i) c = Re c + Im c
                k = basis.k.fractional[layout.ks.start]
                at_k = np.exp(-2j * np.pi * basis.system.positions[each.atoms] @ k)
                momenta = each.pseudopotential.angular_momenta[each.pseudopotential.rows[0]]
                phases = phases * basis.backend.to_device((1 - 1j) * at_k[:, None])
                forms = forms * basis.backend.to_device((-1j) ** momenta[:, None])
            phases, forms = phases.astype(kind), forms.astype(kind)
            for atoms in shares(len(phases), min(len(phases), -(-len(phases) * each.width // _PIECE))):
                yield self._piece(phases[atoms], forms, layout.real is not None)

    def _piece(self, phases: Array, forms: Array, real: bool) -> Array:
        rows = self.basis.xp.empty((len(phases), *forms.shape), dtype=(forms.real if real else forms).dtype)
        for atoms in self.basis.backend.blocks(len(phases), forms.nbytes, shared=False):
            product = phases[atoms, None] * forms
            rows[atoms] = product.real if real else product
        return rows.reshape(1, len(phases) * len(forms), forms.shape[1])

    def _blocks(self) -> list[slice]:
        return self.basis.backend.blocks(len(self.basis.k), 16 * self.count * self.basis.size)

    def projections(self, orbitals: Array) -> Array:
        """⟨β_i|ψ_n⟩, as (k, n, i)."""
        pieces = shares(self.basis.size, 1 + 16 * self.count * self.basis.size // KEPT_PROJECTOR_BYTES)

        def block(ks: slice) -> Array:
            return reduce(
                add, (overlap(orbitals[ks, :, some], self.vectors(ks, waves=some)) for some in pieces)
            )

        return self.basis.backend.join(block, self._blocks())

    def whole_matrix(self, by_species: list[Array]) -> Array:
        """From each species' (spin, atom, i, j), the block-diagonal (spin, projector, projector)."""
        xp = self.basis.xp
        whole = xp.zeros((max(map(len, by_species)), self.count, self.count))
        for each, blocks in zip(self.species, by_species, strict=True):
            rows = xp.arange(each.rows.start, each.rows.stop).reshape(len(each.atoms), each.width)
            whole[:, rows[:, :, None], rows[:, None, :]] = blocks
        return whole

    def of_every_atom(self, matrix: Callable[[Pseudopotential], np.ndarray]) -> Array:
        """The whole matrix, of one between each pseudopotential's radial projectors."""
        own = (each.pseudopotential.between_rows(matrix(each.pseudopotential)) for each in self.species)
        return self.whole_matrix([self.basis.backend.to_device(each[None, None]) for each in own])

    def occupancies(self, projections: Array, weights: Array, partners: Array | None = None) -> list[Array]:
        """Σ weights Re ⟨ψ|β_i⟩⟨β_j|ψ⟩ of each species, as (c, atom, i, j), for `weights` (c, k, band)."""
        states, found = weights.shape[1] * weights.shape[2], []
        for each in self.species:
            left, right = (
                part[:, :, each.rows].reshape(states, len(each.atoms), each.width).swapaxes(0, 1)
                for part in (projections, projections if partners is None else partners)
            )
            found.append((dagger(left) @ (weights.reshape(len(weights), 1, states, 1) * right)).real)
        return found

    @cached_property
    def charges(self) -> Array:
        """q, as (1, projector, projector)."""
        return self.of_every_atom(
            lambda each: (
                0 * each.coupling
                if each.augmentation is None
                else each.augmentation[0] @ (each.weights * each.taper)
            )
        )

    def _find_overlap_roots(self) -> dict[float, Array]:
        """For s = ±½ the M, transposed, of S^s = 1 + β M β†. This form never divides by the Gram matrix."""
        backend, xp, q = self.basis.backend, self.basis.xp, self.charges

        def block(ks: slice) -> Array:
            vectors = self.vectors(ks)
            values, axes = backend.eigh(overlap(vectors, vectors))
            root = axes * xp.sqrt(xp.maximum(values, 0))[:, None, :]
            values, axes = backend.eigh(dagger(root) @ q @ root)
            t, side = xp.sqrt(xp.maximum(1 + values, 1e-30))[:, None, :], q @ root @ axes
            up = q / 2 - (side / (2 * (1 + t) ** 2)) @ dagger(side)
            down = -q / 2 + (side * ((t + 2) / (2 * t * (1 + t) ** 2))) @ dagger(side)
            return xp.stack([up, down], axis=1)

        both = backend.join(block, self._blocks())
        if self.basis.comm.max(largest(abs(both))) > 1e12:
            raise InputError(
                "the overlap S is not positive: the atoms' augmentation spheres overlap too much"
            )
        return {0.5: both[:, 0], -0.5: both[:, 1]}

    def overlap_power(
        self, power: float, ks: slice | Array, kind: str = "complex128"
    ) -> Callable[[Array], Array]:
        """S^½ or S^-½ on orbitals of the blocks `ks`."""
        vectors, matrix = self.vectors(ks, kind), self._overlap_roots[power][ks].astype(kind)
        return lambda rows: rows + (overlap(rows.astype(kind, copy=False), vectors) @ matrix) @ vectors


def overlap_power(basis: PlaneWaveBasis, power: float, orbitals: Array) -> Array:
    """S^power on orbitals of all this rank's blocks. S^-½ turns the solvers' orbitals into ψ."""
    if not basis.system.is_augmented:
        return orbitals
    projectors = Projectors.of(basis)
    return basis.backend.join(
        lambda ks: projectors.overlap_power(power, ks)(orbitals[ks]), projectors._blocks()
    )
