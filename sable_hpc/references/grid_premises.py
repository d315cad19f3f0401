"""The premises that a grid fails beside the system with which it is inverted."""

from typing import Any

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.model.premises import FailedPremise, Premise
from sable_hpc.model.samples import Samples, frequencies

LONE_PAW = FailedPremise(
    Premise.OPERATORS,
    "VASP's PAW data sets made the density, and not these pseudopotentials: give the CHGCAR of a simple "
    "functional as a baseline",
)
_NO_SPIN_ORBIT = FailedPremise(
    Premise.OPERATORS,
    "the run has spinors, and the system no spin-orbit coupling: give fully relativistic pseudopotentials",
)
_LAST_SHELL = 0.8  # of the density's largest G²
_DROP = 100.0  # of the Fourier components, from that shell to those beyond it


def _ends_at_our_cut_off(basis: PlaneWaveBasis, grid: Samples) -> bool:
    """As a density of our norm-conserving orbitals does, and none with compensation charges."""
    energies = ((frequencies(grid.values.shape) @ grid.cell.reciprocal) ** 2).sum(axis=-1) / (8 * basis.e_cut)
    sizes = np.abs(np.fft.fftn(grid.values))
    last, beyond = sizes[(energies > _LAST_SHELL) & (energies <= 1)], sizes[energies > 1 + 1e-6]
    return bool(last.size and beyond.size and last.max() > _DROP * beyond.max())


def failed_premises(basis: PlaneWaveBasis, density: Any) -> tuple[FailedPremise, ...]:
    """Of a density in any form, or of a pair: those that its reader found, and those of a grid."""
    found: list[FailedPremise] = []
    for part in density if isinstance(density, list | tuple) else [density]:
        found += getattr(part, "failed_premises", ())
        if isinstance(part, Samples) and basis.system.atoms:
            found += [LONE_PAW] * (part.is_paw and not _ends_at_our_cut_off(basis, part))
            found += [_NO_SPIN_ORBIT] * (part.has_spinors and not basis.system.spin_orbit)
    return tuple(dict.fromkeys(found))
