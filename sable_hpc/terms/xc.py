"""A semilocal functional: E_xc = ∫ e(ρ↑, ρ↓, ∇ρ↑, ∇ρ↓), with the pseudopotentials' core density added."""

from typing import Any

import numpy as np

from sable_hpc.basis.grid import from_hartley, to_hartley, transform
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.symmetry import SpaceGroup
from sable_hpc.errors import InputError
from sable_hpc.model.functionals import Functional
from sable_hpc.model.pseudopotential import Pseudopotential
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.local_axes import local_axes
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


def check_has_energy(functional: Functional) -> None:
    if not functional.has_energy:
        raise InputError(
            f"the functional {functional.name} is a potential with no energy: it can be compared, but has no "
            "ground state here"
        )


class Quadrature:
    """Between solvers' vectors and each spin's values on a functional's grid, (spin, point).

    Derivatives are taken by Fourier series (White and Bird, Phys. Rev. B 50, 4954).
    """

    def __init__(self, basis: PlaneWaveBasis) -> None:
        system, m = basis.system, basis.fields.m
        self.basis = basis
        self.fft = transform(
            basis.backend, m, _quadrature_grid(basis) if system.atoms else basis.fields.exact_shape
        )
        self.core = basis.vector(basis.fields.field(system.atomic_sum(Pseudopotential.core_transform, m)))
        self._wave_vectors = basis.backend.to_device((m @ system.cell.reciprocal).T)

    @classmethod
    def of(cls, basis: PlaneWaveBasis, functional: Functional) -> "Quadrature":
        if basis.system.dimension != 3:
            raise InputError(f"the functional {functional.name} needs three dimensions")
        return basis.cached("quadrature", lambda: cls(basis))

    def spins(self, density: Array) -> Array:
        """Their coefficients."""
        return from_hartley(self.basis.spin.densities(self.basis.by_component(density)))

    def values(self, spins: Array, axis: int | None = None) -> Array:
        """Or their slopes along an axis."""
        factor = 1.0 if axis is None else 1j * self._wave_vectors[axis]
        return self.basis.xp.ascontiguousarray(self.fft.to_grid(spins * factor).real)

    def of_both_spins(self, values: Array) -> Array:
        return values if len(values) == 2 else self.basis.xp.concatenate([values / 2] * 2)

    def sigma(self, slopes: list[Array]) -> Array:
        """∇ρ·∇ρ for ↑↑, ↑↓ and ↓↓."""
        return self.basis.xp.stack(
            [sum(each[i] * each[j] for each in slopes) for i, j in ((0, 0), (0, 1), (1, 1))]
        )

    @staticmethod
    def flux(by_sigma: Array, slope: Array) -> Array:
        """∂e/∂∇ρ of both spins, along the axis of the `slope`."""
        return 2 * by_sigma[::2] * slope + by_sigma[1] * slope[::-1]

    def divergence(self, fluxes: list[Array]) -> Array:
        """Its coefficients."""
        total: Any = 0
        for axis, flux in enumerate(fluxes):
            total += 1j * self._wave_vectors[axis] * self.fft.from_grid(flux)
        return total

    def potential(self, by_rho: Array, fluxes: list[Array]) -> Array:
        """∂e/∂ρ - ∇·∂e/∂∇ρ, as a solver's vector."""
        potentials = self.fft.from_grid(by_rho) - self.divergence(fluxes)
        return self.basis.symmetrised(self.basis.spin.potential_of(to_hartley(potentials)).ravel())

    def integral(self, total: float) -> float:
        """From a sum over the points."""
        return total * self.basis.system.cell.volume / self.fft.points


class ExchangeCorrelation(Term):
    name = "xc"

    def __init__(self, basis: PlaneWaveBasis, functional: Functional) -> None:
        super().__init__(basis)
        self.functional = functional
        self._grid = Quadrature.of(basis, functional)

    @classmethod
    def of(cls, basis: PlaneWaveBasis, recipe: Recipe) -> Term | None:
        functional = recipe.functional
        return None if functional is None or functional.of_tau is not None else cls(basis, functional)

    def _pointwise(self, rho: Array, slopes: list[Array]) -> float:
        """The sum of e. It turns `rho` into ∂e/∂ρ, and each of the `slopes` into ∂e/∂∇ρ."""
        grid, xp = self._grid, self.basis.xp

        def block(some: slice) -> Array:
            own = [grid.of_both_spins(each[:, some]) for each in slopes]
            sigma = grid.sigma(own) if own else xp.zeros((3, some.stop - some.start))
            energy, by_rho, by_sigma = self.functional(xp, grid.of_both_spins(rho[:, some]), sigma)
            rho[:, some] = by_rho[: len(rho)]
            for whole, slope in zip(slopes, own, strict=True):
                whole[:, some] = grid.flux(by_sigma, slope)[: len(rho)]
            return energy.sum()

        return float(sum(map(block, self.basis.backend.blocks(grid.fft.points, _POINT_BYTES, shared=False))))

    def _along_local_axes(self, density: Array) -> tuple[float, Array]:
        grid, xp = self._grid, self.basis.xp
        components = grid.values(grid.spins(density + grid.core))
        axes = local_axes(self.basis.backend, components[1:])
        along = (axes * components[1:]).sum(axis=0)
        values = xp.stack([components[0] + along, components[0] - along]) / 2
        spins = grid.fft.from_grid(values)
        slopes = [grid.values(spins, axis) for axis in range(3 * self.functional.needs_gradients)]
        energy = self._pointwise(values, slopes)
        if slopes:
            values -= grid.values(grid.divergence(slopes))
        up, down = values[0], values[1]
        potential = xp.concatenate([(up + down)[None], (up - down) * axes]) / 2
        return grid.integral(energy), grid.potential(potential, [])

    def at(self, density: Array) -> tuple[float, Array]:
        """The energy and the potential of a valence density."""
        if self.basis.spin.has_directions:
            return self._along_local_axes(density)
        grid = self._grid
        spins = grid.spins(density + grid.core)
        values = grid.values(spins)
        slopes = [grid.values(spins, axis) for axis in range(3 * self.functional.needs_gradients)]
        energy = self._pointwise(values, slopes)
        return grid.integral(energy), grid.potential(values, slopes)

    def evaluate(self, electrons: Electrons) -> Part:
        check_has_energy(self.functional)
        return Part(*self.at(electrons.density))
