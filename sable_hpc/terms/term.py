"""The contract of a term of the energy. A model is whichever terms `of` returns, and H is their sum."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

from sable_hpc.basis.layout import Layout
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.model.functionals import Functional
from sable_hpc.runtime.backend import Array

Blocks: TypeAlias = slice | Array  # some of this rank's k-blocks
Action: TypeAlias = Callable[[Array], Array]
OnOrbitals: TypeAlias = Callable[[Orbitals], Orbitals]


@dataclass(frozen=True, kw_only=True)
class Weights:
    """Of T + α⟨v_ext, ρ⟩ + λ_H E_H + λ_x E_x + (ζ / 2) ‖ρ - ρ_ref‖²_X, whose norm `gamma` screens."""

    alpha: float = 1.0
    lambda_h: float = 1.0
    lambda_x: float = 1.0
    zeta: float = 0.0
    gamma: float = 1.0


@dataclass(frozen=True)
class Recipe:
    """What a model is to be. Each term reads from it whether it belongs."""

    weights: Weights = field(default_factory=Weights)
    reference: Array | None = None  # the density that the penalty draws to
    functional: Functional | None = None


@dataclass(frozen=True)
class Electrons:
    """Where terms are evaluated."""

    orbitals: Orbitals  # ψ; there may be more bands than are occupied
    occupations: Array  # (k, active)
    density: Array  # a solver's vector


class Operator(Protocol):
    """A part of the Hamiltonian that is not a local potential."""

    @property
    def is_real(self) -> bool:
        """Whether it keeps real orbitals real."""

    def action(self, layout: Layout, single: bool = False) -> Action:
        """On rows (k, band, G) in a layout; in `single` precision, where that saves time."""

    def matrices(self, waves: Array, ks: Blocks) -> Array:
        """Between the plane waves `waves`, as (k, wave, wave)."""


@dataclass(frozen=True)
class Part:
    """A term at given electrons. The energy is not weighted; the rest is."""

    energy: float
    potential: Array | None = None
    operator: Operator | None = None
    applied: Orbitals | None = None  # the operator on the electrons' orbitals, where the energy needed that


class Term(ABC):
    """Every subclass in a module of this package is offered to every model."""

    name: str  # of its energy in a result
    needs_orbitals = False  # or the density alone
    is_fixed = False  # whether its operator is the same for any electrons, and so part of an inversion's H
    is_physical = True  # whether the total energy counts it
    operator: Operator | None = None  # before any electrons are known

    def __init__(self, basis: PlaneWaveBasis, weight: float = 1.0) -> None:
        self.basis, self.weight = basis, weight

    @classmethod
    def of(cls, basis: PlaneWaveBasis, recipe: Recipe) -> "Term | None":
        """The term of this model, or None if the model lacks it."""
        return cls(basis)

    @abstractmethod
    def evaluate(self, electrons: Electrons) -> Part: ...

    @property
    def kernel(self) -> Array | float:
        """The weighted second derivative by the density, if that is diagonal in G."""
        return 0.0
