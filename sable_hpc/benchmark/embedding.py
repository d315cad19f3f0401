"""The part of the benchmark that embeds a cluster in a slab, beside pw.x and the slab's inversion."""

import itertools
from dataclasses import replace

import numpy as np

from sable_hpc.benchmark.espresso import DATA_SETS, Crystal
from sable_hpc.benchmark.measure import Rows, Setting, Unavailable
from sable_hpc.benchmark.solids import calculated
from sable_hpc.io.store.results import Results

_SIDE, _SPACING, _HEIGHT = 5.3, 3.75, 26.0  # bohr: within a layer, between two, and of the cell
_CLUSTER = 1, 2, 4, 5, 10  # a hollow site, and the atom under it


def aluminium_slab() -> Crystal:
    """Four layers of Al(100), of nine atoms each."""
    atoms = [
        ("Al", np.array([(i + layer % 2 / 2) / 3, (j + layer % 2 / 2) / 3, 0.6 - layer * _SPACING / _HEIGHT]))
        for layer, i, j in itertools.product(range(4), range(3), range(3))
    ]
    return Crystal(
        np.diag([3 * _SIDE, 3 * _SIDE, _HEIGHT]),
        atoms,
        e_cut=6,
        mesh=(2, 2, 1),
        settings="occupations = 'smearing', smearing = 'gaussian', degauss = 0.03",
        files={"Al": "Al.pz-vbc.UPF"},
        threshold=1e-9,
        mixing=0.4,
    )


def embedding(setting: Setting) -> Rows:
    if not DATA_SETS.is_dir():
        raise Unavailable("it needs Debian's quantum-espresso-data, and pw.x")
    save, pw = calculated(replace(setting, pseudopotentials=DATA_SETS), aluminium_slab())
    yield "A slab of 36 aluminium atoms: pw.x", str(pw)
    output = setting.scratch / "out.h5"
    words = save, "-o", output, "--force", "-q", "--backend", setting.backend
    inversion = setting.process("sable_hpc", "invert", *words)
    yield "Its inversion", str(inversion)
    cost = setting.process("sable_hpc", "embed", *words, "--fragment", *_CLUSTER)
    found = Results.verified(output).summary()["embedding"]
    yield (
        f"Its embedding of {len(_CLUSTER)} atoms",
        f"{cost}: {cost.seconds / pw.seconds:.1f} times pw.x's time, and "
        f"{cost.megabytes / inversion.megabytes:.1f} times the inversion's memory. {found['misplaced']:.2%} "
        f"misplaced, in {found['iterations']} steps and {found['eigensolves']} eigensolves",
    )
