"""First guesses of a density and of a potential. Only which of several minima is found depends on them."""

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spin import SpinField
from sable_hpc.model.functionals import SLATER_START
from sable_hpc.model.pseudopotential import Pseudopotential
from sable_hpc.model.system import System, valences
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.xc import ExchangeCorrelation

_STARTING_POLARISATION = 0.2  # strong enough to find iron's state of high spin


def starting_moment(system: System) -> float:
    if system.unpaired is not None:
        return system.unpaired
    moments = [atom.moment for atom in system.atoms]
    return sum(moments) if any(moments) else _STARTING_POLARISATION * system.electrons


def atomic_density(basis: PlaneWaveBasis) -> Array:
    """The free atoms' densities with their starting moments; uniform if there are no atoms."""
    system, space, unpaired = basis.system, basis.fields, basis.system.unpaired or 0
    if not system.atoms:
        uniform = space.constant(1 / system.cell.volume)
        return basis.vector(SpinField.of(system.electrons * uniform, unpaired * uniform))
    shares = valences(system) / valences(system).sum()
    moments = np.array([atom.moment_vector for atom in system.atoms]).T
    if not system.has_spinors:
        moments = moments[2:] + (unpaired - moments.sum()) * shares
    counts = system.electrons * shares, *moments
    fields = (system.atomic_sum(Pseudopotential.density_transform, space.m, each) for each in counts)
    return basis.vector(SpinField.of(*map(space.field, fields)))


def rough_xc_potential(basis: PlaneWaveBasis, density: Array) -> Array:
    """That of Slater's Xα method; nothing for a model, whose interaction it does not fit."""
    if not basis.system.atoms:
        return 0 * density
    return ExchangeCorrelation(basis, SLATER_START).at(density)[1]


def random_potential(basis: PlaneWaveBasis, seed: int) -> Array:
    """Of root mean square 1, on waves about as long as the electrons' own, with the basis's symmetry."""
    draws = np.random.default_rng(seed).standard_normal(basis.spin.components * len(basis.fields.m))
    shape = basis.varying / (1 + (basis.g_squared / (4 * basis.fermi_squared)) ** 2)
    potential = basis.symmetrised(basis.backend.to_device(draws) * shape)
    return potential / (float(potential @ potential) ** 0.5 + 1e-300)
