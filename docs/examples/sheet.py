"""The Kohn-Sham potential, gap and work function of a sheet of BN, from a hybrid's density.

Usage: python sheet.py MESH E_CUT HEIGHT...    Each height of the cell is in bohr. The last run is drawn.
"""

import os
import sys

import sable_hpc as sb

EV = 27.211386
SIDE = 4.74
mesh, e_cut = int(sys.argv[1]), float(sys.argv[2])
for height in map(float, sys.argv[3:]):
    sheet = sb.System(
        lattice=[[SIDE, 0, 0], [-SIDE / 2, SIDE * 0.75**0.5, 0], [0, 0, height]],
        atoms=[("B", [1 / 3, 2 / 3, 0.5]), ("N", [2 / 3, 1 / 3, 0.5])],
        pseudopotentials=os.environ["ESPRESSO_PSEUDO"],
    )
    basis = sb.PlaneWaveBasis(sheet, n_bvk=(mesh, mesh, 1), e_cut=e_cut)
    hybrid = sb.kohn_sham(basis, functional="pbe0", tolerance=1e-6, stability=False)
    ks = sb.invert(hybrid)
    assert hybrid.converged and ks.converged
    print(f"{height:g} bohr: PBE0's own gap is {EV * hybrid.gap:.2f} eV")
    print(f"  direct gap {EV * ks.direct_gap:.3f} ± {EV * ks.direct_gap_error:.3f} eV")
    print(f"  work function {EV * ks.work_function:.2f} ± {EV * ks.work_function_error:.2f} eV")
    print(f"  {sb.compare(ks, 'pbe')}", flush=True)
    ks.save(f"sheet-{height:g}.h5", overwrite=True)

ks.plot(compare="pbe", average="c").savefig("sheet.png", dpi=170)
