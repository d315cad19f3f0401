"""A case's reference of kind "rpa", whose system may be a calculation's."""

from typing import Any

from sable_hpc.analysis.rpa import RandomPhaseSource, start_of
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import InputError
from sable_hpc.io.case import schema


def rpa_source(
    table: schema.Reference, basis: PlaneWaveBasis, density: Any
) -> tuple[PlaneWaveBasis, RandomPhaseSource]:
    """`density` is that of the calculation, if one was read."""
    if density is not None:
        basis, density = start_of(basis, density)
    elif table.paths:
        raise InputError('the path of kind "rpa" must be a .save folder or a density of ABINIT')
    options = {key: getattr(table, key) for key in schema.RPA_KEYS if key in table.model_fields_set}
    return basis, RandomPhaseSource(density, **options)
