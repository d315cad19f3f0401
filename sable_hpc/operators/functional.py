"""The modified energy: T + α⟨v_ext, ρ⟩ + λ_H E_H + λ_x E_x + (ζ / 2) ‖ρ - ρ_ref‖²_X."""

from dataclasses import dataclass

from sable_hpc.basis.field import Field
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array


@dataclass(frozen=True, kw_only=True)
class Weights:
    """The defaults are Hartree-Fock's. `gamma` is the screening of the penalty's norm."""

    alpha: float = 1.0
    lambda_h: float = 1.0
    lambda_x: float = 1.0
    zeta: float = 0.0
    gamma: float = 1.0


class Functional:
    """The terms that depend on the density alone. Exchange is in `exchange.py`."""

    def __init__(self, basis: PlaneWaveBasis, weights: Weights, reference: Field | None = None) -> None:
        self.basis, self.weights = basis, weights
        self.external = weights.alpha * basis.vector(basis.v_ext)
        self.hartree = weights.lambda_h * basis.system.interaction(basis.g_squared)
        self.duality = 1 / (weights.gamma**2 + basis.g_squared)
        self.reference = 0 * self.external if reference is None else basis.vector(reference)
        self.kernel = self.hartree + weights.zeta * self.duality  # the second derivative

    def penalty_potential(self, density: Array) -> Array:
        return self.weights.zeta * self.duality * (density - self.reference)

    def potential(self, density: Array) -> Array:
        return self.external + self.hartree * density + self.penalty_potential(density)

    def energy(self, density: Array) -> float:
        penalty = self.basis.pair(self.penalty_potential(density), density - self.reference)
        return self.basis.pair(self.external + 0.5 * self.hartree * density, density) + 0.5 * penalty

    def norm(self, density: Array) -> float:
        """The norm in X."""
        return self.basis.pair(self.duality * density, density) ** 0.5
