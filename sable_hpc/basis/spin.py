"""What spin means: what an orbital holds, how its density enters a field, and how a potential acts on it.

A field has one component or two. Those of a density are ρ↑ + ρ↓ and ρ↑ - ρ↓, and those of a potential
(v↑ + v↓) / 2 and (v↑ - v↓) / 2. So their pairing is the sum over both spins, and every kernel stays diagonal.
Spinors, whose fields have one component or four, are in `spinors`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import imul, mul

import numpy as np

from sable_hpc.basis.field import Field, FieldSpace
from sable_hpc.basis.grid import Transform
from sable_hpc.runtime.backend import Array, Backend, squares

Multiplier = Callable[[Array], Array]  # of orbitals on the grid, (k, band, point)
ELECTRONS_PER_ORBITAL = 2  # with spin, each of the two blocks at a k-point has half of its weight
SIGNS = np.array([[1.0, 1.0], [1.0, -1.0]])  # how each spin enters each component


class Spin:
    """Of a basis with 1 or 2 `blocks` at each k. Two blocks share a potential if fields have one component.

    Arrays are (..., component or spin, G or point), on the backend, with as many spins as components.
    """

    parts = 1  # of an orbital

    def __init__(self, backend: Backend, blocks: int, components: int) -> None:
        self.blocks = blocks
        self.components = components
        self.channels = components  # the spins that `potentials` and `densities` mix the components into
        self.electrons_per_orbital = ELECTRONS_PER_ORBITAL
        self.capacity = ELECTRONS_PER_ORBITAL / blocks  # the electrons per cell in a full band
        self._backend = backend
        self._of_blocks = backend.to_device(SIGNS[:blocks, :components])

    @property
    def has_directions(self) -> bool:
        """Whether a field has a vector for its spin. Its mean is then not fixed by a count."""
        return self.components == 4

    def with_one_potential(self) -> "Spin":
        return Spin(self._backend, self.blocks, 1)

    def transform(self, scalar: Transform) -> Transform:
        """That of orbitals."""
        return scalar

    def _mixed(self, values: Array) -> Array:
        if self.channels == 1:
            return values
        return self._of_blocks.astype(values.real.dtype, copy=False) @ values

    def potentials(self, components: Array) -> Array:
        """What each spin feels."""
        return self._mixed(components)

    def densities(self, components: Array) -> Array:
        """What each spin holds."""
        return self._mixed(components) / self.channels

    def potential_of(self, by_spin: Array) -> Array:
        """The inverse of `potentials`."""
        return self._mixed(by_spin) / self.channels

    def felt_by_blocks(self, components: Array) -> Array:
        """The potential of each block at one k."""
        return self._of_blocks.astype(components.real.dtype, copy=False) @ components

    def shares(self, spins: Array | slice) -> Array:
        """How the density of orbitals with these spins enters each component, (component, orbital)."""
        return self._of_blocks[spins].T

    def matrices(self, potentials: Array, spins: Array, parts: Array) -> Array:
        """For blocks with these `spins`, from each of the `potentials` between waves of these `parts`."""
        return potentials[:1] if self.channels == 1 else potentials[spins]

    def multiplier(self, potentials: Array, spins: Array, in_place: bool = True) -> Multiplier:
        """By the `potentials` on the grid, for blocks with these `spins`."""
        factors = potentials if self.channels == 1 else potentials[spins][:, None]
        return lambda values: (imul if in_place else mul)(values, factors)

    def summed(self, weights: Array, values: Array, partners: Array | None) -> Array:
        """The density (component, point) of orbitals (n, point), with `weights` (component, n).

        Any `partners` stand for the second factor.
        """
        return weights @ (squares(values) if partners is None else (values.conj() * partners).real)

    def pair_densities(self, values: Array, conjugates: Array) -> Array:
        """Of two sets of orbitals on the grid, summed over their parts."""
        return values * conjugates

    def times_orbitals(self, scratch: Array, orbitals: Array) -> Array:
        """Functions on the grid, times orbitals there."""
        scratch *= orbitals
        return scratch


@dataclass(frozen=True, eq=False)
class SpinField:
    """A density or a potential on the host, with all its components."""

    components: tuple[Field, ...]

    @classmethod
    def of(cls, *components: Field | None) -> "SpinField":
        return cls(tuple(each for each in components if each is not None))

    @classmethod
    def from_densities(cls, by_spin: list[Field]) -> "SpinField":
        return cls(cls(tuple(by_spin)).potentials())

    def __iter__(self) -> Iterator[Field]:
        return iter(self.components)

    def __len__(self) -> int:
        return len(self.components)

    @property
    def scalar(self) -> Field:
        """The whole density, or the mean of the spins' potentials."""
        return self.components[0]

    @property
    def polarisation(self) -> Field | None:
        """The magnetisation, or half of the splitting of the potentials."""
        return self.components[1] if len(self) == 2 else None

    @property
    def vector(self) -> tuple[Field, ...] | None:
        """Of spinors: the Cartesian components of the magnetisation, or of the magnetic field."""
        return self.components[1:] if len(self) == 4 else None

    def with_scalar(self, scalar: Field) -> "SpinField":
        return SpinField((scalar, *self.components[1:]))

    def split_by(self, half: float) -> "SpinField":
        """A potential with `half` added for spin up, and taken away for spin down."""
        return SpinField((self.scalar, *(each + half for each in self.components[1:])))

    def potentials(self) -> tuple[Field, ...]:
        """One, or those of up and down."""
        if self.polarisation is None:
            return self.components[:1]
        return self.scalar + self.polarisation, self.scalar - self.polarisation

    def densities(self) -> tuple[Field, ...]:
        """One, or those of up and down."""
        by_spin = self.potentials()
        return tuple(each / len(by_spin) for each in by_spin)

    def on(self, space: FieldSpace) -> "SpinField":
        """Cut or padded to another space of the same cell."""
        return SpinField(tuple(map(space.adopt, self)))

    def pair(self, other: "SpinField") -> float:
        """The integral of a potential with a density, over the components that both have."""
        return sum(ours.pair(theirs) for ours, theirs in zip(self, other, strict=False))

    def __add__(self, other: "SpinField") -> "SpinField":
        """With the components that both have."""
        return SpinField(tuple(ours + theirs for ours, theirs in zip(self, other, strict=False)))

    def __sub__(self, other: "SpinField") -> "SpinField":
        return SpinField(tuple(ours - theirs for ours, theirs in zip(self, other, strict=False)))
