"""Several ranks give one rank's numbers, and fail together."""

import json
import os
import sys

import h5py
import pytest
from support import CASE_NAMES, CASES, ROOT, assert_matches, execute, matrix_free_case

import sable_hpc as sb

pytestmark = pytest.mark.mpi

# All the cases in one launch, since starting the ranks takes longer than most of them.
RUN_ALL = """
import sys
from sable_hpc.cli.main import main
folder, flags, *cases = sys.argv[1:]
for number, case in enumerate(cases):
    assert main(["run", case, "-o", f"{folder}/{number}.h5", "-q", *flags.split()]) == 0
"""


def python(script, *words, **options):
    return execute(*words, command=[sys.executable, "-c", script], **options)


def check_cases(cases, flags, folder, **options):
    done = python(RUN_ALL, folder, flags, *cases, **options)
    assert done.returncode == 0, done.stderr
    for number, case in enumerate(cases):
        assert_matches(sb.load(folder / f"{number}.h5").summary(), case.stem)


LAYOUTS = [(ranks, f"--distribute {way}") for ranks in (2, 3, 5) for way in ("auto", "runs", "kpoints")]
LAYOUTS += [(1, "--distribute auto"), (5, "--groups 2")]
# Every case on every layout takes ten minutes. By default each layout gets the ring and one other.
EXHAUSTIVE = bool(os.environ.get("SABLE_HPC_EXHAUSTIVE"))
OTHERS = ["paper", "solid", "sheet", "negative", "confined", "closed-gap", "confined", "metal", "closed-gap"]


@pytest.mark.parametrize(("ranks", "flags"), LAYOUTS)
def test_cases_match(ranks, flags, tmp_path):
    names = CASE_NAMES if EXHAUSTIVE else ["ring", OTHERS[LAYOUTS.index((ranks, flags)) % len(OTHERS)]]
    check_cases([CASES / f"{name}.toml" for name in names], flags, tmp_path, ranks=ranks)


def test_matrix_free_cases_match_on_two_ranks(tmp_path):
    cases = [matrix_free_case(name, tmp_path) for name in (CASE_NAMES if EXHAUSTIVE else ["ring", "sheet"])]
    check_cases(cases, "--distribute kpoints", tmp_path, ranks=2)


def test_ranks_take_different_gpus_and_reduce_through_the_host(tmp_path):
    environment = {"PYTHONPATH": str(ROOT / "tests" / "standin"), "STANDIN_GPUS": "2"}
    report = execute("info", ranks=2, environment=environment).stdout
    assert "GPU 0 of 2" in report and "GPU 1 of 2" in report
    cases = [CASES / "ring.toml", CASES / "closed-gap.toml", matrix_free_case("metal", tmp_path)]
    check_cases(cases, "--backend cupy --distribute kpoints", tmp_path, ranks=3, environment=environment)


def test_the_file_has_the_serial_layout_and_one_rank_prints(tmp_path):
    def layout(name, ranks):
        done = execute("run", CASES / "confined.toml", "-o", tmp_path / name, ranks=ranks)
        assert done.stdout.count("Hartree-Fock: converged") == done.stderr.count("backend:") == 1
        found = {}
        with h5py.File(tmp_path / name) as file:
            file.visititems(
                lambda key, item: found.update({key: (getattr(item, "shape", 0), set(item.attrs))})
            )
            return found, file.attrs["driver"]

    (serial, _), (shared, driver) = layout("serial.h5", 0), layout("shared.h5", 2)
    assert shared == serial
    assert driver == (b"mpio" if h5py.get_config().mpi else b"serial")


def test_python_callers_pass_a_communicator():
    script = """
import json, sable_hpc as sb
from mpi4py import MPI
from support import chain
basis = chain(n_bvk=3, g_cut=5, comm=MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank // 3))
state = sb.hartree_fock(basis)
numbers = [state.energy.total, sb.invert(basis, state.density, epsilon=1e-4).vxc_norm]
numbers += [sb.bands(state).energies.sum()]
numbers += [sb.hartree_fock(basis, temperature=0.3).value]
numbers += [sb.hartree_fock(basis, method="rotation").gap]
everyone = MPI.COMM_WORLD.gather(numbers)
if everyone: print(json.dumps(everyone))
"""
    done = python(script, ranks=4, environment={"PYTHONPATH": str(ROOT / "tests")})
    *group, alone = json.loads(done.stdout)
    assert group == [pytest.approx(alone, abs=1e-6)] * 3


def test_bad_input_ends_every_rank_with_one_message(tmp_path):
    done = execute("run", CASES / "ring.toml", "-o", tmp_path / "no" / "out.h5", ranks=3)
    assert done.returncode == 2 and done.stderr.count("cannot write the output") == 1


def test_a_crash_on_one_rank_ends_the_job(tmp_path):
    script = """
import sys
from sable_hpc.cli.main import main
from sable_hpc.runtime.comm import launcher_rank
from sable_hpc.dual.newton import Newton
if launcher_rank() == 1:
    Newton.direction = lambda *arguments: 1 / 0
sys.exit(main(sys.argv[1:]))
"""
    done = python(
        script, "run", CASES / "ring.toml", "-o", tmp_path / "o.h5", "--distribute", "kpoints", ranks=2
    )
    assert done.returncode != 0 and "rank 1" in done.stderr and "ZeroDivisionError" in done.stderr


def test_a_launcher_that_does_not_match_is_caught(tmp_path):
    environment = {"SLURM_STEP_NUM_TASKS": "2"}  # as under srun --mpi=none
    done = execute("run", CASES / "ring.toml", "-o", tmp_path / "out.h5", environment=environment)
    assert done.returncode == 2 and "--mpi=pmi2" in done.stderr and not list(tmp_path.iterdir())


def test_selftest_passes_on_two_ranks(tmp_path):
    done = execute("selftest", ranks=2, cwd=tmp_path)
    assert done.returncode == 0 and done.stdout.count("all checks passed") == 1
