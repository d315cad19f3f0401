"""What a term of the energy gives: its value, its operator and, if it has one, its kernel."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array, dagger

Blocks: TypeAlias = slice | Array  # some of this rank's k-blocks
Action: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True)
class Electrons:
    """Where terms are evaluated. Orbitals are rows."""

    orbitals: Array  # (k, band, G); there may be more bands than are occupied
    occupations: Array  # (k, active)
    density: Array  # a solver's vector


class Operator(Protocol):
    """A part of the Hamiltonian that is not a local potential."""

    def action(self, ks: Blocks, single: bool = False) -> Action:
        """On orbitals (k, band, G) of the blocks `ks`; in `single` precision, where that saves time."""

    def matrices(self, waves: Array, ks: Blocks) -> Array:
        """Between the plane waves `waves`, as (k, wave, wave)."""


@dataclass(frozen=True)
class Part:
    """A term at given electrons. The energy is not weighted; the rest is."""

    energy: float
    potential: Array | None = None
    operator: Operator | None = None
    images: Array | None = None  # the operator on the electrons' orbitals, where the energy needed that


class Term(ABC):
    name: str  # of its energy in a result
    needs_orbitals = False  # or the density alone

    def __init__(self, basis: PlaneWaveBasis, weight: float = 1.0) -> None:
        self.basis, self.weight = basis, weight

    @abstractmethod
    def evaluate(self, electrons: Electrons) -> Part: ...

    @property
    def kernel(self) -> Array | float:
        """The weighted second derivative by the density, if that is diagonal in G."""
        return 0.0


def overlap(left: Array, right: Array) -> Array:
    """⟨right_m|left_n⟩ as (k, n, m), so that `overlap(a, b) @ b` projects a on b."""
    if left.shape[-2] < right.shape[-2]:  # conjugating copies, so take the smaller
        return (left.conj() @ right.swapaxes(-1, -2)).conj()
    return left @ dagger(right)


class LowRank(ABC):
    """Σ_p strengths_p |ξ_p⟩⟨ξ_p|."""

    strengths: Array  # (p,), real

    @abstractmethod
    def vectors(self, ks: Blocks, kind: str = "complex128") -> Array:
        """ξ, as (k, p, G)."""

    def action(self, ks: Blocks, single: bool = False) -> Action:
        kind = "complex64" if single else "complex128"
        vectors, strengths = self.vectors(ks, kind), self.strengths.astype(kind)
        return lambda orbitals: (overlap(orbitals.astype(kind, copy=False), vectors) * strengths) @ vectors

    def matrices(self, waves: Array, ks: Blocks) -> Array:
        low = self.vectors(ks)[:, :, waves]
        return (low.swapaxes(1, 2) * self.strengths) @ low.conj()
