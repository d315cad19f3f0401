"""Whether two fields can be the densities of the two spins."""

from collections.abc import Sequence

import numpy as np

from sable_hpc.basis.field import Field
from sable_hpc.errors import InputError

# Noise and a cut-off's ringing make less of a density negative: of both spins' electrons, or of its own.
_OF_ALL, _OF_ITS_OWN = 1e-3, 0.1


def check_spin_densities(fields: Sequence[Field]) -> None:
    """Refuse a pair of which one is far from positive, as a magnetisation may be. One alone passes."""
    if len(fields) != 2:
        return
    values = [field.sample()[1] for field in fields]
    sizes = [np.abs(each).mean() for each in values]
    for spin, each, size in zip(("up", "down"), values, sizes, strict=True):
        negative = np.maximum(-each, 0).mean()
        if negative > max(_OF_ALL * sum(sizes), _OF_ITS_OWN * size):
            raise InputError(
                f"the density of spin {spin} is far from positive: {negative / size:.0%} of it lies below "
                "zero. If the two are the total n and the magnetisation m, give (n + m) / 2 and (n - m) / 2"
            )
