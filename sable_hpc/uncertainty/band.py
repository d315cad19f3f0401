"""The band of v_xc, or of its difference from a functional, from fields that are as large as its errors."""

from collections.abc import Iterator, Sequence

import numpy as np

from sable_hpc.basis.error_band import ErrorBand, as_band, half_widths
from sable_hpc.basis.field import Field
from sable_hpc.basis.spread import covered_waves
from sable_hpc.records.inversion import Inversion
from sable_hpc.records.proximal import Proximal
from sable_hpc.runtime.backend import Array

_VACUUM = 0.1  # of the density's floor


def _widths(result: Inversion, changes: Sequence[Array]) -> np.ndarray:
    """(spin, grid), from independent changes of v_xc."""
    basis = result.basis

    def values(spin: int) -> Iterator[np.ndarray]:
        for change in changes:
            yield np.asarray(basis.field(basis.spin.potentials(basis.by_component(change))[spin]))

    is_of_data = ~result.is_in_spheres(np.asarray)
    weights = [np.asarray(density) * is_of_data for density in _densities(result)]
    return np.array([half_widths(values(spin), each) for spin, each in enumerate(weights)])


def _densities(result: Proximal) -> Sequence[Field]:
    return result.spin_densities if result.basis.spin.components == 2 else [result.density]


def widths_by_spin(
    result: Inversion, regularisation: Array, others: Sequence[Array], short_waves: bool, uniform: float
) -> list[np.ndarray]:
    """Half-widths on the fields' exact grid. `uniform` is an error of unknown shape.

    With atoms they are for the orbitals' own waves, since the density hardly feels shorter ones. But the
    `short_waves` that the regularisation is still changing may be oscillations, which the band must hold.
    """
    basis = result.basis
    is_long = covered_waves(basis)
    whole = _widths(result, [each * is_long for each in (regularisation, *others)])
    if short_waves and not basis.settings.resolves_potential:
        whole = np.maximum(whole, _widths(result, [regularisation * ~is_long]))
    widths = []
    for width, density in zip(np.hypot(whole, uniform), _densities(result), strict=True):
        if not basis.system.atoms:  # nothing says what a model's potential does in a vacuum
            unknown = 2 * np.ptp(np.asarray(result.u)) + np.ptp(np.asarray(result.v_rest))
            relative = np.maximum(np.asarray(density), 0) / (_VACUUM * result.density_floor)
            width += unknown / (1 + relative**2)
        if result.sphere_radii is not None:
            depth = np.maximum(2 * np.asarray(result.sphere_indicator) - 1, 0)
            width += np.ptp(np.asarray(result.u)) * depth**4
        if density.integral < 1e-6 * basis.system.electrons:  # no electron feels this potential
            width = np.full_like(width, np.ptp(np.asarray(result.v_rest)) + 1.0)
        widths.append(width)
    return widths


def bands_of(result: Proximal, widths: Sequence[np.ndarray]) -> tuple[ErrorBand, ...]:
    return tuple(as_band(each, result.basis.fields) for each in widths)
