"""How the potential might differ inside the spheres, where two PAW grids do not determine it."""

import numpy as np

from sable_hpc.analysis.results import Inversion
from sable_hpc.basis.field import Field
from sable_hpc.basis.spin import SpinField
from sable_hpc.model.samples import interpolant

_OF_SPLITTING = 0.25  # by which functionals differ, although a full shell's moment hardly shows it


def unknown_in_spheres(result: Inversion) -> list[SpinField]:
    """Other pseudopotentials might have gained as much again there; and a magnet's splitting may differ."""
    space, inside = result.basis.fields, np.asarray(result.sphere_indicator)
    between = np.maximum(np.asarray(result.density) * (1 - inside), 0)

    def within(field: Field) -> Field:
        values = np.asarray(field)
        return space.field(interpolant(inside * (values - np.average(values, weights=between)), space.m))

    fields = [SpinField(tuple(map(within, result.u_components)))]
    if (splitting := result.v_xc_components.polarisation) is not None:
        fields.append(SpinField.of(space.constant(0.0), _OF_SPLITTING * within(splitting)))
    return fields
