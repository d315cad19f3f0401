"""The projectors' order, and the Hermitian matrices that couple only those of one atom, such as D."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sable_hpc.model.pseudopotential import Pseudopotential
from sable_hpc.model.system import System
from sable_hpc.runtime.backend import Array

# From projections (k, n, i) on some projectors, and the place of the first of those.
Coupled = Callable[[Array, int], Array]


@dataclass(frozen=True)
class Species:
    """The projectors are listed species by species, and within each atom by atom."""

    pseudopotential: Pseudopotential
    atoms: np.ndarray  # their places in the system
    width: int  # projectors of one atom
    rows: slice


def species_of(system: System, as_spinors: bool = False) -> Iterator[Species]:
    elements = np.array([atom.element for atom in system.atoms])
    first = 0
    for element, pseudopotential in system.pseudopotentials.items():
        atoms = np.flatnonzero(elements == element)
        width = len(pseudopotential.spinor_states[0] if as_spinors else pseudopotential.rows[0])
        yield Species(pseudopotential, atoms, width, slice(first, first + len(atoms) * width))
        first += len(atoms) * width


@dataclass(frozen=True, eq=False)
class AtomBlocks:
    species: list[Species]
    blocks: list[
        Array
    ]  # of each species: (1 or spin, atom, i, j); transposed, which matters for spinors alone
    xp: Any

    def __add__(self, other: "AtomBlocks") -> "AtomBlocks":
        pairs = zip(self.blocks, other.blocks, strict=True)
        return AtomBlocks(self.species, [ours + theirs for ours, theirs in pairs], self.xp)

    def __mul__(self, factor: Any) -> "AtomBlocks":
        return AtomBlocks(self.species, [each * factor for each in self.blocks], self.xp)

    def acting(self, spins: Array, kind: Any) -> Coupled:
        """On the projections of whole atoms, in blocks with these `spins`, and in the type `kind`."""
        kind = np.result_type(kind, np.complex64) if self.blocks[0].dtype.kind == "c" else kind
        matrices = [(each if len(each) == 1 else each[spins]).astype(kind) for each in self.blocks]

        def coupled(projections: Array, first: int) -> Array:
            blocks, bands, count = projections.shape
            parts = []
            for each, own in zip(self.species, matrices, strict=True):
                start = max(first, each.rows.start)
                stop = min(first + count, each.rows.stop)
                if start >= stop:
                    continue
                atoms = slice((start - each.rows.start) // each.width, (stop - each.rows.start) // each.width)
                shape = blocks, bands, atoms.stop - atoms.start, each.width
                by_atom = projections[:, :, start - first : stop - first].reshape(shape).swapaxes(1, 2)
                parts.append((by_atom @ own[:, atoms]).swapaxes(1, 2).reshape(blocks, bands, stop - start))
            return self.xp.concatenate(parts, axis=2) if len(parts) > 1 else [*parts, projections][0]

        return coupled
