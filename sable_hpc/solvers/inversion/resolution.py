"""Keeping the ripple out of a potential whose density no local potential of this basis has made.

Such a density has no exact answer. Its last digits are bought with waves just above |G|² / 2 = e_cut, which
the orbitals barely feel. A barrier in the norm makes those waves dear at any ε.
"""

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.model.functionals import SLATER_START, TYPICAL_GGA
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.xc import ExchangeCorrelation

# In units of e_cut. The orbitals answer a wave below this in full, so the barrier leaves it alone.
_ONSET = 0.25
# Of the short waves over the middle ones. Potentials of semilocal densities were seen to stay under 0.6.
_RIPPLE_RATIO = 0.7
_LEAST_RIPPLE = 1e-4  # hartree; a smaller one shows in no figure


def barrier(basis: PlaneWaveBasis, density: Array) -> Array:
    """b(G), which rises as a fourth power, and at e_cut equals the response 4ρ / G² of a typical density."""
    charge = basis.by_channel(density)[0]
    typical = basis.pair(charge, charge) / basis.system.electrons
    rise = basis.xp.maximum(basis.g_squared / (2 * basis.e_cut) - _ONSET, 0) / (1 - _ONSET)
    return 4 * typical * rise**4 / (basis.g_squared + ~basis.varying)


def ripple(basis: PlaneWaveBasis, potential: Array) -> float:
    """The rms of the waves above the cut-off if they rival those below it, as no true ones do; else 0."""
    energies = basis.g_squared / (2 * basis.e_cut)
    short = float(potential**2 @ (1.0 * (energies > 1))) ** 0.5
    middle = float(potential**2 @ (1.0 * (energies > _ONSET) * (energies <= 1))) ** 0.5
    return basis.comm.max(short if short > max(_RIPPLE_RATIO * middle, _LEAST_RIPPLE) else 0.0)


def typical_potentials(basis: PlaneWaveBasis, density: Array) -> list[Array]:
    """Potentials with the kind of detail that the unknown v_xc has. What an inversion loses of them is known.

    With atoms they are the exchange of a GGA, and Slater's. Otherwise it is -ρ^(1/3), of any size.
    """
    if basis.system.atoms:
        return [ExchangeCorrelation(basis, each).at(density)[1] for each in (TYPICAL_GGA, SLATER_START)]
    signs = basis.spin_signs[: basis.channels]
    roots = basis.xp.maximum(signs @ basis.on_grid(density), 0) ** (1 / 3)
    return [basis.from_grid(-signs.T @ roots / basis.channels)]
