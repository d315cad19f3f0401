"""Keeping basis-set oscillations out of a potential whose density no local potential of this basis has made.

Such a density has no exact answer. Its last digits are bought with Fourier components just above
|G|² / 2 = e_cut, which the orbitals barely feel. A high-G penalty makes them dear at any ε.
"""

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.model.functionals import LDA, LDA_X, MILD_GGA, PBE, STEEP_GGA
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.xc import ExchangeCorrelation

_STEEPNESS = 8  # the penalty rises over a range of G as wide as the valence electrons' own momenta
_LONG_WAVES = 0.25  # of e_cut; the middle waves begin here
# Of the short waves over the middle ones. Potentials of semilocal densities were seen to stay under 0.6.
_OSCILLATING = 0.7
_LEAST_OSCILLATION = 1e-4  # hartree; a smaller one shows in no figure


def high_g_penalty(basis: PlaneWaveBasis, density: Array) -> Array:
    """b(G): the part of a typical response, 4ρ / G², that the cut-off has taken away.

    A wave at e_cut scatters half of the electrons past the cut-off, and a much shorter one all of them.
    Giving that response back is the incomplete-basis correction of the OEP (Betzinger, Friedrich, Görling
    and Blügel, Phys. Rev. B 85, 245124), here for a uniform gas.
    """
    values = basis.xp.maximum(basis.on_grid(density)[0], 0)
    # Neither a vacuum nor the peak of a d shell moves this mean far from the valence density.
    typical = (values.mean() / basis.xp.sqrt(values).mean()) ** 2
    beyond = (basis.g_squared / (2 * basis.e_cut)) ** _STEEPNESS
    # A cut-off that resolves the potential leaves nothing true beyond it, so the penalty may go on rising.
    taken = beyond if basis.settings.resolves_potential else beyond / (1 + beyond)
    return 4 * typical / (basis.g_squared + (basis.g_squared == 0)) * taken


def oscillations(basis: PlaneWaveBasis, potential: Array) -> float:
    """The rms of the waves above the cut-off if they rival those below it, as no true ones do; else 0."""
    energies = basis.g_squared / (2 * basis.e_cut)
    short = float(potential**2 @ (1.0 * (energies > 1))) ** 0.5
    middle = float(potential**2 @ (1.0 * (energies > _LONG_WAVES) * (energies <= 1))) ** 0.5
    return basis.comm.max(short if short > max(_OSCILLATING * middle, _LEAST_OSCILLATION) else 0.0)


def typical_potentials(basis: PlaneWaveBasis, density: Array) -> list[Array]:
    """Potentials with the kinds of detail that the unknown v_xc has, each of no particular size.

    The first is local exchange, -ρ^(1/3). With atoms, three gradient terms follow: one of exchange, one that
    acts only at large gradients, and one in which correlation cancels exchange at small ones.
    """
    if not basis.system.atoms:
        as_if_paired = basis.spin.components * basis.spin.densities(basis.on_grid(density))
        roots = basis.xp.maximum(as_if_paired, 0) ** (1 / 3)
        return [basis.from_grid(basis.spin.potential_of(-roots)) * basis.varying]
    functionals = LDA_X, MILD_GGA, STEEP_GGA, LDA, PBE
    slater, mild, steep, lda, pbe = (ExchangeCorrelation(basis, each).at(density)[1] for each in functionals)
    return [each * basis.varying for each in (slater, mild - slater, steep - mild, pbe - lda)]
