"""What a kinetic functional must give beyond von Weizsäcker's: the Pauli energy density and potential.

They come from the orbitals (Bartolotti and Acharya, J. Chem. Phys. 77, 4576), for each spin. With projectors,
μ = v_W + v_pauli + v_projectors + v_s, so that the first two are the derivative of the kinetic energy alone.
"""

from dataclasses import dataclass

import numpy as np

from sable_hpc.basis.density import density, kinetic_energy_density
from sable_hpc.basis.field import Field
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.operators.model import Model
from sable_hpc.records.inversion import Inversion
from sable_hpc.runtime.backend import Array


@dataclass(frozen=True)
class OrbitalSums:
    """Sums over the Kohn-Sham orbitals, each as one field or as those of up and down."""

    tau: tuple[Field, ...]  # ½ Σ f |∇ψ|²
    binding: tuple[Field, ...]  # Σ f (μ - e) |ψ|²
    projectors: tuple[Field, ...]  # Σ f Re ψ* V_nl ψ
    chemical_potentials: np.ndarray  # μ of each spin


def _chemical_potentials(result: Inversion) -> np.ndarray:
    """Of each block: the Fermi level if it is smeared, and else the highest occupied level of its spin."""
    if result.temperature:
        return np.full(len(result.bands), result.fermi_level)
    occupied = np.where(result.occupations > 1e-6, result.bands, result.bands.min())
    highest = occupied.reshape(result.basis.spin.components, -1).max(axis=1)
    return np.repeat(highest, len(result.bands) // len(highest))


def orbital_sums(result: Inversion) -> OrbitalSums:
    basis = result.basis
    mu = _chemical_potentials(result)

    def by_spin(vector: Array) -> tuple[Field, ...]:
        return basis.spin_field(vector).densities()

    with basis.working():
        orbitals = Orbitals.from_stored(basis, result.stored_orbitals)
        occupations = basis.k.share(result.occupations)
        binding = basis.k.share(result.occupations * (mu[:, None] - result.bands))
        nothing = 0 * basis.external
        non_local = Model.independent(basis).hamiltonian(nothing).with_operator("kinetic", None)
        return OrbitalSums(
            tau=by_spin(kinetic_energy_density(basis, orbitals, occupations)),
            binding=by_spin(density(basis, orbitals, binding)),
            projectors=by_spin(density(basis, orbitals, occupations, non_local.apply(orbitals))),
            chemical_potentials=mu.reshape(basis.spin.components, -1)[:, 0],
        )
