"""A given density as a reference, with the baseline that is still to be applied to it."""

from typing import Any

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.options import DensityOptions
from sable_hpc.references.baseline import Baseline
from sable_hpc.references.given import as_reference
from sable_hpc.references.occupations import with_occupations_checked
from sable_hpc.references.paw_baseline import PawBaseline, takes_paw_route, with_our_count
from sable_hpc.references.source import Reference


def prepared(
    basis: PlaneWaveBasis,
    density: Any,
    known: DensityOptions,
    occupations: dict[str, Any],
    baseline: Any = None,
    functional: str | None = None,
) -> tuple[Reference, Baseline | None]:
    """`baseline` is the other code's density of the simple `functional`. This solves nothing."""
    is_paw = takes_paw_route(density, baseline is not None, known.paw_spheres)
    counted = with_our_count(basis, density) if is_paw else density
    reference = as_reference(basis, counted, known.normalise, known.noise_level, bool(known.same_basis))
    reference = with_occupations_checked(reference, density, occupations)
    if is_paw:
        return reference, PawBaseline.of_grids(
            reference, density, baseline, functional, occupations, known.paw_spheres
        )
    if baseline is None and functional is None:
        return reference, None
    return reference, Baseline.of(reference, baseline, functional, occupations)
