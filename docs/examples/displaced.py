"""Write case files for PBE0 densities of displaced silicon cells: python displaced.py COUNT"""

import sys
from pathlib import Path

import numpy as np

CASE = """basis = {{ n_bvk = 2, e_cut = 9 }}
reference = {{ kind = "dft", functional = "pbe0", stability = false, tolerance = 1e-6 }}
inversion = {{ epsilon = "auto", guide = "lda" }}

[system]
lattice = {lattice}
atoms = [{{ element = "Si", position = [0, 0, 0] }}, {{ element = "Si", position = {position} }}]
pseudopotentials = "gth-pbe"
"""

draw = np.random.default_rng(0)
Path("cases").mkdir(exist_ok=True)
for number in range(int(sys.argv[1])):
    lattice = 5.13 * (1 - np.eye(3)) * draw.uniform(0.96, 1.04)
    position = draw.normal(0.25, 0.01, 3)
    text = CASE.format(lattice=lattice.tolist(), position=position.tolist())
    Path("cases", f"si-{number:02d}.toml").write_text(text)
