"""Whether a band edge is of a d or f shell, whose potential two PAW grids do not determine."""

import numpy as np

from sable_hpc.basis.density import density
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.model.atom_spheres import indicator_series
from sable_hpc.model.atoms import SYMBOLS, chemical_symbol
from sable_hpc.model.premises import FailedPremise, Premise
from sable_hpc.solvers.results import GroundState, band_edges

_ROWS = ("Sc", "Cu"), ("Y", "Ag"), ("La", "Au"), ("Ac", "Lr")
_OPEN_SHELLS = {
    each for first, last in _ROWS for each in SYMBOLS[SYMBOLS.index(first) : SYMBOLS.index(last) + 1]
}
_MOST = 0.5


def _shares_in_spheres(state: GroundState, radii: np.ndarray) -> list[float]:
    """Of the last full band and of the first empty one. Collective."""
    basis = state.basis
    inside = indicator_series(basis.system, radii, basis.fields.m)
    shares = []
    with basis.working():
        orbitals = Orbitals.from_stored(basis, state.stored_orbitals)
        for edge in band_edges(basis, state.bands):
            chosen = 1.0 * (state.bands == edge[:, None])
            own = basis.field(density(basis, orbitals, basis.k.share(chosen)))
            shares.append(basis.comm.max(float(np.vdot(inside, own.coefficients).real / own.mean)))
    return shares


def open_shell_premises(state: GroundState, radii: np.ndarray) -> tuple[FailedPremise, ...]:
    """`state` is our half of the baseline, and `radii` are those of the atoms' spheres."""
    elements = [chemical_symbol(atom.element) for atom in state.basis.system.atoms]
    has_shell = np.array([each in _OPEN_SHELLS for each in elements])
    if not has_shell.any() or (share := max(_shares_in_spheres(state, radii * has_shell))) < _MOST:
        return ()
    names = " and ".join(sorted(_OPEN_SHELLS.intersection(elements)))
    reason = (
        f"{share:.0%} of a band at the gap lies in the spheres of {names}, where two PAW grids do not "
        "determine the potential of a d or f shell"
    )
    return (FailedPremise(Premise.BAND_EDGES, reason),)
