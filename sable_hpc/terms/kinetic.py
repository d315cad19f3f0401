"""The kinetic energy: T = Σ f ⟨u| |k + G|² / 2 |u⟩."""

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array, in_single, squares
from sable_hpc.terms.term import Action, Blocks, Electrons, Part, Term


class Kinetic(Term):
    name = "kinetic"
    needs_orbitals = is_fixed = True

    def __init__(self, basis: PlaneWaveBasis) -> None:
        super().__init__(basis)
        self.operator = self

    def evaluate(self, electrons: Electrons) -> Part:
        f = electrons.occupations
        per_band = squares(electrons.orbitals[:, : f.shape[1]]) @ self.basis.kinetic[:, :, None]
        return Part(self.basis.k.trace(f, per_band[:, :, 0]), operator=self)

    def action(self, ks: Blocks, single: bool = False) -> Action:
        energies = self.basis.kinetic[ks][:, None, :]
        return (in_single(energies) if single else energies).__mul__

    def matrices(self, waves: Array, ks: Blocks) -> Array:
        return self.basis.kinetic[ks][:, waves][:, None, :] * self.basis.xp.eye(len(waves))
