"""A collinear functional of a non-collinear density: at each point the spins lie along the magnetisation.

Kübler, Höck, Sticht and Williams, J. Phys. F 18, 469. So the field is parallel to it, and exerts no torque.
"""

from typing import Any

from sable_hpc.runtime.backend import Array

_COLLINEAR = 0.05  # of the squared magnetisation, that may lie off one axis
_NONE = 1e-20  # per bohr³


def local_axes(xp: Any, magnetisation: Array) -> Array:
    """Unit vectors (3, point), along or against the magnetisation.

    |m| has a kink where a collinear m changes its sign, which a gradient would feel. So if there is a common
    axis, the vectors all point along that, as in pw.x.
    """
    directions = magnetisation / (xp.sqrt((magnetisation**2).sum(axis=0)) + _NONE)
    strengths, axes = xp.linalg.eigh(magnetisation @ magnetisation.T)
    if float(strengths[:2].sum()) >= _COLLINEAR * float(strengths.sum()):
        return directions
    return directions * xp.where(axes[:, 2] @ magnetisation < 0, -1.0, 1.0)
