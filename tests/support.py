"""What several test files need."""

import importlib.util
import json
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import sable_hpc as sb

ROOT = Path(__file__).parent.parent
CASES = ROOT / "tests" / "cases"
FEATURES = ROOT / "tests" / "features"
FAULTS = ROOT / "tests" / "faults"
CASE_NAMES = sorted(path.stem for path in CASES.glob("*.toml"))
COMMAND = [sys.executable, "-m", "sable_hpc"]
# The command, killed at a given step. Its first two words are the stage and the step.
KILLED_AT_STEP = """
import os, sys
from sable_hpc.cli import console, main
steps, inverting, count = [], sys.argv[1] == "inversion", int(sys.argv[2])
def step(_, step):
    steps.extend([step] * (step.solver.startswith("run") == inverting))
    if len(steps) == count:
        os.kill(os.getpid(), 9)
console.Display.step = step
main.main(sys.argv[3:])
"""
needs_gth_tables = pytest.mark.skipif(
    not find_spec("pyscf"), reason="needs PySCF, for elements other than Si"
)
PARAMETERS = ("alpha", "xi", "gamma", "truncate", "epsilon")


def chain(electrons=4, n_bvk=3, g_cut=12, **options):
    """A small insulator without inversion symmetry."""
    terms = [{"m": 1, "cos": -1.5, "sin": 0.4}, {"m": 2, "cos": 1.2, "sin": -0.7}]
    system = sb.System(lattice=3.1, electrons=electrons, gamma=0.8, potential=sb.Fourier(terms))
    return sb.PlaneWaveBasis(system, n_bvk=n_bvk, g_cut=g_cut, **options)


def sheet(n_bvk=(3, 2), g_cut=3.2, **options):
    well = sb.Gaussian(center=[1.0, 1.2], depth=4.0, width=0.7)
    system = sb.System(lattice=[[4.0, 0.0], [0.9, 3.6]], electrons=2, gamma=1.2, potential=well)
    return sb.PlaneWaveBasis(system, n_bvk=n_bvk, g_cut=g_cut, **options)


def free(basis):
    """The ground state without interaction."""
    state = sb.minimise(basis, lambda_h=0, lambda_x=0, tolerance=1e-12)
    assert state.converged
    return state


def half_range(values):
    return np.ptp(values) / 2


def matrix_free_case(name, folder):
    path = folder / f"{name}.toml"
    path.write_text((CASES / path.name).read_text().replace("[basis]", "[basis]\nmatrix_free = true"))
    return path


def assert_matches(summary, expected):
    """Within the tolerances that the manual promises. `expected` is a case's name, or a summary."""
    if isinstance(expected, str):
        expected = json.loads((CASES / f"{expected}.json").read_text())
    assert summary["converged"]
    reference = expected.get("reference") or {}
    if "energy" in reference:
        assert summary["reference"]["energy"] == pytest.approx(reference["energy"], rel=0, abs=1e-8)
        assert summary["reference"]["gap"] == pytest.approx(reference["gap"], rel=0, abs=1e-6)
    found = {tuple(run[key] for key in PARAMETERS): run for run in summary["inversions"]}
    assert len(found) == len(expected["inversions"])
    for wanted in expected["inversions"]:
        run = found[tuple(wanted[key] for key in PARAMETERS)]
        assert abs(run["distance"] - wanted["distance"]) <= 1e-5 * wanted["distance"] + 1e-11, wanted
        assert abs(run["vxc_norm"] - wanted["vxc_norm"]) <= 1e-5 * wanted["vxc_norm"] + 1e-7, wanted
        assert abs(run["gap"] - wanted["gap"]) <= (1e-6 if wanted["gap"] > 1e-5 else 1e-5), wanted


def launcher(ranks):
    """The mpiexec of this Python's environment, if it has one: it matches the library."""
    own = Path(sys.executable).with_name("mpiexec")
    return [] if ranks == 0 else [str(own) if own.exists() else "mpiexec", "-n", str(ranks)]


def execute(*words, ranks=0, command=COMMAND, environment=None, **options):
    """Run the command in its own processes; `ranks=0` is without MPI."""
    return subprocess.run(
        [*launcher(ranks), *command, *map(str, words)],
        capture_output=True,
        text=True,
        timeout=400,
        env=os.environ | (environment or {}),
        **options,
    )


def load_standin():
    specification = importlib.util.spec_from_file_location("cupy", ROOT / "tests" / "standin" / "cupy.py")
    module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module


def slow(*values):
    """Parameters of a quick test that are left to the slow suite."""
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def long(*values):
    """Parameters of a slow test that only `.ci/run --all` runs."""
    return [pytest.param(value, marks=pytest.mark.long) for value in values]
