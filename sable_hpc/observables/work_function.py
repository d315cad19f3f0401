"""The work function of a slab, or the ionisation level of a molecule: the vacuum level less the highest one.

The density fixes v_s only up to a constant. The levels are put on the scale of the electrostatic potential
by the constant with which v_xc vanishes far away.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sable_hpc.basis.spin import SpinField
from sable_hpc.model.premises import Withheld
from sable_hpc.observables.context import Context
from sable_hpc.observables.levels import Level
from sable_hpc.observables.vacuum_level import probe_at, vacuum_level
from sable_hpc.records.vacuum import vacua
from sable_hpc.references.own_functional import functional_potential, own_potential

_BLUR = 0.5  # bohr, over which v_xc is averaged, since a guide follows the noise of a thin density
_SAME_SIDES = 2e-4  # hartree
_LEAST_ERROR = 1e-4  # hartree, by which codes' quadratures and their cut of a thin density move the levels


def _vanishing_v_xc(context: Context) -> tuple[SpinField, bool]:
    """A v_xc that vanishes far away; and whether it is the density's own.

    That equals the inversion's, up to a constant, wherever there are electrons. A guide's does so only in the
    middle of the vacuum, and within the tail's error.
    """
    result = context.result
    if (own := own_potential(context.reference)) is not None:
        return own, True
    if result.guide is None or result.guide == "fermi-amaldi":
        raise Withheld(
            "nothing fixes the constant of v_xc: that takes a semilocal calculation, or a functional as "
            "the guide"
        )
    return functional_potential(result.basis, result.guide, result.reference_components), False


def work_function(context: Context) -> dict[str, Any]:
    context.require_its_vacuum()
    result, basis = context.result, context.result.basis
    if result.surface is None:
        return {}
    spaces, highest, (v_xc, is_own) = vacua(result), context.highest_levels(), _vanishing_v_xc(context)
    densities = result.reference_components if is_own else result.density_components
    vacuum = vacuum_level(basis, densities.scalar, spaces)
    electrostatic = basis.v_ext + basis.hartree_potential(densities.scalar)
    rest = result.v_s_components.with_scalar(result.v_s - electrostatic)
    constant = rest - v_xc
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
    of_level = max(context.errors.of_linear(derivative), 0.0 if is_own else result.surface.tail_error)
    level = from_electrostatic_zero(top)
    upper, lower = vacuum.upper - level, vacuum.lower - level
    mean = (upper + lower) / 2
    if abs(upper - lower) < _SAME_SIDES and context.reference.ramp is None:
        upper = lower = mean
    return {
        "work_function": mean,
        "work_function_error": math.hypot(of_level, top.error, vacuum.error, _LEAST_ERROR),
        "surface": replace(
            result.surface, upper_work_function=upper, lower_work_function=lower, highest_level=level
        ),
    }
