"""The work function of a slab, or the ionisation level of a molecule: the vacuum level less the highest one.

The density fixes v_s only up to a constant. The levels are put on the scale of the electrostatic potential
by the constant with which v_xc vanishes far away.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sable_hpc.basis.spin import SpinField
from sable_hpc.model.vacuum import Vacuum
from sable_hpc.observables.levels import ErrorOf, Level
from sable_hpc.observables.vacuum_level import probe_at, vacuum_level
from sable_hpc.solvers.inversion.result import Proximal

_BLUR = 0.5  # bohr, over which v_xc is averaged, since a guide follows the noise of a thin density
_LEAST_ERROR = 1e-4  # hartree, by which codes' quadratures and their cut of a thin density move the levels


@dataclass(frozen=True, kw_only=True)
class Surface:
    """What an inversion has found of its vacuum, in hartree and bohr.

    Attributes:
        axes: The lattice vectors that cross it: one for a slab or a sheet, and three for a molecule.
        upper_work_function: Of the side that faces along the lattice vector; None if it is withheld.
        lower_work_function: Of the other side.
        highest_level: The level that they are measured from, on the scale of v_ext + v_H.
        data_end: How far beyond the atoms the density determines the potential.
        tail_error: The error of v_xc far beyond there.
    """

    axes: str
    upper_work_function: float | None = None
    lower_work_function: float | None = None
    highest_level: float | None = None
    data_end: float
    tail_error: float


@dataclass(frozen=True)
class Gauge:
    """A v_xc that vanishes far away, and that the inversion's equals up to a constant.

    That of the density's own functional does so wherever there are electrons. A guide's does so only in the
    middle of the vacuum, and within `tail_error`.
    """

    v_xc: SpinField
    tail_error: float | None = None


def work_functions(
    result: Proximal, spaces: Sequence[Vacuum], highest: Sequence[Level], gauge: Gauge, error_of: ErrorOf
) -> tuple[float, float, float, float]:
    """The upper side's, the lower side's, the highest level, and their error; or it raises `Withheld`.

    `highest` is one level; or each spin's, if nothing else ties the constants of their potentials.
    """
    basis, is_own = result.basis, gauge.tail_error is None
    densities = result.reference_components if is_own else result.density_components
    vacuum = vacuum_level(basis, densities.scalar, spaces)
    electrostatic = basis.v_ext + basis.hartree_potential(densities.scalar)
    rest = result.v_s_components.with_scalar(result.v_s - electrostatic)
    constant = rest - gauge.v_xc
    electrons = SpinField(tuple(each / densities.scalar.integral for each in densities))
    middle = probe_at(densities.scalar, spaces, np.array([each.middle for each in spaces]), _BLUR)

    def from_electrostatic_zero(level: Level) -> float:
        if len(highest) == 1:
            return level.value - (constant.pair(electrons) if is_own else constant.scalar.pair(middle))
        own = densities.densities()[level.spin]
        return level.value - constant.potentials()[level.spin].pair(own / own.integral if is_own else middle)

    top = max(highest, key=from_electrostatic_zero)
    derivative = top.derivative
    if not is_own:
        derivative = derivative - (basis.vector(middle) - basis.vector(electrons)) * basis.varying
    of_level = max(error_of(derivative), gauge.tail_error or 0.0)
    level = from_electrostatic_zero(top)
    error = math.hypot(of_level, top.error, vacuum.error, _LEAST_ERROR)
    return vacuum.upper - level, vacuum.lower - level, level, error
