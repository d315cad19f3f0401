"""The Kohn-Sham gaps of LDA, exact exchange and RPA, with RPA's discontinuity.

Usage: python rpa_gaps.py PSEUDOPOTENTIALS Si|C|LiF|NaCl ...    The first is a folder of UPF files.
"""

import sys

import numpy as np

import sable_hpc as sb

EV = 27.211386
# The elements, the cube's side, the second atom's place, the cut-off, and the mesh for exact exchange.
SOLIDS = {
    "Si": ("Si", "Si", 10.263087, 0.25, 12.5, 4),
    "C": ("C", "C", 6.74, 0.25, 25, 4),
    "LiF": ("Li", "F", 7.61, 0.5, 30, 3),
    "NaCl": ("Na", "Cl", 10.7563, 0.5, 20, 3),
}


def gaps(state):
    """The fundamental gap, whose edges lie between Γ and X in these solids, and the gap at Γ."""
    levels = EV * sb.bands(state, path=[[0, 0, 0], [0.5, 0.5, 0]], points=12).energies
    full, empty = levels[:, state.basis.occupied - 1], levels[:, state.basis.occupied]
    return f"{empty.min() - full.max():.2f}, at Γ {empty[0] - full[0]:.2f} eV"


for name in sys.argv[2:]:
    first, second, side, place, e_cut, mesh = SOLIDS[name]
    crystal = sb.System(
        lattice=side / 2 * (1 - np.eye(3)),
        atoms=[(first, [0, 0, 0]), (second, [place] * 3)],
        pseudopotentials=sys.argv[1],
    )
    basis = sb.PlaneWaveBasis(crystal, n_bvk=6, e_cut=e_cut)
    lda = sb.kohn_sham(basis, tolerance=1e-5, stability=False)
    print(f"{name}: LDA {gaps(lda)}", flush=True)
    state = sb.rpa(basis, start=lda, response_mesh=3 if name == "LiF" else None)  # which saves minutes
    result = sb.invert(state)
    sb.save(f"{name}-rpa.h5", state, result, overwrite=True)
    for key in ("fundamental_gap", "gamma_gap", "discontinuity", "quasiparticle_gap"):
        value, error = getattr(result, key), getattr(result, f"{key}_error")
        print(f"  RPA {key} {EV * value:.2f} ± {EV * error:.2f} eV", flush=True)
    exchange = sb.oep(sb.PlaneWaveBasis(crystal, n_bvk=mesh, e_cut=e_cut), start=state, tolerance=1e-3)
    assert lda.converged and result.converged and exchange.converged
    print(f"  exact exchange {gaps(exchange)}", flush=True)
