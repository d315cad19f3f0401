"""A collinear functional of a non-collinear density: at each point the spins lie along the magnetisation.

Kübler, Höck, Sticht and Williams, J. Phys. F 18, 469. So the field is parallel to it, and exerts no torque.
"""

from sable_hpc.runtime.backend import Array, Backend

_COLLINEAR = 0.05  # of the squared magnetisation, that may lie off one axis
_NONE = 1e-20  # per bohr³


def local_axes(backend: Backend, magnetisation: Array) -> Array:
    """Unit vectors (3, point), along or against the magnetisation.

    |m| has a kink where a collinear m changes its sign, which a gradient would feel. So if there is a common
    axis, the vectors all point along that, as in pw.x.
    """
    xp = backend.xp
    directions = magnetisation / (xp.sqrt((magnetisation**2).sum(axis=0)) + _NONE)
    strengths, axes = (each[0] for each in backend.eigh((magnetisation @ magnetisation.T)[None]))
    if float(strengths[:2].sum()) >= _COLLINEAR * float(strengths.sum()):
        return directions
    return directions * xp.where(axes[:, 2] @ magnetisation < 0, -1.0, 1.0)
