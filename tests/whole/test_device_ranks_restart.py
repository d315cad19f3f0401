"""Each kind of calculation gives the same numbers on the stand-in device, over ranks, and after a stop."""

import importlib.util
import signal
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from support import FEATURES, KILLED_AT_STEP, ROOT, execute

import sable_hpc as sb

NEEDS_PYSCF = ("connection", "ccsd", "meta-gga", "free-moment")
SLOW = ("layer", "ultrasoft", "hybrid", "spinor-exchange", "large-cell", "negative-moment", "free-moment")


def names(marks_slow):
    lacks_pyscf = not importlib.util.find_spec("pyscf")
    return [
        pytest.param(
            path.stem,
            marks=[
                pytest.mark.skipif(path.stem in NEEDS_PYSCF and lacks_pyscf, reason="needs PySCF"),
                *[pytest.mark.slow] * (marks_slow and path.stem in SLOW),
            ],
        )
        for path in sorted(FEATURES.glob("*.toml"))
    ]


def numbers(results):
    assert results.summary()["converged"]
    found = [results.ground_state.energy.total, results.ground_state.gap]
    for run in results.inversions:
        found += [run.epsilon * 1e6, run.lieb, run.gap, run.fermi_level, run.vxc_norm / 100, run.distance]
        found += [run.decomposition.xc] if run.decomposition else []
        found += [(run.work_function or 0) / 100]
        found += [(run.gap_error or 0) / 1000, np.mean(run.v_xc_band.sample()[1]) / 1000]
    return found


@cache
def expected(name):
    with tempfile.TemporaryDirectory() as folder:
        found = numbers(sb.run(FEATURES / f"{name}.toml", Path(folder, "out.h5"), backend="numpy"))
    return pytest.approx(found, abs=2e-6, rel=0)


@pytest.mark.parametrize("name", names(marks_slow=True))
def test_on_the_standin(name, device, tmp_path):
    assert numbers(sb.run(FEATURES / f"{name}.toml", tmp_path / "out.h5", backend="cupy")) == expected(name)
    assert device.launches["linalg.eigh"] > 0


@pytest.mark.second_device
@pytest.mark.parametrize("name", names(marks_slow=False))
def test_on_a_second_device_library(name, tmp_path):
    words = "run", FEATURES / f"{name}.toml", "-o", tmp_path / "out.h5", "--backend", "cupy"
    done = execute(*words, environment={"PYTHONPATH": str(ROOT / "tests" / "second_device")})
    assert done.returncode == 0, done.stderr
    assert numbers(sb.load(tmp_path / "out.h5")) == expected(name)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("ranks", "flags"), [(2, "--distribute auto"), (3, "--distribute kpoints --backend cupy")]
)
@pytest.mark.parametrize("name", names(marks_slow=False))
def test_over_ranks(name, ranks, flags, tmp_path):
    environment = {"PYTHONPATH": str(ROOT / "tests" / "standin")} if "cupy" in flags else {}
    done = execute(
        "run",
        FEATURES / f"{name}.toml",
        "-o",
        tmp_path / "out.h5",
        *flags.split(),
        ranks=ranks,
        environment=environment,
    )
    assert done.returncode == 0, done.stderr
    assert numbers(sb.load(tmp_path / "out.h5")) == expected(name)


@pytest.mark.parametrize("name", names(marks_slow=True))
def test_after_kills_in_the_ground_state_and_in_the_inversion(name, tmp_path):
    case, output = FEATURES / f"{name}.toml", tmp_path / "out.h5"
    for stage in (("ground state", 3), ("inversion", 3)):
        done = execute(
            *stage,
            "run",
            case,
            "-o",
            output,
            "--checkpoint",
            0,
            command=[sys.executable, "-c", KILLED_AT_STEP],
        )
        assert done.returncode == -signal.SIGKILL and not sb.load(output).summary()["complete"]
    assert numbers(sb.run(case, output, backend="numpy")) == expected(name)
