"""What an inversion needs of a forward model, and the sum of several."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import cast

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.response.approximate import ApproximateResponse, Diagonal
from sable_hpc.response.conjugate_gradients import conjugate_gradients
from sable_hpc.response.linear_systems import MAX_STEPS, exact_product
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.linear.eigensolver import ROUND_OFF

CLOSED_GAP = 1e-7  # hartree; levels this close at the Fermi energy put a kink in the energy


@dataclass(frozen=True)
class Iterate(ABC):
    """A potential with its ground state, which does not depend on the problem's parameters."""

    potential: Array
    density: Array
    energy: float  # E_0(v), less T S
    temperature: float
    error: float  # relative, of the density
    size: float  # of the Hamiltonian, which sets the round-off
    separation: float  # of the last full level from the first empty one
    is_smooth: bool  # whether the energy has a second derivative here
    is_settled: bool = field(default=False, kw_only=True)  # whether `settled` made it, as a last step
    energy_error: float | None = field(
        default=None, kw_only=True
    )  # if the model knows it better than by `error`

    def itself(self) -> "Iterate":
        """As the snapshot that a step offers to a checkpoint."""
        return self

    @property
    def resolution(self) -> float:
        """The least `error` that its solver reaches."""
        return 8 * ROUND_OFF

    @abstractmethod
    def respond(self, change: Array, accuracy: float) -> Array:
        """A δv = -χ δv, the fall of the density when the potential rises by `change`."""

    @abstractmethod
    def rough_diagonal(self) -> Array:
        """Of A."""

    @abstractmethod
    def temperature_derivative(self) -> Array:
        """T ∂ρ/∂T."""

    @abstractmethod
    def level_spacing(self) -> float:
        """The mean, by which a smearing is chosen that smooths a kink."""

    @abstractmethod
    def fermi_states(self) -> float:
        """The density of states at the Fermi level, for each occupied band."""

    def settled(self, step: Array) -> "Iterate | None":
        """The ensemble after a tiny step, to first order; None if that cannot be had."""
        return None


class ForwardModel(ABC):
    basis: PlaneWaveBasis  # whose vectors its potentials and densities are
    coupling = 0.0  # the share of the Hartree energy that its own energy holds
    takes_temperature = True
    is_concave = True  # as a function of the potential, which some smearings are not
    has_approximation = False  # whether `approximation` is so cheap that quasi-Newton steps pay
    approximation_ages = True  # whether it must be made anew when the density has moved

    @abstractmethod
    def ground_state(
        self, potential: Array, temperature: float, start: Iterate | None, accuracy: float
    ) -> Iterate:
        """With an error of about `accuracy`."""

    def moved(self, iterate: Iterate, step: Array | float, accuracy: float) -> Iterate:
        return self.ground_state(iterate.potential + step, iterate.temperature, iterate, accuracy)

    def solve_linear(
        self, iterate: Iterate, tikhonov: Array, right: Array, metric: Array, forcing: float
    ) -> Array:
        """(A + c)⁻¹ `right`, with the residual reduced by `forcing`."""
        inverse = self.approximation(iterate).inverse(tikhonov)
        product = exact_product(iterate.respond, tikhonov, forcing)
        return conjugate_gradients(self.basis, product, inverse, right, metric, forcing, MAX_STEPS).solution

    def approximation(self, iterate: Iterate) -> ApproximateResponse:
        return Diagonal(iterate.rough_diagonal())

    def examined(self, iterate: Iterate) -> tuple[Iterate, bool]:
        """A solve's last iterate, and True; or False and a lower state, if the steps have lost the lowest."""
        return iterate, True

    def on(self, basis: PlaneWaveBasis) -> "ForwardModel | None":
        """The same on another mesh or cut-off, for an estimate of their errors; None if there is none."""
        return None


@dataclass(frozen=True)
class _Summed(Iterate):
    parts: Sequence[Iterate]

    @property
    def resolution(self) -> float:
        return max(each.resolution for each in self.parts)

    def respond(self, change: Array, accuracy: float) -> Array:
        return reduce(add, (each.respond(change, accuracy) for each in self.parts))

    def rough_diagonal(self) -> Array:
        return reduce(add, (each.rough_diagonal() for each in self.parts))

    def temperature_derivative(self) -> Array:
        return reduce(add, (each.temperature_derivative() for each in self.parts))

    def level_spacing(self) -> float:
        return min(each.level_spacing() for each in self.parts)

    def fermi_states(self) -> float:
        return max(each.fermi_states() for each in self.parts)


class Sum(ForwardModel):
    """Models that feel one potential, as fragments do. Their bases must have the same fields."""

    def __init__(self, basis: PlaneWaveBasis, parts: Sequence[ForwardModel]) -> None:
        self.basis, self.parts = basis, parts
        self.takes_temperature = all(each.takes_temperature for each in parts)
        self.is_concave = all(each.is_concave for each in parts)

    def ground_state(
        self, potential: Array, temperature: float, start: Iterate | None, accuracy: float
    ) -> Iterate:
        starts = start.parts if isinstance(start, _Summed) else [None] * len(self.parts)
        pairs = zip(self.parts, starts, strict=True)
        parts = [model.ground_state(potential, temperature, near, accuracy) for model, near in pairs]
        errors = [each.energy_error for each in parts]
        return _Summed(
            potential=potential,
            density=reduce(add, (each.density for each in parts)),
            energy=sum(each.energy for each in parts),
            temperature=temperature,
            error=max(each.error for each in parts),
            size=max(each.size for each in parts),
            separation=min(each.separation for each in parts),
            is_smooth=all(each.is_smooth for each in parts),
            energy_error=None if None in errors else sum(cast(list[float], errors)),
            parts=parts,
        )
