"""The Hartree energy: E_H = (Ω / 2) Σ w(G) |ρ_G|²."""

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.term import Electrons, Part, Recipe, Term


class Hartree(Term):
    name = "hartree"

    @classmethod
    def of(cls, basis: PlaneWaveBasis, recipe: Recipe) -> Term | None:
        return cls(basis, recipe.weights.lambda_h)

    def evaluate(self, electrons: Electrons) -> Part:
        potential = self.basis.hartree_kernel * electrons.density
        return Part(self.basis.pair(potential, electrons.density) / 2, self.weight * potential)

    @property
    def kernel(self) -> Array:
        return self.weight * self.basis.hartree_kernel
