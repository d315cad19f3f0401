"""The error of v_xc by parts, and its confidence band, from the sources' changes of the potential."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sable_hpc.basis.grid import from_hartley
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spread import covered_waves
from sable_hpc.dual.solution import Solution
from sable_hpc.records.errors import ErrorFields, Errors, Uncertainty
from sable_hpc.records.inversion import Inversion
from sable_hpc.references.own_levels import level_mismatch, level_notes
from sable_hpc.runtime.backend import Array
from sable_hpc.uncertainty.band import bands_of, widths_by_spin
from sable_hpc.uncertainty.directions import open_axis, open_axis_notes, with_field_bands
from sable_hpc.uncertainty.sources import Sources

_OF_LEVELS = 3.0  # a level is a mean of the potential, and so errs by less than it
_DETERMINED = 9.0  # the response over the Tikhonov term, at which nine tenths of a component come back


def _bound(result: Inversion, density_error: float) -> float:
    """From an error δ of the reference in X, which moves u by at most δ/ε in X* and ρ by at most δ."""
    basis = result.basis
    system = basis.system
    g_squared = basis.fields.g_squared[basis.fields.g_squared > 0]
    metric = result.gamma**2 + g_squared
    of_u = 1 / result.epsilon / np.sqrt(metric.min())
    of_hartree = abs(result.xi - 1) * (system.interaction(g_squared) * np.sqrt(metric)).max()
    fewest = system.electrons if basis.spin.channels == 1 else min(filter(None, system.bands_filled)) / 2
    return float(density_error * (of_u + of_hartree) * np.sqrt(result.density.sample()[1].max() / fewest))


def _parts(result: Inversion, sources: Sources) -> Errors:
    sizes = {name: sources.size(each) for name, each in sources.parts.items()}
    parts = {name: Uncertainty(value=size, kind="estimate") for name, size in sizes.items()}
    if sources.solution.model.is_concave:  # as the certificate needs
        parts["solver"] = Uncertainty(
            value=_bound(result, result.density_bound), kind="bound", estimate=sizes["solver"]
        )
    if (stated := sources.reference.noise_level) is not None and not sources.resampled:
        estimate = sizes["noise"] if stated else None
        parts["noise"] = Uncertainty(value=_bound(result, stated), kind="bound", estimate=estimate)
    return Errors(**parts)


def _not_covered(sources: Sources) -> tuple[str, ...]:
    reference = sources.reference
    if reference.correction is not None:
        missing = [
            "our mesh and cut-off, on which the baseline has put the density: converge the result in both"
        ]
    elif reference.has_this_basis:
        missing = ["the mesh and the cut-off, which are the density's own: converge the density in both"]
    else:
        missing = [f"the {name}" for name in sources.not_estimated]
        missing.append("a density from a mesh or a cut-off further from these than the estimates try")
    if reference.sphere_radii is not None:
        missing.append("the potential inside the atoms' spheres, which the two grids do not determine")
    if reference.error_bars is not None and not sources.resampled:
        missing.append("the density's error bars, as the inversion of a resampled density did not converge")
    if reference.state is None:
        missing.append("any smooth error of the density itself")
    if not sources.basis.settings.resolves_potential:
        missing.append("Fourier components of the potential above the orbitals' cut-off")
    return tuple(missing)


def _wavelength(solution: Solution) -> float:
    """The shortest wavelength of the potential that the response still decides, and that the errors cover."""
    basis = solution.problem.basis
    is_weak = solution.iterate.rough_diagonal() < _DETERMINED * solution.problem.tikhonov
    weak = (is_weak | ~covered_waves(basis)) & (basis.g_squared > 0)
    return 2 * np.pi / float(basis.xp.where(weak, basis.g_squared, basis.g_squared.max()).min()) ** 0.5


def _on_host(basis: PlaneWaveBasis, vectors: Sequence[Array]) -> np.ndarray:
    return from_hartley(basis.by_component(basis.backend.to_host(basis.xp.stack(vectors))))


def _with_band(result: Inversion, sources: Sources, uniform: float) -> Inversion:
    basis, (regularisation, *others) = sources.basis, sources.changes()
    short_waves = not sources.reference.local  # what was found of them may then be basis-set oscillations
    widths = widths_by_spin(result, regularisation, others, short_waves, uniform)
    if len(widths) == 2:
        result = replace(result, spin_bands=bands_of(result, widths))
    if basis.spin.has_directions:
        result = with_field_bands(result, sources.changes(), uniform)
    kept = ErrorFields(
        of_density=_on_host(basis, sources.changes("regularisation", "resolution")),
        lost_detail=_on_host(basis, sources.lost.lost),
        short_waves=short_waves,
        uniform=uniform,
    )
    return replace(result, v_xc_band=bands_of(result, [np.max(widths, axis=0)])[0], error_fields=kept)


def with_errors(result: Inversion, sources: Sources) -> tuple[Inversion, float]:
    """And the error of unknown shape that a calculation's own levels show, if they do not come back."""
    errors, axis = _parts(result, sources), open_axis(result)
    mismatch = level_mismatch(result, sources.reference.true_levels if axis is None else None, errors.total)
    if uniform := _OF_LEVELS * mismatch:
        errors = replace(errors, noise=Uncertainty(value=errors.noise.value + uniform, kind="estimate"))
    result = replace(
        result,
        errors=errors,
        not_covered=_not_covered(sources),
        wavelength=_wavelength(sources.solution),
        notes=(
            *result.notes,
            *level_notes(mismatch),
            *(() if axis is None else open_axis_notes(result, axis)),
        ),
    )
    return _with_band(result, sources, uniform), uniform
