"""A density with spin from two grids: those of up and down, or the total and the magnetisation."""

import re
from dataclasses import replace

import numpy as np

from sable_hpc.errors import InputError
from sable_hpc.io.fields import monte_carlo
from sable_hpc.model.samples import Samples

_OF_MAGNETISATION = re.compile(r"m|mz|mag|magn|magneti[sz]ation|magdens|spin|spindens(ity)?|sdens|diff")
_OF_ONE_SPIN = re.compile(r"up|u|down|dn|dw|d|alpha|beta|a|b|plus|minus|maj(ority)?|min(ority)?|[↑↓]")
_NEGLIGIBLE = 0.01  # of the electrons


def _same_grid(first: Samples, second: Samples) -> bool:
    same_cell = first.cell.matches(second.cell, 1e-6) and np.allclose(first.origin, second.origin, atol=1e-6)
    return same_cell and first.values.shape == second.values.shape


def _words(label: str) -> set[str]:
    return set(re.findall(r"[a-z]+|[↑↓]", label.lower()))


def _is_magnetisation(grid: Samples, other: Samples) -> bool:
    """Whether it lies between plus and minus the other; and is far from positive, or has such a name."""
    own, others = _words(grid.label), _words(other.label)
    if any(map(_OF_ONE_SPIN.fullmatch, own ^ others)):  # an empty spin's noise is far from positive too
        return False
    negligible = _NEGLIGIBLE * other.values.mean()
    if np.maximum(np.abs(grid.values) - np.abs(other.values), 0).mean() >= negligible:
        return False
    is_named = any(map(_OF_MAGNETISATION.fullmatch, own - others))
    return is_named or bool(np.maximum(-grid.values, 0).mean() > negligible)


def with_spin(first: Samples, second: Samples) -> Samples:
    """They are up and down, unless one shows that it is the magnetisation."""
    if not _same_grid(first, second) or first.magnetisation is not None:
        raise InputError("the densities of the two spins must lie on one grid, each alone")
    notes = tuple(dict.fromkeys([*first.notes, *second.notes]))
    for total, spin in ((first, second), (second, first)):
        if _is_magnetisation(spin, total):
            note = f"{total.label} was read as the total density, and {spin.label} as the magnetisation"
            return replace(total, magnetisation=spin.values, notes=(*notes, note))
    both = replace(
        first, values=first.values + second.values, magnetisation=first.values - second.values, notes=notes
    )
    if first.deviations is None or second.deviations is None:
        return monte_carlo.with_deviations(both, None)
    return monte_carlo.with_deviations(both, first.deviations + second.deviations[::-1])
