"""The Moreau-Yosida penalty, ‖ρ - ρ_ref‖²_X / 2, of weight ζ = 1/ε."""

from functools import cached_property

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.term import Electrons, Part, Recipe, Term


class Penalty(Term):
    """`gamma` screens the norm, whatever the interaction is.

    A `high_g_penalty` b(G) adds ζ b to γ² + G², which keeps short waves out of the potential at any ε.
    """

    name = "penalty"
    is_physical = False

    def __init__(
        self,
        basis: PlaneWaveBasis,
        reference: Array,
        zeta: float,
        gamma: float,
        high_g_penalty: Array | None = None,
    ) -> None:
        super().__init__(basis, zeta)
        self.reference = reference
        self.duality = 1 / (
            gamma**2 + basis.g_squared + (0.0 if high_g_penalty is None else zeta * high_g_penalty)
        )

    @classmethod
    def of(cls, basis: PlaneWaveBasis, recipe: Recipe) -> Term | None:
        weights = recipe.weights
        return None if recipe.reference is None else cls(basis, recipe.reference, weights.zeta, weights.gamma)

    def norm(self, density: Array) -> float:
        """In X."""
        return self.basis.pair(self.duality * density, density) ** 0.5

    def norms(self, *densities: Array) -> list[float]:
        """With one read from the device."""
        basis = self.basis
        sums = basis.backend.numbers(basis.xp.stack(densities) ** 2 @ self.duality)
        return [(basis.system.cell.volume * each) ** 0.5 for each in sums]

    def potential(self, density: Array) -> Array:
        return self.kernel * (density - self.reference)

    def evaluate(self, electrons: Electrons) -> Part:
        return Part(self.norm(electrons.density - self.reference) ** 2 / 2, self.potential(electrons.density))

    @cached_property
    def kernel(self) -> Array:
        return self.weight * self.duality
