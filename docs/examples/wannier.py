"""Wannier functions of silicon's valence bands, and how well they interpolate the Kohn-Sham bands.

Usage: python wannier.py si.h5 MESH    It needs wannier90.x and pw2wannier90.x.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np

import sable_hpc as sb

EV = 27.211386
result, mesh = sb.load(sys.argv[1]).inversions[0], int(sys.argv[2])
result.export("ks.save", mesh=mesh, bands=4)


def block(name, rows, first=""):
    lines = (" ".join(map(str, row)) for row in rows)
    return "\n".join(filter(None, [f"begin {name}", first, *lines, f"end {name}\n"]))


system, ours = result.basis.system, sb.bands(result, points=5, empty=0)
first, second = system.positions
bond_centres = (first + second - np.eye(4, 3, -1)) / 2
Path("ks.win").write_text(
    f"num_wann = 4\nnum_iter = 50\nmp_grid = {mesh} {mesh} {mesh}\ngeninterp = true\n"
    + block("unit_cell_cart", system.lattice, "bohr")
    + block("atoms_frac", [["Si", *each] for each in system.positions])
    + block("projections", [["f={},{},{}:s".format(*each)] for each in bond_centres])
    + block("kpoints", np.indices((mesh,) * 3).reshape(3, -1).T / mesh)  # the order of the folder
)
Path("pw2wan.in").write_text("&inputpp\n prefix = 'ks', outdir = '.', seedname = 'ks'\n/\n")
points = "".join("{} {} {} {}\n".format(place, *k) for place, k in enumerate(ours.k, 1))
Path("ks_geninterp.kpt").write_text(f"the path\ncrystal\n{len(ours.k)}\n{points}")
for command in ("wannier90.x -pp ks", "pw2wannier90.x -in pw2wan.in", "wannier90.x ks", "postw90.x ks"):
    subprocess.run(command.split(), check=True, capture_output=True)

theirs = np.loadtxt("ks_geninterp.dat")[:, 4].reshape(-1, 4)
apart = 1e3 * (theirs - theirs.max() - EV * (ours.energies - ours.valence_top))
print(f"Wannier90's bands are ours to {np.abs(apart).max():.1f} meV")
