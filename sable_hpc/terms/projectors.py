"""The pseudopotentials' non-local part: Σ_atoms Σ_ij |β_i⟩ D_ij ⟨β_j|."""

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.projectors import Projectors
from sable_hpc.runtime.backend import squares
from sable_hpc.terms.low_rank import LowRank
from sable_hpc.terms.term import Electrons, Part, Recipe, Term


class NonLocal(Term):
    name = "non_local"
    needs_orbitals = is_fixed = True
    operator: LowRank

    def __init__(self, basis: PlaneWaveBasis) -> None:
        super().__init__(basis)
        self._projectors = projectors = Projectors.of(basis)
        if basis.system.is_augmented:
            coupling = projectors.of_every_atom(lambda each: each.coupling)
        else:
            own = [each.pseudopotential for each in projectors.species for _ in each.atoms]
            coupling = basis.backend.to_device(
                np.concatenate([np.diag(each.coupling)[each.rows[0]] for each in own])
            )
        in_layout = None if basis.system.is_augmented else projectors.in_layout
        self.operator = LowRank(basis, projectors.vectors, coupling, in_layout=in_layout)

    @classmethod
    def of(cls, basis: PlaneWaveBasis, recipe: Recipe) -> Term | None:
        return basis.cached(cls.name, lambda: cls(basis)) if basis.system.atoms else None

    def evaluate(self, electrons: Electrons) -> Part:
        f, coupling = electrons.occupations, self.operator.coupling
        projections = self._projectors.projections(electrons.orbitals[:, : f.shape[1]])
        if coupling.ndim == 1:
            per_band = squares(projections) @ coupling
        else:
            per_band = ((projections @ coupling) * projections.conj()).real.sum(axis=2)
        return Part(self.basis.k.trace(f, per_band), operator=self.operator)
