"""What the density matrices of a correlated state give: natural orbitals, and energies by parts."""

import numpy as np

from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.operators.model import Model
from sable_hpc.operators.state import Filling, State
from sable_hpc.operators.zone import Zone
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.linear.low_waves import LowWaves
from sable_hpc.terms.ewald import ion_energy

_APERIODIC = 1e-5


def natural_state(
    zone: Zone, matrices: np.ndarray, potential: Array, coupling: float, gap: float, error: float
) -> State:
    """The fullest natural orbitals, with their means of h + λ (J - K) in the place of levels."""
    basis, occupied = zone.basis, zone.basis.occupied
    fock = zone.one_body(basis.backend.to_host(potential))
    fock += coupling * (zone.hartree(matrices) - zone.exchange(matrices))
    orbitals, occupations, levels = zone.natural_orbitals(matrices, fock, basis.band_count)
    middle = float(levels[:, occupied - 1].max() + levels[:, occupied].min()) / 2
    filling = Filling(basis.k.share(occupations), 0, (middle,) * basis.k.spins, separation=gap)
    hamiltonian = Model.independent(basis).hamiltonian(potential)
    inverse = LowWaves(hamiltonian, basis.band_count)
    return State(
        hamiltonian, Orbitals.from_stored(basis, orbitals), basis.k.share(levels), filling, error, inverse
    )


def energy_parts(zone: Zone, matrices: np.ndarray, interaction: float) -> dict[str, float]:
    """Per cell. W of the zone is divided into the density matrix's Hartree and exchange, and the rest."""
    basis = zone.basis
    operators = zone.fixed | {
        "external": zone.local(basis.backend.to_host(basis.external)),
        "hartree": zone.hartree(matrices) / 2,
        "exchange": -zone.exchange(matrices) / 2,
    }
    parts = {name: float((matrices * each).sum()) for name, each in operators.items()}
    parts["exchange"] += zone.self_energy
    parts["correlation"] = interaction - parts["hartree"] - parts["exchange"]
    ions = {"ions": ion_energy(basis)} if basis.system.atoms else {}
    return {name: value / zone.cells for name, value in parts.items()} | ions


def periodicity_notes(zone: Zone, each_state: list[np.ndarray]) -> list[str]:
    """From the density matrices of each state of a level."""
    if (broken := max(map(zone.aperiodicity, each_state))) < _APERIODIC:
        return []
    return [
        f"the state breaks the cell's periodicity, by {broken:.1e} of its density: the density given is the "
        "mean over the cells. A larger cell would show the pattern"
    ]
