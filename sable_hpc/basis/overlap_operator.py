"""The overlap S = 1 + Σ |β_i⟩ q_ij ⟨β_j| of ultrasoft and PAW data sets.

Vanderbilt, Phys. Rev. B 41, 7892; Blöchl, Phys. Rev. B 50, 17953.
"""

from collections.abc import Callable

import numpy as np

from sable_hpc.basis.layout import Layout
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.projectors import Projectors, expanded, projected
from sable_hpc.errors import InputError
from sable_hpc.model.pseudopotential import Pseudopotential
from sable_hpc.runtime.backend import Array, dagger, in_single, largest


def _charges(own: Pseudopotential) -> np.ndarray:
    if own.augmentation is None:
        return 0 * own.coupling
    return own.augmentation[0] @ (own.weights * own.taper)


class OverlapOperator:
    """Of this rank's blocks. Its roots are S^s = 1 + β M β†, for s = ±½."""

    def __init__(self, basis: PlaneWaveBasis) -> None:
        self.basis = basis
        self.projectors = Projectors.of(basis)
        self.charges = self.projectors.of_every_atom(_charges)
        both = basis.backend.join(self._root_matrices, self.projectors.layouts())
        if basis.comm.max(largest(abs(both))) > 1e12:
            raise InputError(
                "the overlap S is not positive: the atoms' augmentation spheres overlap too much"
            )
        self._roots = {0.5: both[:, 0], -0.5: both[:, 1]}

    @classmethod
    def of(cls, basis: PlaneWaveBasis) -> "OverlapOperator":
        return basis.cached("overlap", lambda: cls(basis))

    def _root_matrices(self, layout: Layout) -> Array:
        """Both M, transposed, as (k, 2, i, j). This form never divides by the Gram matrix of the β."""
        backend, xp = self.basis.backend, self.basis.xp
        pieces = self.projectors.in_layout(layout, single=False)
        gram = xp.concatenate([projected(layout, piece, pieces) for piece in pieces], axis=1)
        q = self.charges.acting(self.basis.k.spin[layout.ks], float)(xp.eye(gram.shape[1])[None], 0)
        values, axes = backend.eigh(gram)
        gram_root = axes * xp.sqrt(xp.maximum(values, 0))[:, None, :]
        values, axes = backend.eigh(dagger(gram_root) @ q @ gram_root)
        t = xp.sqrt(xp.maximum(1 + values, 1e-30))[:, None, :]  # the eigenvalues of S^½
        side = q @ gram_root @ axes
        up = q / 2 - (side / (2 * (1 + t) ** 2)) @ dagger(side)
        down = -q / 2 + (side * ((t + 2) / (2 * t * (1 + t) ** 2))) @ dagger(side)
        return layout.broadcast(xp.stack([up, down], axis=1))

    def power(self, power: float, layout: Layout, single: bool = False) -> Callable[[Array], Array]:
        """S^½ or S^-½, on rows in a layout."""
        pieces = self.projectors.in_layout(layout, single)
        matrix = self._roots[power][layout.ks]
        if layout.real_waves is not None:
            matrix = matrix.real
        if single:
            matrix = in_single(matrix)

        def apply(rows: Array) -> Array:
            projections = projected(layout, in_single(rows) if single else rows, pieces)
            return rows + expanded(layout, layout.combine(projections, matrix), pieces)

        return apply


def root_of_overlap(power: float, layout: Layout, single: bool) -> Callable[[Array], Array]:
    """S^power on rows in a layout, which without augmentation leaves them as they are."""
    if not layout.basis.system.is_augmented:
        return lambda rows: rows
    return OverlapOperator.of(layout.basis).power(power, layout, single)


def overlap_power(power: float, orbitals: Orbitals) -> Orbitals:
    """S^power. S^-½ turns the solvers' orbitals into ψ."""
    basis = orbitals.layout.basis
    if not basis.system.is_augmented:
        return orbitals
    operator = OverlapOperator.of(basis)
    band_bytes = 16 * operator.projectors.count * basis.size // orbitals.count
    return orbitals.by_blocks(lambda layout, rows: operator.power(power, layout)(rows), band_bytes)
