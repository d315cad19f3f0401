"""The kinetic energy: T = Σ f ⟨u| |k + G|² / 2 |u⟩."""

from sable_hpc.basis.layout import Layout
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array, in_single
from sable_hpc.terms.term import Action, Blocks, Electrons, Part, Term


class Kinetic(Term):
    name = "kinetic"
    needs_orbitals = is_fixed = is_real = True

    def __init__(self, basis: PlaneWaveBasis) -> None:
        super().__init__(basis)
        self.operator = self

    def evaluate(self, electrons: Electrons) -> Part:
        occupied = electrons.orbitals.first(electrons.occupations.shape[1])
        per_band = occupied.dots(occupied.times_diagonal(self.basis.kinetic))
        return Part(self.basis.k.trace(electrons.occupations, per_band), operator=self)

    def diagonal(self, layout: Layout, single: bool) -> Array:
        """As (k, 1, G)."""
        energies = self.basis.kinetic[layout.ks, None, layout.columns]
        return in_single(energies) if single else energies

    def action(self, layout: Layout, single: bool = False) -> Action:
        return self.diagonal(layout, single).__mul__

    def matrices(self, waves: Array, ks: Blocks) -> Array:
        return self.basis.kinetic[ks][:, waves][:, None, :] * self.basis.xp.eye(len(waves))
