"""The free atom of a norm-conserving pseudopotential, spherical and with local exchange.

Its orbitals are those on which other programs project, where the pseudopotential's own file has none.
"""

from dataclasses import dataclass

import numpy as np

from sable_hpc.model.pseudopotential import HIGHEST_L, Pseudopotential

_E_CUT = 200.0  # hartree, of the sine waves
_SHELLS = 2  # of each l: a semicore and a valence one
_WIDTH = 0.01  # hartree, of the smearing that lets close shells share their electrons
_MIXING = 0.25
_STEPS = 60
_BOUND = -0.03  # hartree, below which an empty shell is kept too


@dataclass(frozen=True)
class PseudoAtom:
    angular_momenta: np.ndarray  # (shell,)
    occupations: np.ndarray  # (shell,), in electrons
    orbitals: np.ndarray  # (shell, r): r χ(r)


def pseudo_atom(own: Pseudopotential) -> PseudoAtom:
    """In a sphere as large as the radial grid. Spin-orbit coupling is averaged over j."""
    from scipy.optimize import brentq
    from scipy.special import expit

    r, weights = np.maximum(own.r, 1e-9), own.weights
    q = np.pi / r[-1] * np.arange(1, (2 * _E_CUT) ** 0.5 * r[-1] / np.pi)
    waves = np.sin(np.outer(q, r)) * (2 / r[-1]) ** 0.5
    totals = 0.0 * own.angular_momenta if own.total_momenta is None else own.total_momenta
    strengths = np.diag(own.coupling) * np.where(totals, (totals + 0.5) / (2 * own.angular_momenta + 1), 1)
    projections, degrees = (waves * weights) @ own.projectors.T, np.arange(HIGHEST_L + 1)
    fixed = [
        np.diag(q**2 / 2)
        + (waves * weights * (own.local + each * (each + 1) / (2 * r**2))) @ waves.T
        + (projections * strengths * (own.angular_momenta == each)) @ projections.T
        for each in degrees
    ]
    momenta = np.repeat(degrees, _SHELLS)

    def filled(levels: np.ndarray) -> np.ndarray:
        def up_to(level: float) -> np.ndarray:
            return (4 * momenta + 2) * expit((level - levels) / _WIDTH)

        return up_to(brentq(lambda level: up_to(level).sum() - own.valence, -1e3, 1e3))

    charge = own.valence * r**2 * np.exp(-2 * r) * 4  # 4π r² ρ
    for _ in range(_STEPS):
        exchange = -np.cbrt(3 / np.pi * (charge / (4 * np.pi * r**2) + own.core))
        screening = own.grid.inside(charge) / r + own.grid.outside(charge / r) + exchange
        values, vectors = np.linalg.eigh(fixed + (waves * weights * screening) @ waves.T)
        levels, orbitals = values[:, :_SHELLS].ravel(), np.hstack(list(vectors[:, :, :_SHELLS])).T @ waves
        occupations = filled(levels)
        charge += _MIXING * (occupations @ orbitals**2 - charge)
    kept = np.flatnonzero((occupations > 0.05) | (levels < _BOUND))
    kept = kept[np.argsort(levels[kept])]
    return PseudoAtom(momenta[kept], occupations[kept], orbitals[kept])
