"""The pseudopotentials' non-local part: Σ_atoms Σ_plm D_p |β_plm⟩⟨β_plm|.

⟨k + G|β⟩ = exp(-iG·τ) F_plm(k + G) / √Ω for an atom at τ, up to a phase that cancels.
"""

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.sizes import KEPT_PROJECTOR_BYTES
from sable_hpc.runtime.backend import Array, squares
from sable_hpc.terms.term import Blocks, Electrons, LowRank, Part, Term, overlap


class Projectors(Term, LowRank):
    name, needs_orbitals = "non_local", True

    def __init__(self, basis: PlaneWaveBasis) -> None:
        super().__init__(basis)
        system, to_device = basis.system, basis.backend.to_device
        momenta = (basis.k.fractional[:, None, :] + basis.m) @ system.cell.reciprocal
        self._species, strengths = [], []
        for element, pseudopotential in system.pseudopotentials.items():
            positions = np.array([atom.position for atom in system.atoms if atom.element == element])
            phases = np.exp(-2j * np.pi * positions @ basis.m.T) / np.sqrt(system.cell.volume)
            forms = to_device(pseudopotential.form_factors(momenta).swapaxes(0, 1).copy())
            self._species.append(
                (to_device(phases), forms if basis.mask is None else forms * basis.mask[:, None])
            )
            strengths.append(
                np.tile(np.diag(pseudopotential.between_rows(pseudopotential.coupling)), len(positions))
            )
        self.strengths = to_device(np.concatenate(strengths))
        fits = 16 * len(basis.k) * len(self.strengths) * basis.size <= KEPT_PROJECTOR_BYTES
        self._kept = self._formed(slice(None), "complex128") if fits else None

    def _formed(self, ks: Blocks, kind: str) -> Array:
        parts = (
            phases[:, None].astype(kind) * forms[ks][:, None].astype(kind) for phases, forms in self._species
        )
        flat = [part.reshape(len(part), part.shape[1] * part.shape[2], self.basis.size) for part in parts]
        return flat[0] if len(flat) == 1 else self.basis.xp.concatenate(flat, axis=1)

    def vectors(self, ks: Blocks, kind: str = "complex128") -> Array:
        return self._formed(ks, kind) if self._kept is None else self._kept[ks].astype(kind, copy=False)

    def evaluate(self, electrons: Electrons) -> Part:
        basis, f = self.basis, electrons.occupations

        def per_band(ks: slice) -> Array:
            return squares(overlap(electrons.orbitals[ks, : f.shape[1]], self.vectors(ks))) @ self.strengths

        blocks = basis.backend.blocks(len(f), 16 * len(self.strengths) * basis.size)
        return Part(basis.k.trace(f, basis.backend.join(per_band, blocks)), operator=self)
