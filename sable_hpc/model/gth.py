"""The analytic pseudopotentials of Goedecker, Teter and Hutter, tabulated."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sable_hpc.errors import InputError, needs_extra
from sable_hpc.model.pseudopotential import Pseudopotential

_STEP = 0.005  # bohr; a twentieth of the narrowest published Gaussian, for which the quadrature is exact
# Valence by shell; r_loc and C_i; then r_l and h_ij of each l. Silicon's are for the LDA, from
# Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641 (1998).
_BUILT_IN: dict[str, Any] = {
    "Si": (
        [2, 2],
        0.44,
        [-7.33610297],
        [(0.42273813, [[5.90692831, -1.26189397], [-1.26189397, 3.25819622]]), (0.48427842, [[2.72701346]])],
    )
}


def tabulated(
    element: str,
    shells: Sequence[float],
    radius: float,
    factors: Sequence[float],
    channels: Sequence[Any],
    core: tuple[float, float] | None = None,
) -> Pseudopotential:
    """`channels` has r_l and h_ij of each l. `core` is the width and the charge of a core correction."""
    from scipy.linalg import block_diag
    from scipy.special import erf

    r, valence = _STEP * np.arange(2001), float(sum(shells))
    x = np.maximum(r, 1e-12) / radius
    local = -valence * erf(x / math.sqrt(2)) / (x * radius)
    local += np.exp(-x * x / 2) * sum(factor * x ** (2 * i) for i, factor in enumerate(factors))
    projectors, blocks = [], []
    for degree, (width, matrix) in enumerate(channels):
        for power in range(degree, degree + 2 * len(matrix), 2):
            shape = r * (r / width) ** power * np.exp(-((r / width) ** 2) / 2) * (r < 11 * width)
            projectors.append((degree, shape * math.sqrt(2 / (width**3 * math.gamma(power + 1.5)))))
        blocks += [matrix] * bool(len(matrix))
    density = None
    if core is not None:
        density = core[1] * np.exp(-((r / core[0]) ** 2) / 2) / (math.sqrt(2 * math.pi) * core[0]) ** 3
    coupling = block_diag(*blocks) if blocks else np.zeros((0, 0))
    return Pseudopotential.from_tables(
        element, valence, r, _STEP + 0 * r, local, projectors, coupling, density
    )


def gth_pseudopotential(family: str, element: str) -> Pseudopotential:
    """From a family such as "gth-lda" or "gth-pbe", by PySCF's names and from its tables."""
    if family in ("gth-lda", "gth-pade") and element in _BUILT_IN:
        return tabulated(element, *_BUILT_IN[element])
    with needs_extra(f"the pseudopotential {family} of {element}", "PySCF's tables", "pyscf"):
        from pyscf.gto.basis import PP_ALIAS, load_pseudo
    try:
        if family.replace("-", "").replace("_", "").partition("q")[0] not in PP_ALIAS:
            raise KeyError
        parameters = load_pseudo(family, element)
    except (RuntimeError, KeyError, ValueError):
        raise InputError(
            f"there is no GTH pseudopotential {family!r} of {element}: try gth-lda or gth-pbe"
        ) from None
    return from_parameters(element, parameters, family)


def from_parameters(element: str, parameters: Sequence[Any], name: str) -> Pseudopotential:
    """From the list in which PySCF keeps them."""
    shells, radius, _, factors, _, *channels = parameters
    found = tabulated(element, shells, radius, factors, [(width, matrix) for width, _, matrix in channels])
    return replace(found, name=name)
