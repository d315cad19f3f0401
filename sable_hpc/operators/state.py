"""Independent electrons in a Hamiltonian, as the solvers hold them: this rank's blocks, on the backend."""

from dataclasses import dataclass
from typing import Protocol

from sable_hpc.basis.layout import Layout
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.model.smearing import FERMI_DIRAC, Smearing
from sable_hpc.operators.hamiltonian import Hamiltonian
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.term import Action


@dataclass(frozen=True)
class Filling:
    occupations: Array  # (k, active), about 0 to 1; the bands past `active` are empty at every k
    full: int  # bands that are full in every block
    fermi_levels: tuple[float, ...]  # of each spin
    temperature: float = 0.0
    entropy: float = 0.0
    separation: float = 0.0  # at zero temperature, how far levels can move before the occupations jump
    fractional: bool = False  # whether any band is partly filled
    smearing: Smearing = FERMI_DIRAC

    @property
    def active(self) -> int:
        return self.occupations.shape[1]


class Preconditioner(Protocol):
    def inverse(self, layout: Layout, energies: Array) -> Action:
        """About (H - λ)⁻¹ on the states above the carried bands, and positive on all; λ is (k, band)."""

    def inverse_on_psi(self, layout: Layout, energies: Array) -> Action:
        """The same for (H - λ S)⁻¹, which acts on ψ and not on S^½ ψ."""


@dataclass(frozen=True)
class State:
    hamiltonian: Hamiltonian
    orbitals: Orbitals  # past the first empty band they are only a buffer
    energies: Array  # (k, band)
    filling: Filling
    error: float  # the eigensolver's estimate of the error of an occupied orbital
    preconditioner: Preconditioner

    @property
    def above_fermi_level(self) -> Array:
        """e - μ, (k, band)."""
        return self.energies - self.hamiltonian.basis.k.per_block(self.filling.fermi_levels)

    @property
    def slopes(self) -> Array:
        """-∂f/∂e of the active bands; zero at zero temperature."""
        filling = self.filling
        if filling.temperature == 0:
            return 0 * filling.occupations
        scaled = self.above_fermi_level[:, : filling.active] / filling.temperature
        return filling.smearing.slope(self.hamiltonian.basis.xp, scaled) / filling.temperature
