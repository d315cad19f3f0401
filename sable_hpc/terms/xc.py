"""A semilocal functional: E_xc = ∫ e(ρ↑, ρ↓, ∇ρ↑, ∇ρ↓), with the pseudopotentials' core density added."""

import numpy as np

from sable_hpc.basis.grid import from_hartley, to_hartley, transform
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.symmetry import SpaceGroup
from sable_hpc.errors import InputError
from sable_hpc.model.functionals import Functional
from sable_hpc.model.pseudopotential import Pseudopotential
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.term import Electrons, Part, Recipe, Term

_POINT_BYTES = 128  # so that a block of points and the functional's temporaries stay in the cache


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
        self._wave_vectors = basis.backend.to_device((m @ system.cell.reciprocal).T)
        self._core = basis.vector(basis.fields.field(system.atomic_sum(Pseudopotential.core_transform, m)))

    @classmethod
    def of(cls, basis: PlaneWaveBasis, recipe: Recipe) -> Term | None:
        return None if recipe.functional is None else cls(basis, recipe.functional)

    def _on_grid(self, spins: Array, axis: int | None = None) -> Array:
        """Each spin's density, or its slope along an axis."""
        factor = 1.0 if axis is None else 1j * self._wave_vectors[axis]
        return self.basis.xp.ascontiguousarray(self._fft.to_grid(spins * factor).real)

    def _pointwise(self, rho: Array, slopes: list[Array]) -> float:
        """The sum of e. It turns `rho` into ∂e/∂ρ, and each of the `slopes` into ∂e/∂∇ρ."""
        basis, xp = self.basis, self.basis.xp
        spins = len(rho)

        def of_both(values: Array) -> Array:
            return values if spins == 2 else xp.concatenate([values / 2] * 2)

        def block(some: slice) -> Array:
            own = [of_both(each[:, some]) for each in slopes]
            sigma = xp.zeros((3, some.stop - some.start))
            for slope in own:
                sigma[::2] += slope**2
                sigma[1] += slope[0] * slope[1]
            energy, by_rho, by_sigma = self.functional(xp, of_both(rho[:, some]), sigma)
            rho[:, some] = by_rho[:spins]
            for whole, slope in zip(slopes, own, strict=True):
                whole[:, some] = (2 * by_sigma[::2] * slope + by_sigma[1] * slope[::-1])[:spins]
            return energy.sum()

        return float(sum(map(block, basis.backend.blocks(self._fft.points, _POINT_BYTES, shared=False))))

    def at(self, density: Array) -> tuple[float, Array]:
        """The energy and the potential of a valence density (White and Bird, Phys. Rev. B 50, 4954)."""
        basis, fft = self.basis, self._fft
        spins = from_hartley(basis.spin.densities(basis.by_component(density + self._core)))
        values = self._on_grid(spins)
        slopes = [self._on_grid(spins, axis) for axis in range(3 * self.functional.needs_gradients)]
        energy = self._pointwise(values, slopes)
        potentials = fft.from_grid(values)
        for axis, flux in enumerate(slopes):
            potentials -= 1j * self._wave_vectors[axis] * fft.from_grid(flux)
        potential = basis.symmetrised(basis.spin.potential_of(to_hartley(potentials)).ravel())
        return energy * basis.system.cell.volume / fft.points, potential

    def evaluate(self, electrons: Electrons) -> Part:
        if not self.functional.has_energy:
            raise InputError(
                f"the functional {self.functional.name} is a potential with no energy: it can be compared "
                "or serve as a guide, but has no ground state here"
            )
        return Part(*self.at(electrons.density))
