"""The measure of every error of a potential: its standard deviation over the electrons, in hartree."""

import numpy as np

from sable_hpc.basis.field import Field
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array


def weighted_spread(potential: Field, density: Field) -> float:
    """No constant changes it."""
    values, weights = potential.sample()[1], np.maximum(density.sample()[1], 0)
    return float(np.sqrt(np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)))


def covered_waves(basis: PlaneWaveBasis) -> Array:
    """Which entries of a solver's vector the errors cover."""
    return (basis.g_squared <= 2 * basis.e_cut) | basis.settings.resolves_potential


class Spread:
    """Of a solver's vector: the worse of the two spins', and with atoms that of the long waves alone.

    A non-collinear field adds its square, with its mean left in.
    A pseudopotential's density hardly feels waves shorter than the orbitals' own, however small ε is.
    """

    def __init__(self, basis: PlaneWaveBasis, density: Array) -> None:
        self.basis = basis
        weights = basis.xp.maximum(basis.spin.densities(basis.on_grid(density))[: basis.spin.channels], 0)
        totals = weights.sum(axis=1)[:, None]
        self._weights = weights * (totals > 1e-6 * totals.max()) / (totals + 1e-300)  # a spin may be empty
        self._kept = covered_waves(basis)

    def __call__(self, potential: Array) -> float:
        values = self.basis.spin.potentials(self.basis.on_grid(potential * self._kept))
        scalars, vector = values[: len(self._weights)], values[len(self._weights) :]
        squares = (scalars - (self._weights * scalars).sum(axis=1)[:, None]) ** 2
        if self.basis.spin.has_directions:
            squares += (vector**2).sum(axis=0)
        return self.basis.comm.max(float((self._weights * squares).sum(axis=1).max()) ** 0.5)
