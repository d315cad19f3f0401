"""How the potential might differ inside the spheres, where two PAW grids do not determine it."""

import numpy as np

from sable_hpc.basis.field import Field
from sable_hpc.basis.spin import SpinField
from sable_hpc.model.samples import interpolant
from sable_hpc.records.inversion import Inversion
from sable_hpc.response.cut_off import typical_potentials


def unknown_in_spheres(result: Inversion) -> list[SpinField]:
    """Other pseudopotentials might have gained as much again there as ours have.

    And a full or an empty shell hides a change of its potential, which may be as large as a gradient term.
    """
    basis = result.basis
    space, inside = basis.fields, np.asarray(result.sphere_indicator)
    between = np.maximum(np.asarray(result.density) * (1 - inside), 0)

    def within(field: Field) -> Field:
        values = np.asarray(field)
        return space.field(interpolant(inside * (values - np.average(values, weights=between)), space.m))

    gradient_term = basis.spin_field(typical_potentials(basis, basis.vector(result.reference_components))[-1])
    return [SpinField(tuple(map(within, each))) for each in (result.u_components, gradient_term)]
