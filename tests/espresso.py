"""Runs of pw.x that several test files share."""

import os
import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import pytest

from sable_hpc.benchmark.espresso import DATA_SETS, ONE_CORE

needs_pw = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("pw.x"), reason="needs pw.x")]
needs_data_sets = pytest.mark.skipif(not DATA_SETS.is_dir(), reason="needs quantum-espresso-data")
_SCRATCH = tempfile.TemporaryDirectory()


@cache
def run_input(text, pseudopotentials=DATA_SETS, after=None):
    """The `.save` folder, and any total energy in hartree. pw.x may fail, or follow `after`."""
    folder = Path(tempfile.mkdtemp(dir=_SCRATCH.name))
    variables = os.environ | ONE_CORE | {"ESPRESSO_PSEUDO": str(pseudopotentials), "OMP_NUM_THREADS": "1"}
    for each in filter(None, (after, text)):
        (folder / "input").write_text(re.sub(r",? *pseudo_dir *= *'[^']*'", "", each))
        done = subprocess.run(
            ["pw.x", "-in", "input"], cwd=folder, env=variables, capture_output=True, text=True
        )
    energies = re.findall(r"^!.*= *(\S+) Ry", done.stdout, re.MULTILINE)
    return next(folder.glob("*.save")), float(energies[-1]) / 2 if energies else None


def own_xc_energy(save):
    """pw.x's E_xc, in hartree. Without PAW's one-centre part, as is ours."""
    return float(re.search(r"<etxc>([^<]+)", (save / "data-file-schema.xml").read_text())[1])


def crystal(system, species, positions, mesh="4 4 4 1 1 1"):
    """An input, with the keys of &system, the file of each element, and the lines of the positions."""
    cards = ["ATOMIC_SPECIES", *(f"{label} 1 {name}" for label, name in species.items())]
    cards += ["ATOMIC_POSITIONS crystal", *positions, "K_POINTS automatic", mesh]
    counts = f"nat = {len(positions)}, ntyp = {len(species)}"
    head = f"&control\n prefix = 'pw', outdir = '.'\n/\n&system\n {counts}\n {system}\n/\n"
    return head + "&electrons\n conv_thr = 1e-12\n/\n" + "\n".join(cards) + "\n"
