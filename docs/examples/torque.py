"""The torque of exact exchange in a triangular lattice of hydrogen, whose moments lie at 120 degrees.

Usage: python torque.py MESH E_CUT...    The last run is saved in torque.h5.
"""

import sys

import numpy as np

import sable_hpc as sb

SIDE = 9.0
places = [0, 0, 0], [1 / 3, 2 / 3, 0], [2 / 3, 1 / 3, 0]
angles = 2 * np.pi * np.arange(3) / 3
triangle = sb.System(
    lattice=SIDE * np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, 0.9]]),
    atoms=[
        {"element": "H", "position": place, "moment": [np.cos(angle), np.sin(angle), 0]}
        for place, angle in zip(places, angles, strict=True)
    ],
    pseudopotentials="gth-lda",
)
mesh, exact = int(sys.argv[1]), None
for e_cut in map(float, sys.argv[2:]):
    basis = sb.PlaneWaveBasis(triangle, n_bvk=(mesh, mesh, 1), e_cut=e_cut)
    exact = sb.hartree_fock(basis, start=exact, tolerance=1e-7, stability=False)
    ks = sb.invert(exact)
    assert exact.converged and ks.converged
    torque = np.linalg.norm([each.sample(72)[1] for each in ks.torque], axis=0)
    band = ks.torque_band.sample(72)[1]
    is_known = torque > band
    print(f"e_cut {e_cut:g}: the torque lies outside its band at {is_known.mean():.0%} of the points")
    if is_known.any():
        peak = np.argmax(torque / band)
        print(f"  where it is clearest, it is {torque.flat[peak]:.1e} ± {band.flat[peak]:.1e} hartree/bohr³")
    net, gross = np.linalg.norm([each.integral for each in ks.torque]), torque.mean() * triangle.cell.volume
    print(f"  its integral is {net:.0e} hartree, and that of its length {gross:.2e}")

sb.save("torque.h5", exact, ks, overwrite=True)
