"""The pseudopotentials' non-local part: Σ_atoms Σ_ij |β_i⟩ D_ij ⟨β_j|."""

import numpy as np

from sable_hpc.basis.layout import EVERY
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.projectors import Projectors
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
            self.operator = LowRank(basis, projectors, projectors.of_every_atom(lambda each: each.coupling))
        else:
            own = [each.pseudopotential for each in projectors.species for _ in each.atoms]
            rows = (each.spinor_states[0] if basis.system.has_spinors else each.rows[0] for each in own)
            diagonal = np.concatenate(
                [np.diag(each.coupling)[row] for each, row in zip(own, rows, strict=True)]
            )
            self.operator = LowRank(basis, projectors, basis.backend.to_device(diagonal))

    @classmethod
    def of(cls, basis: PlaneWaveBasis, recipe: Recipe) -> Term | None:
        return basis.cached(cls.name, lambda: cls(basis)) if basis.system.atoms else None

    def evaluate(self, electrons: Electrons) -> Part:
        f = electrons.occupations
        projections = self._projectors.projections(electrons.orbitals.first(f.shape[1]))
        coupled = self.operator.coupled(EVERY, "float64")(projections, 0)
        return Part(
            self.basis.k.trace(f, self.basis.backend.dots(projections, coupled)), operator=self.operator
        )
