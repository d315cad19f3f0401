"""PAW's one-centre Hartree and exchange-correlation energies, all-electron less smooth, on the host.

The equations are those of Kresse and Joubert, Phys. Rev. B 59, 1758. The smooth density includes the
augmentation charges in both terms, and potentials are formed as pw.x forms them.
"""

from dataclasses import dataclass

import numpy as np

from sable_hpc.model.functionals import Functional
from sable_hpc.model.harmonics import harmonics_up_to, sphere_quadrature
from sable_hpc.model.pseudopotential import Pseudopotential

_STEP = 1e-30  # of a complex-step derivative
_EXTRA_ORDER = 3  # times the density's highest l, to which the functional is integrated over angles


@dataclass(frozen=True, eq=False)
class Spheres:
    """The state of a system's PAW spheres, at which an inversion freezes their terms."""

    functional: str
    occupancies: np.ndarray  # ρ_ij as (spin, atom, i, j), padded with zeros to the widest species


class OneCentre:
    """Of one PAW data set."""

    def __init__(self, data: Pseudopotential, functional: Functional) -> None:
        assert data.partial_waves is not None and data.augmentation is not None
        self.data, self.functional = data, functional
        waves, highest = data.partial_waves, len(data.augmentation) - 1
        self._r = np.maximum(data.r, 1e-10)
        self._totals = np.repeat(np.arange(highest + 1), 2 * np.arange(highest + 1) + 1)  # the L of each LM
        self._shares = data.multipoles()
        # r² times the radial densities, (L, p, p, r), each with its core and its sign.
        smooth = waves.smooth[:, None] * waves.smooth + data.augmentation
        all_electron = np.broadcast_to(waves.all_electron[:, None] * waves.all_electron, smooth.shape)
        self._sides = (all_electron, waves.core, 1.0), (smooth, data.core, -1.0)
        directions, self._solid_angles = sphere_quadrature(_EXTRA_ORDER * highest + 2)
        self._harmonics = harmonics_up_to(highest, directions)
        first = np.cross([0, 0, 1.0], directions)
        first /= np.linalg.norm(first, axis=1, keepdims=True)
        tangents = np.stack([first, np.cross(directions, first)])
        self._slopes = (
            harmonics_up_to(highest, directions + 1j * _STEP * tangents).imag.swapaxes(0, 1) / _STEP
        )

    def _hartree(self, charges: np.ndarray) -> np.ndarray:
        """v_LM(r) of r² ρ_LM(r)."""
        r, total = self._r, self._totals[:, None]
        within = self.data.grid.inside(charges * r**total)
        beyond = self.data.grid.outside(charges / r ** (total + 1))
        return 4 * np.pi / (2 * total + 1) * (within / r ** (total + 1) + beyond * r**total)

    def _xc(self, charges: np.ndarray, core: np.ndarray) -> tuple[float, np.ndarray]:
        """The energy, and v_LM(r) of each spin, from r² ρ_LM(r) of each."""
        r, spins = self._r, len(charges)
        moments = np.broadcast_to(charges * spins / 2, (2, *charges.shape[1:])) / r**2
        rho = self._harmonics.T @ moments + core / 2  # (spin, direction, r)
        across = self._slopes.swapaxes(1, 2) @ moments[:, None] / r
        gradient = np.concatenate([np.gradient(rho, r, axis=-1)[:, None], across], axis=1)
        sigma = np.stack([(gradient[i] * gradient[j]).sum(axis=0) for i, j in ((0, 0), (0, 1), (1, 1))])
        energy, by_rho, by_sigma = (
            each.reshape(*each.shape[:-1], *rho.shape[1:])
            for each in self.functional(np, rho.reshape(2, -1), sigma.reshape(3, -1))
        )
        flux = 2 * by_sigma[::2, None] * gradient + by_sigma[1] * gradient[::-1]
        outward = by_rho - np.gradient(r**2 * flux[:, 0], r, axis=-1) / r**2
        potentials = (self._harmonics * self._solid_angles) @ outward
        potentials += ((self._slopes * self._solid_angles) @ flux[:, 1:]).sum(axis=1) / r
        return float(self._solid_angles @ energy @ (self.data.weights * r**2)), potentials[:spins]

    def at(self, occupancies: np.ndarray) -> tuple[float, np.ndarray]:
        """The energy, and its derivative D_ij, at ρ_ij (spin, i, j). One spin stands for the total."""
        moments, weights = np.einsum("Lpqij,sij->sLpq", self._shares, occupancies), self.data.weights
        energy, derivative = 0.0, np.zeros_like(moments)
        for products, core, sign in self._sides:
            radial = products[self._totals]
            charges = np.einsum("sLpq,Lpqr->sLr", moments, radial)
            hartree = self._hartree(charges.sum(axis=0))
            xc, potentials = self._xc(charges, core)
            energy += sign * (xc + float((hartree * charges.sum(axis=0)).sum(axis=0) @ weights) / 2)
            derivative += sign * np.einsum("sLr,Lpqr->sLpq", (potentials + hartree) * weights, radial)
        return energy, np.einsum("sLpq,Lpqij->sij", derivative, self._shares)
