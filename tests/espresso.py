"""Runs of pw.x and pp.x that several test files share."""

import os
import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from support import FAULTS

from sable_hpc.benchmark.espresso import DATA_SETS, ONE_CORE

needs_pw = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("pw.x"), reason="needs pw.x")]
needs_data_sets = pytest.mark.skipif(not DATA_SETS.is_dir(), reason="needs quantum-espresso-data")
# The `program` of a run: Debian's 6.7, or the 7.5 that .ci/run installs.
OLDER_PW, NEWER_PW = "pw.x", os.environ.get("SABLE_HPC_NEWER_PW", "")
needs_newer_pw = pytest.mark.skipif(not NEWER_PW, reason="needs pw.x 7.5, named by SABLE_HPC_NEWER_PW")
BOTH_PW = [pytest.param(OLDER_PW, id="6.7"), pytest.param(NEWER_PW, id="7.5", marks=needs_newer_pw)]
_SCRATCH = tempfile.TemporaryDirectory()


def _run(program, text, folder, pseudopotentials=DATA_SETS):
    variables = os.environ | ONE_CORE | {"ESPRESSO_PSEUDO": str(pseudopotentials), "OMP_NUM_THREADS": "1"}
    (folder / "input").write_text(re.sub(r",? *pseudo_dir *= *'[^']*'", "", text))
    return subprocess.run(
        [program, "-in", "input"], cwd=folder, env=variables, capture_output=True, text=True
    )


@cache
def run_input(text, pseudopotentials=DATA_SETS, after=None, program=OLDER_PW):
    """The `.save` folder, and any total energy in hartree. pw.x may fail, or follow `after`."""
    folder = Path(tempfile.mkdtemp(dir=_SCRATCH.name))
    for each in filter(None, (after, text)):
        done = _run(program, each, folder, pseudopotentials)
    energies = re.findall(r"^!.*= *(\S+) Ry", done.stdout, re.MULTILINE)
    return next(folder.glob("*.save")), float(energies[-1]) / 2 if energies else None


def fault_input(name, *changes):
    """The text of an input in faults/espresso, with pairs of old and new text."""
    text = (FAULTS / "espresso" / f"{name}.in").read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    return text


def plotted(save, plot_num=11, program=OLDER_PW):
    """A potential from the pp.x beside `program`, in hartree on the grid Σ (i_j / n_j) a_j.

    11 is the electrostatic one, and 1 the whole local one. pp.x 6.7 leaves out ESM and a molecule's cut-off.
    """
    text = f"&inputpp\n prefix = '{save.stem}', outdir = '.', plot_num = {plot_num}, filplot = 'plot'\n/\n"
    _run(Path(program).with_name("pp.x"), text, save.parent).check_returncode()
    _, sizes, rest = (save.parent / "plot").read_text().split("\n", 2)
    padded, (n1, n2, n3) = np.array(sizes.split()[:6], int).reshape(2, 3)
    values = np.array(rest.split()[-padded[0] * padded[1] * n3 :], float)
    return values.reshape(n3, padded[1], padded[0]).T[:n1, :n2] / 2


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
