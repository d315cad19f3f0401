"""The local external potential: E = ∫ v_ext ρ."""

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.terms.term import Electrons, Part, Recipe, Term


class External(Term):
    name = "external"

    @classmethod
    def of(cls, basis: PlaneWaveBasis, recipe: Recipe) -> Term:
        return cls(basis, recipe.weights.alpha)

    def evaluate(self, electrons: Electrons) -> Part:
        return Part(
            self.basis.pair(self.basis.external, electrons.density), self.weight * self.basis.external
        )
