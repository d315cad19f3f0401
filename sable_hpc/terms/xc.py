"""A semilocal functional: E_xc = ∫ e(ρ↑, ρ↓, ∇ρ↑, ∇ρ↓), with the pseudopotentials' core density added."""

import math

import numpy as np

from sable_hpc.basis.grid import from_hartley, to_hartley, transform
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.symmetry import SpaceGroup
from sable_hpc.basis.vectors import SPIN_SIGNS
from sable_hpc.errors import InputError
from sable_hpc.model.functionals import Functional
from sable_hpc.model.pseudopotential import Pseudopotential
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.term import Electrons, Part, Recipe, Term


def _quadrature_grid(basis: PlaneWaveBasis) -> tuple[int, ...]:
    """The box around the fields, in lengths 2^a 3^b 5^c that the crystal's translations map to itself.

    The functional is not band-limited, so its integral depends a little on the grid. This is pw.x's choice.
    """
    translations = SpaceGroup.of(basis.system).translations
    shape = []
    for least, steps in zip(basis.fields.exact_shape, translations.T, strict=True):
        unit = next((n for n in range(1, 7) if np.abs(n * steps - np.rint(n * steps)).max() < 1e-4), 1)
        shape.append(next(n for n in range(least, 4 * least + 6) if n % unit == 0 == pow(30, 64, n)))
    return tuple(shape)


class ExchangeCorrelation(Term):
    name = "xc"

    def __init__(self, basis: PlaneWaveBasis, functional: Functional) -> None:
        super().__init__(basis)
        system, m = basis.system, basis.fields.m
        if system.dimension != 3:
            raise InputError(f"the functional {functional.name} needs three dimensions")
        shape = _quadrature_grid(basis) if system.atoms else basis.fields.exact_shape
        self.functional, self._fft = functional, transform(basis.backend, m, shape)
        self._derivatives = basis.backend.to_device(1j * (m @ system.cell.reciprocal).T)
        self._core = basis.vector(basis.fields.field(system.atomic_sum(Pseudopotential.core_transform, m)))
        self._signs = basis.backend.to_device(SPIN_SIGNS[:, : basis.channels] / 2)

    @classmethod
    def of(cls, basis: PlaneWaveBasis, recipe: Recipe) -> Term | None:
        return None if recipe.functional is None else cls(basis, recipe.functional)

    def at(self, density: Array) -> tuple[float, Array]:
        """The energy and the potential of a valence density."""
        basis, xp, fft = self.basis, self.basis.xp, self._fft
        spins = from_hartley(self._signs @ basis.by_channel(density + self._core))
        sigma = xp.zeros((3, fft.points))
        if self.functional.needs_gradients:
            slopes = fft.to_grid(spins[:, None] * self._derivatives).real
            sigma = xp.stack([(slopes[i] * slopes[j]).sum(axis=0) for i, j in ((0, 0), (0, 1), (1, 1))])
        energy, by_rho, by_sigma = self.functional(xp, fft.to_grid(spins).real, sigma)
        potentials = fft.from_grid(by_rho)
        if self.functional.needs_gradients:
            flux = 2 * by_sigma[::2, None] * slopes + by_sigma[1] * slopes[::-1]
            potentials -= (self._derivatives * fft.from_grid(flux)).sum(axis=1)
        potential = basis.symmetrised((self._signs.T @ to_hartley(potentials)).ravel())
        return float(energy.sum()) * basis.system.cell.volume / math.prod(fft.shape), potential

    def evaluate(self, electrons: Electrons) -> Part:
        if not self.functional.has_energy:
            raise InputError(
                f"the functional {self.functional.name} is a potential with no energy: it can be compared "
                "or serve as a guide, but has no ground state here"
            )
        return Part(*self.at(electrons.density))
