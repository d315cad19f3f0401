"""The dual problem of an embedding (Huang, Pavone and Carter, J. Chem. Phys. 134, 154110):

    maximise  Σ_K E_K[v] - ⟨v, ρ_ref⟩ - (ε / 2) ‖v - guide‖²_X*

It is an inversion's, with α = ξ = 0: the fragments bring their own ions and their own Hartree potentials.
"""

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.dual.problem import DualProblem
from sable_hpc.inversion.prior import Prior
from sable_hpc.runtime.backend import Array

# Of an inversion's high-G penalty, which would take too much of the true detail at the nuclei. Ultrasoft
# atoms need it whole: another fragment's tail lacks their augmentation charge, and spikes would make that up.
_OF_PENALTY = 1 / 3


class EmbeddingProblem(DualProblem):
    """What is sought, where an inversion has v_xc, is the whole potential."""

    @classmethod
    def of(cls, basis: PlaneWaveBasis, density: Array, prior: Prior) -> "EmbeddingProblem":
        """A solid's added potential, such as a dipole correction, is no fragment's, but the prior's mean."""
        added = basis.vector(basis.added_potential) * basis.varying if basis.system.atoms else None
        penalty = prior.problem(basis, density, 1.0, 0.0, 0.0).high_g_penalty
        if penalty is not None and not basis.system.is_augmented:
            penalty = _OF_PENALTY * penalty
        return cls(basis, density, 1.0, 0.0, 0.0, prior.gamma, added, high_g_penalty=penalty)

    def guess(self) -> Array:
        return self.fixed

    def v_xc(self, u: Array, density: Array) -> Array:
        return self.v_s(u, density) * self.basis.varying

    def change_of_v_xc(self, push: Array, step: Array) -> Array:
        return step
