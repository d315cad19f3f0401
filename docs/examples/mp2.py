"""From PySCF's MP2 density of silicon to its Kohn-Sham gap and potential.

Usage: python mp2.py BASIS THEIR_MESH OUR_MESH
"""

import sys

import numpy as np
from pyscf.pbc import gto, mp, scf

import sable_hpc as sb

cell = gto.M(
    a=5.13 * (1 - np.eye(3)),
    atom=[("Si", (0, 0, 0)), ("Si", (2.565, 2.565, 2.565))],
    unit="bohr",
    basis=sys.argv[1],
    pseudo="gth-pade",
    ke_cutoff=20,
    verbose=0,
)
field = (
    scf.KRHF(cell, cell.make_kpts([int(sys.argv[2])] * 3), exxdiv="ewald").density_fit().run(conv_tol=1e-6)
)
in_orbitals = mp.KMP2(field).run().make_rdm1()
matrices = [c @ each @ c.conj().T for c, each in zip(field.mo_coeff, in_orbitals, strict=True)]

found = sb.read_calculation(field, density_matrix=matrices, baseline="lda", n_bvk=int(sys.argv[3]), e_cut=15)
ks = sb.invert(found)
assert ks.converged
print(ks, sb.score(ks, ["lda", "pbe"]), sep="\n")
ks.plot(compare="pbe").savefig("mp2.png", dpi=170)
